"""A list of hazards bound to an event table: their records, their designs and their parameters."""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np
import pandas as pd

from jfbayes.data import mortality
from jfbayes.data.events import EventData
from jfbayes.data.records import DROPOUT, RECURRENT, TERMINAL, ids_by_row
from jfbayes.errors import ModelError, listing
from jfbayes.hazards import requirements
from jfbayes.hazards.bound_hazard import BoundHazard
from jfbayes.hazards.person_formula import PersonFormula
from jfbayes.hazards.records import Records, places
from jfbayes.hazards.spec import HazardsSpec
from jfbayes.inference.problem import Parametrised
from jfbayes.interface.binding import without_missing
from jfbayes.interface.study import OPEN, Choices, with_priors
from jfbayes.likelihood.arrays import IMPOSSIBLE, Values, namespace, pad
from jfbayes.likelihood.defaults import POPULATION_SD
from jfbayes.likelihood.frailties import FAMILIES
from jfbayes.likelihood.parameters import Measure, Parameter
from jfbayes.likelihood.population import POPULATION, Background
from jfbayes.tables.columns import find_column

_PRETEND_COUNTS = 31
_RATIO = Measure("ratio to the population's rate", ratio=True, intercept=True)


class BoundHazards(Parametrised):
    spec: HazardsSpec
    data: EventData

    def __init__(self, spec: HazardsSpec, data: EventData, choices: Choices = OPEN, *, events: bool = True) -> None:
        """Without `events` the table is only a design, for a simulation to fill in."""
        self.spec, self.defaults, self.has_events = spec, choices.defaults or spec.defaults, events
        self.event_types, self.causes, self.excess = spec.event_types, spec.causes, spec.excess_cause
        self.dropouts, self.outcomes = spec.dropouts, (*spec.event_types, *spec.causes)  # Curves are of the outcomes.
        self.once = frozenset(name for name, hazard in spec.hazards.items() if hazard.once)
        self.frail = spec.frailty is not None
        self.require_usable(data)
        if spec.missing == "drop":
            data = without_missing(data, [(text, True) for text in self._formulas()])
        self.data = data
        chosen = choices.origin if spec.origin is None else spec.origin
        self.origin = float(min(data.start.min(), data.entry.min()) if chosen is None else chosen)
        requirements.require_after_origin(data, self.origin)

        self.own = own = Records(spec, data, self.origin)
        frame, ids = own.frame if events else self._with_pretend_counts(own), ids_by_row(own.data)
        self.hazards: dict[str, BoundHazard] = {}
        for name, hazard in spec.hazards.items():
            twins = (h for h in self.hazards.values() if h.spec.parsed.ordinary == hazard.parsed.ordinary)
            self.hazards[name] = BoundHazard(name, own, frame, choices, next(twins, None))
        own.covariates = {
            n: h.covariates(own.frame, ids, h.matrix if frame is own.frame else None) for n, h in self.hazards.items()
        }
        parameters = [parameter for hazard in self.hazards.values() for parameter in hazard.parameters]
        self.ratio = None
        if spec.population_ratio is not None:
            self.ratio = PersonFormula(spec.population_ratio, "population_ratio", own)
            parameters.append(self.ratio.parameter(POPULATION, POPULATION_SD, POPULATION_SD)._replace(measure=_RATIO))
        parameters += self._own_parameters() + FAMILIES[spec.frailty].parameters(spec.loadings, self.defaults)
        if twice := [name for name, count in Counter(p.name for p in parameters).items() if count > 1]:
            raise ModelError(f"{listing(twice)} names both a hazard and another's parameter. Rename that hazard.")
        self.parameters = with_priors(sorted(parameters, key=lambda p: p.random), choices.priors)
        self.leading = (
            *self.hazards,
            POPULATION,
            "cure",
            "theta",
            "gamma",
            *(loading.parameter for loading in spec.loadings if loading.apart),
            "theta_terminal",
            "rho",
            *(f"{n}_sd" for n in self.hazards),
        )
        self.has_jumps = any(hazard.process.curve.discrete for hazard in self.hazards.values())

    def _formulas(self) -> list[str]:
        texts = [text for hazard in self.spec.hazards.values() for text in hazard.parsed.formulas]
        return [*texts, self.spec.population_ratio or "1"]

    def _own_parameters(self) -> list[Parameter]:
        """Those that a family adds."""
        return []

    def _with_pretend_counts(self, records: Records) -> pd.DataFrame:
        """A design has no events, but a factor made from their count must still learn its levels."""
        rows = np.arange(len(records.frame))
        most = {c: len(t) + 1 if self.once.issuperset(t) else _PRETEND_COUNTS for c, t in self.spec.previous_counts().items()}
        return records.frame.assign(**{column: rows % size for column, size in most.items()}) if most else records.frame

    def require_usable(self, data: Any) -> None:
        requirements.require_suited(self.spec, data)
        for names, known, unnamed in self.kinds(data):
            for name in names:
                places(name, known, unnamed)

    def kinds(self, data: EventData) -> list[tuple[tuple[str, ...], tuple[str, ...], str]]:
        """For each kind of process: the model's names, the data's, and the name of one that was given none."""
        return [
            (self.event_types, data.types, RECURRENT),
            (self.causes, data.causes, TERMINAL),
            (self.dropouts, data.reasons, DROPOUT),
        ]

    def records(self, data: EventData) -> Records:
        if data is self.data:
            return self.own
        return self._with_covariates(Records(self.spec, data, self.origin))

    def over(self, data: EventData) -> Self:
        """The same hazards over a replicate, in which a count of previous events stops at the most that these saw."""
        records = Records(self.spec, data, self.origin)
        if held := {c: records.frame[c].clip(upper=max(1, self.own.frame[c].max())) for c in self.spec.previous_counts()}:
            records.frame = records.frame.assign(**held)
        return self._replaced(data=data, own=self._with_covariates(records))

    def _with_covariates(self, records: Records) -> Records:
        frame, ids = records.frame, ids_by_row(records.data)
        designs = {id(hazard.design): hazard.design for hazard in self.hazards.values()}
        matrices = {key: design.matrix(frame, ids) for key, design in designs.items()}
        records.covariates = {n: h.covariates(frame, ids, matrices[id(h.design)]) for n, h in self.hazards.items()}
        return records

    def patterns(self, frame: pd.DataFrame, names: Iterable[str]) -> np.ndarray:
        """A number for each row, which changes where a covariate of one of these hazards does."""
        hazards, changes = [self.hazards[name] for name in names], np.zeros(len(frame), bool)
        columns = {c for h in hazards for c in (*h.columns(), *(o for t in h.terms for o in t.optional))}
        for name in columns | (self.spec.previous_counts(tuple(h.name for h in hazards)).keys() & set(frame.columns)):
            changes[1:] |= np.diff(pd.factorize(frame[find_column(frame, name, "a hazard")])[0]) != 0
        return np.cumsum(changes)

    def population_paths(self, data: EventData) -> Any:
        assert self.spec.population_rates is not None
        return mortality.paths(self.spec.population_rates, data.frame.iloc[data.last_rows], lambda rows: data.ids[rows])

    def population_factor(self, frame: pd.DataFrame) -> Callable[[Values], np.ndarray] | None:
        if self.ratio is None:
            return None
        design = self.ratio.design.matrix(frame)
        return lambda values: namespace(values).exp(design @ values[POPULATION])

    def population_deaths(self, data: EventData) -> Callable[[Values], np.ndarray]:
        """What the population's rates, with any factor on them, predict over each subject's follow-up."""
        paths, factor = self.population_paths(data), self.population_factor(data.frame.iloc[data.first_rows])
        totals = paths.cumulative(data.exit) - paths.cumulative(data.entry)
        return lambda values: totals if factor is None else totals * factor(values)

    def background(self, records: Records, size: int) -> Background | None:
        if self.excess is None:
            return None
        data, paths = records.data, self.population_paths(records.data)
        rate = paths.rate(data.exit)
        found = Background(np.log(rate, out=np.full(len(rate), IMPOSSIBLE), where=rate > 0))
        if self.ratio is not None:
            totals = paths.cumulative(data.exit) - paths.cumulative(data.entry)
            found = found._replace(design=self.ratio.by_subject(records), cumulative=totals)
        return pad(found, size)

    def knots(self) -> dict[str, list[float]]:
        return {key: knots for hazard in self.hazards.values() for key, knots in hazard.knots().items()}
