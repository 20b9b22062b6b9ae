"""The deaths that the population's rates predict against those observed, for an excess hazard's cautions."""

from typing import Any

import numpy as np

from jfbayes.data.life_tables import Population, units
from jfbayes.data.mortality import ConstantPaths
from jfbayes.data.records import SubjectData
from jfbayes.errors import ModelError


def deaths(paths: Any, data: SubjectData, died: np.ndarray) -> tuple[float, float]:
    """The deaths in `died`, and those expected of the population over the same follow-up along the `paths`."""
    weights = np.ones(data.n_subjects) if data.weights is None else data.weights
    return float(weights @ died), float(weights @ (paths.cumulative(data.exit) - paths.cumulative(data.entry)))


def describe_deaths(paths: Any, data: SubjectData, died: np.ndarray) -> str:
    observed, expected = deaths(paths, data, died)
    basis = "" if data.weights is None else ", with weights"
    if isinstance(paths, ConstantPaths):
        basis += ", if each subject's rate at exit had held throughout"
    return f"Deaths: {observed:,.0f} observed, and {expected:,.1f} expected at the population's rates{basis}."


def cautions(
    population: Population | str, paths: Any, data: SubjectData, died: np.ndarray, corrected: bool = False
) -> list[str]:
    """The signs that the population's rates do not suit these data. If `corrected`, a modest misfit is allowed for."""
    found = []
    if isinstance(population, Population):
        if data.time_unit not in (None, population.time_unit):
            raise ModelError(
                f"The data are in {data.time_unit}, but match() was told time_unit={population.time_unit!r}."
            )
        found += [*population.table.cautions, *units.age_cautions(paths.age, population.age_unit)]
        found += units.time_cautions(paths, data.exit, population.time_unit, stated=data.time_unit is not None)
    paths.warn_if_outside(data.entry, data.exit)
    observed, expected = deaths(paths, data, died)
    scale = 1.0 if data.weights is None else float(data.weights.mean())
    compared = f"The population's rates predict {expected:,.0f} deaths, but only {observed:,.0f} were observed"
    outlives = "the cohort outlives the population, and an excess hazard cannot be negative"
    if expected >= (4 if corrected else 1.5) * observed + 3 * np.sqrt(expected * scale):
        found.append(
            f"{compared}: {outlives}. This is the usual sign of a mistake in units: check rate_unit, age_unit and "
            "time_unit, or that a column of rates is per unit of the study's time."
        )
    elif expected > observed and isinstance(population, Population) and not corrected:
        # A column of rates is not judged so, since a rate at exit overstates the earlier ones.
        found.append(
            f"{compared}: {outlives}, so the fit may understate survival. Use a life table of people as healthy as "
            "these, correct this one with population_ratio=, or model overall survival without population=."
        )
    return found
