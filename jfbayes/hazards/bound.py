"""A model's hazards bound to an event table: their records, designs, parameters and likelihood.

A family subclasses `HazardsStudy`, which builds on this class, and says how its random effects are integrated out
(`_assemble`) and drawn (`random_effects`).
"""

from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from jfbayes.data import mortality
from jfbayes.data.events import EventData
from jfbayes.data.records import DROPOUT, RECURRENT, TERMINAL, ids_by_row
from jfbayes.errors import ModelError, listing
from jfbayes.formulas.design import FormulaDesign
from jfbayes.hazards import requirements
from jfbayes.hazards.bound_hazard import BoundHazard
from jfbayes.hazards.likelihood.random_effects import RandomEffects
from jfbayes.hazards.likelihood.risk_sets import RiskSet, risk_set
from jfbayes.hazards.multistate.requirements import require_same_graph, require_time_at_risk
from jfbayes.hazards.person_formula import PersonFormula
from jfbayes.hazards.records import Records, places
from jfbayes.hazards.spec import HazardsSpec
from jfbayes.hazards.terms import UserTerm
from jfbayes.interface.binding import without_missing
from jfbayes.interface.design import EMPTY, StudyDesign
from jfbayes.interface.study import FamilyStudy
from jfbayes.likelihood.arrays import IMPOSSIBLE, Values, namespace, pad, padded_size
from jfbayes.likelihood.defaults import POPULATION_SD
from jfbayes.likelihood.frailties import FAMILIES
from jfbayes.likelihood.parameters import Measure, Parameter
from jfbayes.likelihood.population import POPULATION, Background
from jfbayes.tables.columns import find_column

_PRETEND_COUNTS = 31
_RATIO = Measure("ratio to the population's rate", ratio=True, intercept=True)


class BoundHazards(FamilyStudy):
    spec: HazardsSpec
    hazards: Mapping[str, BoundHazard]
    records_type: ClassVar[type[Records]] = Records
    padded_size = staticmethod(padded_size)

    def __init__(self, spec: HazardsSpec, data: Any, design: StudyDesign = EMPTY, *, events: bool = True) -> None:
        """Bind the hazards. without `events` the data only say who is followed when, for a simulation to fill in."""
        self.spec, self.defaults, self.has_events = spec, design.defaults or spec.defaults, events
        self.event_types, self.causes, self.excess = spec.event_types, spec.causes, spec.excess_cause
        self.dropouts, self.outcomes = spec.dropouts, (*spec.event_types, *spec.causes)  # Curves are of the outcomes.
        self.once = frozenset(name for name, hazard in spec.hazards.items() if hazard.once)
        self.frail = spec.frailty is not None
        self.require_usable(data)
        self.data, self.event_table = self._prepared(data)
        chosen = design.origin if spec.origin is None else spec.origin
        self.origin = float(
            min(self.event_table.start.min(), self.event_table.entry.min()) if chosen is None else chosen
        )
        requirements.require_after_origin(self.event_table, self.origin)

        self.design = design.opened(self.defaults, self.origin)
        of_markers = self._bind_markers()
        self.records = self.records_type(spec, self.event_table, self.origin)
        self.most_counts = self.design.learn(
            "most counts",
            lambda: {name: max(1, int(self.records.frame[name].max())) for name in spec.previous_counts()},
        )
        parameters = self._bind_hazards() + self._bind_person_formulas()
        parameters += FAMILIES[spec.frailty].parameters(spec.loadings, self.defaults)
        if twice := [name for name, count in Counter(p.name for p in parameters).items() if count > 1]:
            raise ModelError(f"{listing(twice)} names both a hazard and another's parameter. Rename that hazard.")
        self._declare(self.design.with_priors(sorted(of_markers + parameters, key=lambda p: p.random)))
        self._verify_terms()
        self.leading = (
            *(*self.hazards, POPULATION, "cure", "theta", "gamma"),
            *(loading.parameter for loading in spec.loadings if loading.has_own_power),
            *("theta_terminal", "rho"),
            *(f"{name}_{key}" for name in self.hazards for key in ("sd", "correlation", "smooth_roughness")),
            *(parameter.name for parameter in of_markers if not parameter.random),
        )
        self.has_jumps = any(hazard.process.curve.discrete for hazard in self.hazards.values())

    @abstractmethod
    def _assemble(self, records: Records, risk_sets: dict[str, RiskSet], refinement: float, **shared: Any) -> Any:
        """The family's `EventLikelihood`, with the `shared` fields. `refinement` makes any rule over time finer."""

    @abstractmethod
    def random_effects(self, likelihood: Any) -> RandomEffects: ...

    def _prepared(self, data: Any) -> tuple[Any, EventData]:
        """The data as they are fitted, and their table of events."""
        if self.spec.missing == "drop":
            data = without_missing(data, [(text, True) for text in self.spec.event_formulas])
        return data, data

    def table_of(self, data: Any) -> EventData:
        """The table of events in data of the kind that this family fits."""
        return data

    def _bind_markers(self) -> list[Parameter]:
        """Bind any markers, on whose scale the hazards' links will be learned, and give their parameters."""
        return []

    def _bind_hazard(self, name: str, frame: pd.DataFrame, twin: BoundHazard | None) -> BoundHazard:
        return BoundHazard(name, self.records, frame, self.design, twin)

    def _bind_hazards(self) -> list[Parameter]:
        frame = self.records.frame if self.has_events else self._with_pretend_counts()
        hazards: dict[str, BoundHazard] = {}
        if self.records.moves is not None and self.has_events and self.data.n_subjects:
            require_time_at_risk(self.records.moves, self.event_table)
        frames = {name: self.records.frame_of(name, frame, pretend=not self.has_events) for name in self.spec.hazards}
        for name, hazard in self.spec.hazards.items():
            twins = (other for other in hazards.values() if other.spec.parsed.ordinary == hazard.parsed.ordinary)
            twin = next((other for other in twins if frames[other.name] is frames[name]), None)
            hazards[name] = self._bind_hazard(name, frames[name], twin)
        self.hazards = hazards
        self._add_covariates(
            self.records, {h.design: h.matrix for name, h in hazards.items() if frames[name] is self.records.frame}
        )
        return [parameter for hazard in hazards.values() for parameter in hazard.parameters]

    def _verify_terms(self) -> None:
        ids = ids_by_row(self.records.data)
        for name, hazard in self.hazards.items():
            for term, column in zip(hazard.terms, self.records.covariates[name].shifts, strict=True):
                if isinstance(term, UserTerm) and self.program and self.program.is_whole:
                    term.verify(self.program, column, ids)

    def _with_pretend_counts(self) -> pd.DataFrame:
        """A simulation starts with no events, but a factor made from their count must still learn its levels."""
        frame, rows = self.records.frame, np.arange(len(self.records.frame))
        counts = {
            column: rows % (len(types) + 1 if self.once.issuperset(types) else _PRETEND_COUNTS)
            for column, types in self.spec.previous_counts().items()
        }
        return frame.assign(**counts) if counts else frame

    def _bind_person_formulas(self) -> list[Parameter]:
        self.ratio = self.cure = None
        found = []
        if self.spec.population_ratio is not None:
            self.ratio = PersonFormula(self.spec.population_ratio, "population_ratio", self.records, self.design)
            found.append(self.ratio.parameter(POPULATION, POPULATION_SD, POPULATION_SD)._replace(measure=_RATIO))
        if self.spec.cure is not None:
            self.cure = PersonFormula(self.spec.cure, "cure", self.records, self.design)
            found.append(self.cure.parameter("cure", self.defaults.cure_level_sd, self.defaults.cure_effect_sd))
        return found

    def require_usable(self, data: Any) -> None:
        self._require_events(data)

    def _require_events(self, table: EventData) -> None:
        requirements.require_suited(self.spec, table)
        for names, known, unnamed in self.kinds(table):
            for name in names:
                places(name, known, unnamed)

    def kinds(self, data: EventData) -> list[tuple[tuple[str, ...], tuple[str, ...], str]]:
        """For each kind of process: the model's names, the data's, and the name of one that was given none."""
        return [
            (self.event_types, data.types, RECURRENT),
            (self.causes, data.causes, TERMINAL),
            (self.dropouts, data.reasons, DROPOUT),
        ]

    def records_of(self, data: Any) -> Records:
        return self.records if data is self.data else self.read(self.table_of(data))

    def read(self, table: EventData, *, selected: bool = True) -> Records:
        """Other subjects' records, under these designs. Without `selected` the ascertainment rule is left out."""
        require_same_graph(self.event_table.graph, table.graph)
        return self._add_covariates(self.records_type(self.spec, table, self.origin, selected=selected), {})

    def over(self, table: EventData) -> Self:
        """The same model over a replicate, in which a count of previous events stops at the most that the fit saw."""
        records = self.records_type(self.spec, table, self.origin)
        if held := {column: records.frame[column].clip(upper=most) for column, most in self.most_counts.items()}:
            records.frame = records.frame.assign(**held)
        return self._replaced(data=table, event_table=table, records=self._add_covariates(records, {}))

    def _add_covariates(self, records: Records, matrices: dict[FormulaDesign, np.ndarray]) -> Records:
        frame, ids = records.frame, ids_by_row(records.data)
        records.covariates = {
            name: hazard.covariates(records.frame_of(name, frame), ids, matrices)
            for name, hazard in self.hazards.items()
        }
        return records

    @cached_property
    def exact(self) -> Any:
        """The likelihood as if every time were known. Its random effects and selection hold even if some are not."""
        return self.likelihood_of(self.records)

    def likelihood_of(self, records: Records, refinement: float = 1.0) -> Any:
        requirements.require_possible(self.hazards, records)
        requirements.require_selected(records, self.has_events)
        risk_sets, size = (
            {name: risk_set(records, name) for name in self.hazards},
            self.padded_size(records.data.n_subjects),
        )
        earlier = {
            name: each.events.select(each.earlier) for name, each in risk_sets.items() if each.earlier is not None
        }
        return self._assemble(
            records,
            risk_sets,
            refinement,
            family=FAMILIES[self.spec.frailty],
            loadings=self.spec.loadings,
            excess=self.excess,
            real=np.arange(size) < records.data.n_subjects,
            counts={name: each.events.per_subject(size).astype(float) for name, each in risk_sets.items()},
            earlier={name: events.per_subject(size).astype(float) for name, events in earlier.items()},
            background=None if self.excess is None else pad(self._background(records), size),
            cure=None if self.cure is None else pad(self.cure.by_subject(records), size),
        )

    def _background(self, records: Records) -> Background:
        data, paths = records.data, self._population_paths(records.data)
        rate = paths.rate(data.exit)
        found = Background(np.log(rate, out=np.full(len(rate), IMPOSSIBLE), where=rate > 0))
        if self.ratio is None:
            return found
        totals = paths.cumulative(data.exit) - paths.cumulative(data.entry)
        return found._replace(design=self.ratio.by_subject(records), cumulative=totals)

    def patterns(self, frame: pd.DataFrame, names: Iterable[str]) -> np.ndarray:
        """A number for each row, which changes where a covariate of one of these hazards does."""
        hazards, changes = [self.hazards[name] for name in names], np.zeros(len(frame), bool)
        columns = {c for h in hazards for c in (*h.columns(), *(o for t in h.terms for o in t.optional))}
        for name in columns | (self.spec.previous_counts(tuple(h.name for h in hazards)).keys() & set(frame.columns)):
            changes[1:] |= np.diff(pd.factorize(frame[find_column(frame, name, "a hazard")])[0]) != 0
        return np.cumsum(changes)

    def population_paths(self, data: Any) -> Any:
        return self._population_paths(self.table_of(data))

    def _population_paths(self, table: EventData) -> Any:
        assert self.spec.population_rates is not None
        return mortality.paths(
            self.spec.population_rates, table.frame.iloc[table.last_rows], lambda rows: table.ids[rows]
        )

    def population_factor(self, frame: pd.DataFrame) -> Callable[[Values], np.ndarray] | None:
        if self.ratio is None:
            return None
        design = self.ratio.design.matrix(frame)
        return lambda values: namespace(values).exp(design @ values[POPULATION])

    def population_deaths(self, table: EventData) -> Callable[[Values], np.ndarray]:
        """What the population's rates, with any factor on them, predict over each subject's follow-up."""
        paths, factor = self._population_paths(table), self.population_factor(table.frame.iloc[table.first_rows])
        totals = paths.cumulative(table.exit) - paths.cumulative(table.entry)
        return lambda values: totals if factor is None else totals * factor(values)
