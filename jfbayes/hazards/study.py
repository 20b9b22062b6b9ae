"""The part of a `Study` that all families with hazards share. `prediction.study` adds curves and forecasts to it."""

from abc import abstractmethod
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from jfbayes.data import expected, mortality
from jfbayes.data.transitions import StateGraph
from jfbayes.errors import ModelError, listing, suggestion
from jfbayes.hazards import cautions, resolved_spec, screening, timelines
from jfbayes.hazards.bound import BoundHazards
from jfbayes.hazards.bound_hazard import BoundHazard, term_of
from jfbayes.hazards.effects.subjects import HazardsSubjects
from jfbayes.hazards.likelihood.base import EventLikelihood
from jfbayes.hazards.multistate.moves import ModelMoves
from jfbayes.hazards.records import Records
from jfbayes.hazards.selection.windows import windows_of
from jfbayes.hazards.states import CountStates
from jfbayes.hazards.terms import Groups, UserTerm, shapes
from jfbayes.hazards.unknown_times.completions import Completions, complete
from jfbayes.hazards.unknown_times.mixture import MixedSubjects, Mixture
from jfbayes.interface.binding import fingerprint
from jfbayes.interface.individuals import Subjects
from jfbayes.interface.study import Centres, FittedBaseline, Onsets, Shapes
from jfbayes.likelihood.arrays import Quantity, Values
from jfbayes.tables.columns import fold

_INTERVALS = (
    "Times that lie between two visits or contacts are integrated over, and knots are placed by their midpoints. Being "
    "seen is taken to be independent of the outcome since the last time seen."
)
_DROPOUT = (
    "Drop-out is taken to depend on the outcomes only through its formula and the frailty, if there is one, and those "
    "who leave to go on as they would have. The data cannot test this. Curves are as if nobody left."
)

_ENOUGH_AT_ORIGIN = 20  # Subjects, for their states to stand for those of the late entrants.


class HazardsStudy(BoundHazards):
    @cached_property
    def likelihood(self) -> Any:
        return self.likelihood_for(self.data)

    def likelihood_for(self, data: Any, refinement: float = 1.0) -> Any:
        records = self.records_of(data)
        if (completions := complete(self, self.table_of(data), refinement)) is not None:
            return Mixture.of(self._likelihood_of_copies(records, completions, refinement), completions)
        return self.exact if records is self.records and refinement == 1 else self.likelihood_of(records, refinement)

    @abstractmethod
    def _likelihood_of_copies(self, records: Records, completions: Completions, refinement: float) -> EventLikelihood:
        """The likelihood of the copies of these records in which every time is known."""

    def _subjects(self, records: Records) -> HazardsSubjects:
        return HazardsSubjects(self, records)

    def subjects(self, data: Any) -> Subjects:
        recorded = self._subjects(self.records_of(data))
        if (completions := complete(self, self.table_of(data))) is None:
            return recorded
        exact = self._subjects(self.read(completions.data))
        return MixedSubjects(recorded, exact, Mixture.of(exact.likelihood, completions))

    def with_covariates(self, data: Any) -> Self:
        return self.over(self.table_of(data))

    def selected_at(self, data: Any) -> np.ndarray:
        if self.spec.ascertainment is None:
            return data.entry
        window = windows_of(self.spec.ascertainment, (), self.table_of(data), can_end=bool(self.spec.endings))
        return np.maximum(data.entry, window.stop)

    @cached_property
    def states(self) -> CountStates | None:
        return CountStates(self) if self.spec.previous_counts() else None

    @property
    def moves(self) -> ModelMoves | None:
        return self.records.followed

    @property
    def graph(self) -> StateGraph | None:
        return None if self.moves is None else self.moves.graph

    def _seen_at_origin(self) -> np.ndarray:
        data: Any = self.event_table
        return data.start[data.first_rows] <= self.origin

    def first_states_seen(self) -> str:
        def judged() -> str:
            data: Any = self.event_table
            seen, states = self._seen_at_origin(), np.unique(data.state[data.first_rows])
            if seen.all() or (len(states) == 1 and (seen.any() or not data.graph.entered[states[0]])):
                return "all"
            return "enough" if seen.sum() >= _ENOUGH_AT_ORIGIN else "few"

        return "all" if self.moves is None else self.design.learn("first states seen", judged)

    def first_states(self) -> np.ndarray:
        """The share of the subjects in each living state at the origin, or failing that in their first rows."""

        def shares() -> np.ndarray:
            data: Any = self.event_table
            weights = np.ones(data.n_subjects) if data.weights is None else data.weights
            weights = weights * self._seen_at_origin() if self.first_states_seen() == "enough" else weights
            return np.average(np.eye(data.graph.living)[data.state[data.first_rows]], axis=0, weights=weights)

        return self.design.numbers("first states", shares)

    def require_followable(self) -> None:
        """Refuse a curve that could not take people from state to state."""
        assert self.moves is not None
        self.moves.require_followable(self._state_columns())

    def _state_columns(self) -> list[str]:
        moves = self.moves
        assert moves is not None
        return self.design.learn("state columns", lambda: moves.state_columns(self.event_table, self.columns()))

    def complete_design(self) -> None:
        if self.moves is not None:
            self.first_states()
            self._state_columns()

    def state_names(self) -> tuple[str, ...]:
        if (moves := self.moves) is None:
            return ()
        return (*moves.graph.states[: moves.graph.living], *moves.absorbing(self.causes))

    def selects_survivors(self, start: np.ndarray) -> bool:
        """Whether being alive at a curve's start says something of the random effects."""
        return self.spec.delayed_entry == "adjust" and bool((start > self.origin).any())

    @cached_property
    def has_intervals(self) -> bool:  # type: ignore[override]
        return bool((self.causes and self.data.last_alive is not None) or self.onsets(self.data))

    def screen(self) -> list[str]:
        return screening.before_fit(self)

    def cautions(self, values: Values, draws: Values) -> list[str]:
        return cautions.after_fit(self, values, draws)

    def pinned(self) -> Any:
        return resolved_spec.pinned(self)

    def placements(self) -> dict[str, str]:
        knots = {
            f"{key} knots": ", ".join(f"{knot:.7g}" for knot in knots)
            for key, knots in self.design.knots.items()
            if knots
        }
        return {"origin": f"{self.origin:g}"} | knots

    def notes(self) -> list[str]:
        data, found = self.event_table, list(self.data.notes)
        for modelled, known, _ in self.kinds(data):
            if len(modelled) == 1 and modelled[0] not in known:
                found += [f"The {modelled[0]} hazard pools {listing(known, 12)}."] if len(known) > 1 else []
            elif modelled and (others := [name for name in known if name not in modelled]):
                found.append(f"The model leaves out {listing(others, 12)}.")
        if self.excess is not None:
            found.append(
                expected.describe_deaths(self.population_paths(data), data, self.records.ended_by(self.excess))
            )
        if self.ratio is not None and isinstance(self.spec.population_rates, str):
            found.append(mortality.CONSTANT_UNDER_RATIO)
        if self.has_intervals:
            found.append(_INTERVALS)
        if self.dropouts:
            found.append(_DROPOUT)
        elif data.reasons:
            found.append(
                "The model has no dropout= hazard, so it takes drop-out to be at random, given the covariates."
            )
        if self.records.given_history:
            past = "The rates depend on the state" if self.moves else "Death depends on previous events"
            found.append(f"{past}, so the likelihood is conditional on all history before entry.")
        return found

    def findings(self, values: Values) -> list[str]:
        if self.ratio is None:
            return []
        total = np.sum(
            self.population_deaths(self.event_table)(values) * (1.0 if self.data.weights is None else self.data.weights)
        )
        return [f"With the fitted ratio, the population's rates predict {total:,.1f} deaths."]

    def conditioning(self) -> dict[str, Any]:
        spec, data, records, window = self.spec, self.event_table, self.records, self.records.window
        outcomes = [data.ids]
        for name in self.event_types:
            events, spans = records.occurrences(name), timelines.rows(records.data).select(records.exposed[name])
            time_at_risk = np.bincount(spans.subject, spans.upper - spans.lower).astype(np.float32)
            outcomes += [events.subject, events.upper, time_at_risk]
        outcomes += [data.entry, data.exit, records.cause] if self.causes else []
        outcomes += [data.entry, data.exit, records.reason] if self.dropouts else []
        outcomes += [] if data.last_alive is None else [data.last_alive]
        if data.last_free is not None:
            outcomes += [data.last_free[:, records.place(name)] for name in self.event_types]
        late = bool(self.causes or self.once or self.moves) and (data.entry > self.origin).any()
        return {
            "the outcomes modelled": (tuple(spec.hazards), data.counted),
            "the subjects or their outcomes": fingerprint(*outcomes),
            "the weights": data.weights is not None and fingerprint(data.weights),
            "the population's mortality": self.excess and fingerprint(self.population_paths(data).rate(data.exit)),
            "the treatment of delayed entry": (bool(late and spec.delayed_entry == "naive"), records.given_history),
            "the use of a Breslow baseline": {
                name: (h.spec.clock, h.spec.parsed.strata)
                for name, h in self.hazards.items()
                if h.process.curve.discrete
            },
            "the ascertainment rule": window and (window.rule.needs_event, window.types, fingerprint(*window[:2])),
        }

    def columns(self, net: bool = True, markers: bool = False) -> dict[str, str]:
        used = self.covariates_of(self.outcomes)
        used |= dict.fromkeys(self.cure.design.columns if self.cure else (), "the cure formula")
        if not net and (rates := self.spec.population_rates) is not None:
            used |= dict.fromkeys([rates] if isinstance(rates, str) else rates.columns, "the population's rates")
        if not net and self.ratio is not None:
            used |= dict.fromkeys(self.ratio.design.columns, "the population_ratio formula")
        return used

    def onsets(self, data: Any) -> dict[str, Onsets]:
        table = self.table_of(data)
        if not (self.once and (table.counted or table.last_free is not None)):
            return {}
        return (self.records if table is self.event_table else Records(self.spec, table, self.origin)).onsets()

    def dropout_columns(self) -> dict[str, str]:
        return self.covariates_of(self.dropouts)

    def covariates_of(self, names: tuple[str, ...]) -> dict[str, str]:
        """The columns that these hazards read, but for the current state, which is an outcome."""
        state = self.moves and fold(self.moves.graph.column)
        return {c: f"the {name} formula" for name in names for c in self.hazards[name].columns() if fold(c) != state}

    def optional_columns(self) -> tuple[str, ...]:
        columns = [c for hazard in self.hazards.values() for term in hazard.terms for c in term.optional]
        return tuple(dict.fromkeys([*columns, *([self.moves.graph.column] if self.moves else [])]))

    def _times(self, hazard: BoundHazard) -> np.ndarray:
        """A grid over the time at risk, with both sides of every step."""
        (start, end), breaks = hazard.span, hazard.process.breaks()
        breaks = breaks[(breaks > start) & (breaks < end)]
        return np.unique(np.concatenate([np.linspace(start, end, 121)[1:], breaks, breaks + 1e-9 * (end - start)]))

    def _baseline(self, hazard: BoundHazard, stratum: int | None) -> FittedBaseline:
        process, rows, times = hazard.process, hazard.typical(stratum), self._times(hazard)
        if process.curve.discrete:
            growth = process.growth(rows, np.full((1, 1), 0.0 if hazard.gap else self.origin), times[None])
        else:
            at = process.instants(rows, times[None])

        def quantity(values: Values) -> np.ndarray:
            return (growth(values) if process.curve.discrete else np.exp(process.log_rate(values, rows, at)))[0]

        label = None if hazard.strata is None or stratum is None else hazard.strata.labels[stratum]
        return FittedBaseline(hazard.name, label, times, quantity, process.curve.discrete, hazard.gap)

    def baselines(self) -> list[FittedBaseline]:
        return [
            self._baseline(hazard, stratum)
            for hazard in self.hazards.values()
            for stratum in (range(len(hazard.strata.levels)) if hazard.strata else [None])
        ]

    def _groups(self) -> list[Groups]:
        return [term for hazard in self.hazards.values() for term in hazard.terms if isinstance(term, Groups)]

    def centres(self) -> list[Centres]:
        return [centres for term in self._groups() for centres in term.centres()]

    def memberships(self, data: Any) -> dict[str, np.ndarray]:
        table = self.table_of(data)
        return {
            c.parameter: term.levels.by_subject(table, table.frame) for term in self._groups() for c in term.centres()
        }

    def shapes(self) -> list[Shapes]:
        return self._shapes

    @cached_property
    def _shapes(self) -> list[Shapes]:
        return [shapes.shapes_of(hazard) for hazard in self.hazards.values()]

    def covariates(self) -> pd.DataFrame:
        return self.records.frame.set_axis(self.records.data.subject)

    def log_ratio(self, process: str, frame: pd.DataFrame, reference: pd.DataFrame) -> Quantity:
        return shapes.log_ratio(self.hazards[process], frame, reference)

    def user_terms(self, values: Values) -> list[np.ndarray]:
        terms = [term for hazard in self.hazards.values() for term in hazard.terms if isinstance(term, UserTerm)]
        return [term.code.tried({name: values[name] for name in term.code.sites}, term.trials)[0] for term in terms]

    def beyond(self, frame: pd.DataFrame) -> list[str]:
        present = set(map(fold, frame.columns))
        terms = (t for h in self.hazards.values() for t in h.terms if present.issuperset(map(fold, t.columns)))
        return list(dict.fromkeys(text for term in terms for text in term.beyond(frame)))

    def varying(self) -> list[tuple[str, str]]:
        return [(name, label) for name, hazard in self.hazards.items() for label in hazard.names(hazard.moving)]

    def effect(self, process: str, covariate: str, times: np.ndarray | None) -> tuple[np.ndarray, Quantity, bool]:
        hazard = self.hazards[process]
        labels, times = list(hazard.design.names), self._times(hazard) if times is None else times
        found = [label for label in labels if label == covariate] or [
            x for x in labels if term_of(x) == term_of(covariate)
        ]
        if len(found) != 1:
            raise ModelError(
                f"{covariate!r} is not one coefficient of the {process} hazard. "
                f"{suggestion(covariate, found or labels)}"
            )
        if (column := labels.index(found[0])) in hazard.steady:
            element, level = hazard.steady.index(column), np.ones(len(times))
            return times, lambda values: values[process][element] * level, hazard.gap
        (term,) = (term for term in hazard.process.varying if hazard.moving.index(column) in term.columns)
        place, basis = term.columns.index(hazard.moving.index(column)), term.curve.basis(times)
        return times, lambda values: basis @ term.coefficients(values[f"{process}_varying"])[place], hazard.gap
