"""Tables with a row for each subject, made a group of subjects at a time so that memory stays bounded.

A fit's predictions for subjects call it.
"""

from typing import Any

import numpy as np
import pandas as pd

from jfbayes.analysis import wording
from jfbayes.analysis.draws import Draws, chunks, tails
from jfbayes.analysis.estimands.quantities.trajectory import marker_named
from jfbayes.analysis.estimands.request import curve_times, warn_past_data


def _long(ids: np.ndarray, key: str, labels: Any, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    """From arrays of shape (subjects, labels)."""
    index = {"id": np.repeat(ids, len(labels)), key: np.tile(np.array(labels), len(ids))}
    return pd.DataFrame(index | {name: column.ravel() for name, column in columns.items()})


def effects(draws: Draws, data: Any, level: float, count: int | None) -> pd.DataFrame:
    study, rng, tables = draws.study, np.random.default_rng(0), []
    draws = draws.thinned(count, 20 * data.n_subjects)
    for group in chunks(data, len(draws)):
        reader = study.subjects(group)
        mean = draws.mean(reader.effect_means)
        drawn = draws.evaluate(lambda values: reader.draw_effects(values, rng))  # noqa: B023
        lower, upper = np.quantile(drawn, tails(level), axis=0)
        columns = {"estimate": mean, "sd": drawn.std(axis=0, ddof=1), "lower": lower, "upper": upper}
        tables.append(_long(group.ids, "effect", study.latent_labels(), columns))
    return pd.concat(tables, ignore_index=True)


def cure(draws: Draws, data: Any, level: float, count: int | None) -> pd.DataFrame:
    draws = draws.thinned(count, 3 * data.n_subjects)
    groups = chunks(data, len(draws))
    tables = [pd.DataFrame({"id": g.ids} | draws.summarise(draws.study.subjects(g).cured, level)) for g in groups]
    return pd.concat(tables, ignore_index=True)


def residuals(draws: Draws, count: int | None) -> pd.DataFrame:
    data, reader = draws.study.data, draws.study.subjects(draws.study.data)
    observed, background = reader.observed(), reader.background()
    draws, none = draws.thinned(count, 20 * data.n_subjects), np.zeros(data.n_subjects)
    other = np.column_stack([draws.mean(background[name]) if name in background else none for name in observed])
    seen = np.column_stack(list(observed.values()))
    expected = draws.mean(reader.expected) + other
    columns = {"observed": seen, "expected": expected} | ({"population": other} if background else {})
    return _long(data.ids, "process", list(observed), columns | {"residual": seen - expected})


def trajectories(
    draws: Draws, data: Any, times: Any, marker: str | None, level: float, count: int | None
) -> pd.DataFrame:
    """Each subject's own mean marker."""
    study, rng, tables = draws.study, np.random.default_rng(0), []
    marker, wanted = (
        marker_named(study, marker),
        None if times is None else curve_times(times, subjects=data.n_subjects),
    )
    if wanted is not None:
        warn_past_data(study, wanted)
    steps = 21 if wanted is None else len(wanted)
    draws = draws.thinned(count, steps * data.n_subjects)
    for group in chunks(data, len(draws) * steps):
        grid = (
            np.linspace(group.entry, group.exit, steps).T if wanted is None else np.tile(wanted, (group.n_subjects, 1))
        )
        at_means, at_draws = study.subjects(group).subject_trajectory(grid, marker, rng)
        mean, drawn = draws.mean(at_means), draws.evaluate(at_draws)
        lower, upper = np.quantile(drawn, tails(level), axis=0)
        columns = {"time": grid, "estimate": mean, "lower": lower, "upper": upper}
        tables.append(pd.DataFrame({"id": np.repeat(group.ids, steps)} | {k: v.ravel() for k, v in columns.items()}))
    table = pd.concat(tables, ignore_index=True)
    table.attrs = {"label": marker, "time_label": wording.time_label(study.data), "level": level}
    return table
