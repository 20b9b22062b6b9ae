"""`jf.observed`: the nonparametric estimate that matches each fitted curve. Users and the report call it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jfbayes.analysis import groups, nonparametric, wording
from jfbayes.analysis.draws import tails
from jfbayes.analysis.estimands import held_states
from jfbayes.analysis.estimands.quantities.base import EXCESS
from jfbayes.analysis.estimands.quantities.occupancy import named_states
from jfbayes.analysis.estimands.quantities.while_alive import require_death_weight
from jfbayes.analysis.estimands.request import time_vector
from jfbayes.analysis.observed import net_survival
from jfbayes.analysis.observed.aalen_johansen import AalenJohansen, Stays
from jfbayes.analysis.observed.counting import Accumulation, Counting, Linear
from jfbayes.analysis.observed.follow_up import FollowUp, places
from jfbayes.analysis.observed.turnbull import Turnbull
from jfbayes.data import expected, mortality
from jfbayes.data.life_tables import Population
from jfbayes.data.records import RECURRENT, SubjectData
from jfbayes.errors import DataError, ModelError, counted, listing, require_choice, subjects, warn
from jfbayes.interface.curves import POPULATION
from jfbayes.interface.spec import require_time
from jfbayes.tables.columns import find_column

_FEW = 10  # At risk.
_POINTS = 201

Estimates = tuple[np.ndarray, np.ndarray]  # With their standard errors.


@dataclass(frozen=True)
class _Group:
    """One curve's subjects, and what is asked of them."""

    seen: FollowUp
    weights: np.ndarray
    times: np.ndarray
    population: Population | str | None
    event: str | None
    cause: str | None
    death: float
    state: Any

    @cached_property
    def paths(self) -> Any:
        assert self.population is not None
        return _paths(self.seen.data, self.population)

    @property
    def deaths(self) -> Counting:
        return self.seen.deaths(range(len(self.seen.data.causes)))

    @property
    def kinds(self) -> list[int]:
        if not (types := getattr(self.seen.data, "types", ())):
            raise ModelError("These data have no recurrences. Read them with event=.")
        ending = (graph := self.seen.data.graph) and graph.episode_end
        return places([name for name in types if name != ending] if self.event is None else [self.event], types)

    def _of_cause(self) -> list[Counting]:
        data, deaths = self.seen.data, self.deaths
        if self.cause is None or self.cause in data.causes:
            return [self.seen.deaths(places([self.cause] if self.cause else data.causes, data.causes))]
        events, amounts = net_survival.expected_deaths(self.paths, data.n_subjects, self.seen.alive, self.times)
        if self.cause == POPULATION:
            return [Counting(deaths.at_risk, events, amounts)]
        return [deaths, Counting(deaths.at_risk, events, -amounts)]

    def _accumulation(self, incidence: bool) -> Accumulation:
        if self.event is None and self.seen.data.causes:
            return Accumulation(self._of_cause(), [self.deaths], self.weights)
        first, deaths = self.seen.first_events(self.kinds)
        return Accumulation(first if incidence else [*first, deaths], [*first, deaths], self.weights)

    def _counts(self) -> Accumulation:
        if self.cause is not None:
            raise ModelError("A count of events has no cause=. Use event=.")
        if final := [self.seen.data.types[kind] for kind in self.kinds if self.seen.ends_risk(kind)]:
            warn(
                f"Nobody is at risk of {listing(final)} after having it, so its mean count is a cumulative hazard, as "
                "if "
                'it could recur. For an event that happens once, use "incidence" with event=.'
            )
        return Accumulation([self.seen.events(kind) for kind in self.kinds], [self.deaths], self.weights)

    def _over_time(self, estimate: Callable[[float], Linear]) -> Estimates:
        values, errors = np.array([(linear.value, linear.error) for linear in map(estimate, self.times)]).T
        return values, errors

    @cached_property
    def turnbull(self) -> Turnbull | None:
        """For a curve of the time to death, or to an event, if that is known only to lie in an interval."""
        seen, data = self.seen, self.seen.data
        if self.event is None and data.causes:
            whole = self.cause is None or (self.cause,) == data.causes
            intervals = seen.death_intervals() if data.last_alive is not None and whole else None
        else:
            intervals = seen.onset_intervals(self.kinds) if seen.found_at_visits(self.kinds) else None
        return intervals and Turnbull(intervals, self.weights, seen.start)

    def occupancy(self, area: bool = False) -> Estimates:
        """With no state, there is a row for each."""
        data = self.seen.data
        states = data.graph.states
        chosen: np.ndarray = np.eye(len(states))
        if self.state is not None:
            chosen = np.isin(states, named_states(self.state, states))[:, None] * 1.0
        estimator = AalenJohansen(Stays.of(data), data.entry, self.seen.start, len(states), self.weights)
        if not self.weights[estimator.first >= 0].any():
            raise ModelError(
                f"Nobody in some group is under observation at time {self.seen.start:g}, so its states then are "
                "unknown. Start later, with alive_at=."
            )
        return estimator.estimate(self.times, chosen, area=area)

    def survival(self, area: bool = False) -> Estimates:
        if self.turnbull is not None:
            values, errors = self.incidence(area)
            return (self.times - self.seen.start if area else 1.0) - values, errors
        lost = self._accumulation(incidence=False)
        return self._over_time(lambda t: lost.until(t, area).taken_from(t - self.seen.start if area else 1.0))

    def incidence(self, area: bool = False) -> Estimates:
        if self.turnbull is not None:
            values, errors = np.array([self.turnbull.lost(time, area) for time in self.times]).T
            return values, errors
        curve = self._accumulation(incidence=True)
        return self._over_time(lambda t: curve.until(t, area))

    def mean_events(self, area: bool = False) -> Estimates:
        curve = self._counts()
        return self._over_time(lambda t: curve.until(t, area))

    def while_alive(self) -> Estimates:
        events, dead = self._counts(), Accumulation([self.deaths], [self.deaths], self.weights)
        return self._over_time(
            lambda t: (
                events.until(t)
                .plus(dead.until(t), self.death)
                .over(dead.until(t, True).taken_from(t - self.seen.start))
            )
        )

    def net_survival(self) -> Estimates:
        data = self.seen.data
        self.seen.require_exact_deaths()
        everyone, end = np.ones(data.n_subjects, bool), min(data.exit.max(), self.times.max())
        estimator = net_survival.PoharPerme(self.paths, self.weights, everyone, self.seen.start, end)
        if np.isfinite(steady := estimator.steady_until(data.entry, data.exit)):
            warn(
                f"After time {steady:.4g}, one subject who was unlikely to live so long has over a tenth of the "
                "weight. Net survival is then erratic, and its interval too narrow. Stop earlier, or leave out the "
                "very old."
            )
        values, log_errors = estimator.estimate(data.entry, data.exit, data.died, self.times)
        return values, values * log_errors


class _Quantity(NamedTuple):
    estimate: Callable[[_Group], Estimates]
    scale: str  # On which its interval is symmetric.
    label: str
    counts: bool = False
    estimator: str = ""


_QUANTITIES = {
    "survival": _Quantity(_Group.survival, "falling", "Survival", estimator="Kaplan-Meier"),
    "restricted_mean": _Quantity(lambda group: group.survival(area=True), "plain", "Restricted mean survival"),
    "occupancy": _Quantity(_Group.occupancy, "rising", "Occupancy", estimator="Aalen-Johansen"),
    "net_survival": _Quantity(_Group.net_survival, "log", "Net survival", estimator="Pohar Perme"),
    "incidence": _Quantity(_Group.incidence, "rising", "Cumulative incidence", estimator="Aalen-Johansen"),
    "time_lost": _Quantity(lambda group: group.incidence(area=True), "log", "Time lost"),
    "mean_events": _Quantity(_Group.mean_events, "log", "Mean events", True, "Ghosh-Lin"),
    "mean_events_area": _Quantity(lambda group: group.mean_events(area=True), "log", "Area under the mean count", True),
    "while_alive": _Quantity(_Group.while_alive, "log", "Events per unit of time alive", True),
}


_TIME_IN_STATE = _Quantity(lambda group: group.occupancy(area=True), "log", "Restricted mean time")


def _interval(values: np.ndarray, errors: np.ndarray, scale: str, level: float) -> np.ndarray:
    reach = ndtri(tails(level))[:, None] * errors
    if scale == "rising":
        return 1 - _interval(1 - values, errors, "falling", level)[::-1]
    if scale == "falling":  # On log(-log), as is usual for survival.
        bounds = values ** np.exp(reach / (values * np.log(values)))
    else:
        bounds = values * np.exp(reach / values) if scale == "log" else values + reach
    return np.where(errors > 1e-12 * np.abs(values) + 1e-14, bounds, values)


def _paths(data: Any, population: Population | str) -> Any:
    rows = getattr(data, "last_rows", data.first_rows)
    return mortality.paths(population, data.frame.iloc[rows], lambda index: data.ids[index])


def _check_population(data: Any, population: Any, needed: bool) -> None:
    if not isinstance(population, Population | str | None) or (needed and population is None):
        raise ModelError("This needs population=: the result of life_table.match(...), or a column of rates.")
    if population is None:
        return
    if not needed:
        warn('population= is not used here. It is for "net_survival", and for cause="excess" or "population".')
        return
    if not data.causes:
        raise ModelError("These data have no deaths. Read them with terminal=.")
    cautions = expected.cautions(population, _paths(data, population), data, data.died)
    if isinstance(population, str):
        warn(mortality.CONSTANT_RATE)
    for caution in cautions:
        warn(caution)


def _check_names(data: Any, quantity: str, event: Any, cause: Any, death: Any) -> None:
    if not isinstance(data, SubjectData):
        raise DataError("data must come from jf.read_events, jf.read_subjects or jf.read_markers.")
    require_choice("quantity", quantity, _QUANTITIES)
    require_death_weight(death)
    for argument, name, known in (
        ("event", event, getattr(data, "types", ())),
        ("cause", cause, [*data.causes, EXCESS, POPULATION]),
    ):
        if name is not None:
            require_choice(argument, name, known)
    if event is not None and cause is not None:
        raise ModelError("Give event= or cause=, not both.")
    if quantity == "net_survival" and (event or cause):
        raise ModelError("Net survival is of all deaths, so it has no event= or cause=.")
    if death and (quantity != "while_alive" or not data.causes):
        raise ModelError('death= is for "while_alive", in data with deaths.')


def _in_initial_state(data: Any, quantity: str, state: Any, initial: Any, start: float) -> Any:
    """The subjects who are in the state `initial` at the start, or without one all of them."""
    if state is not None and quantity not in ("occupancy", "restricted_mean"):
        raise ModelError('state= is for "occupancy" and "restricted_mean".')
    if getattr(data, "graph", None) is None:
        if quantity == "occupancy" or state is not None or initial is not None:
            raise ModelError("These data have no states. Read them with read_states, or with Episodes(until=, end=).")
        return data
    if initial is None:
        return data
    first = AalenJohansen(Stays.of(data), data.entry, start, len(data.graph.states), np.ones(data.n_subjects)).first
    if not (there := first == data.graph.place(initial, "initial", living=True)).any():
        raise ModelError(f"Nobody is in {initial!r} at time {start:g}. Choose another state, or another alive_at.")
    return data.subset(there)


def _unseen(seen: FollowUp, times: np.ndarray, name: str) -> np.ndarray:
    """The times of which these subjects say nothing, with warnings of those and of a fragile start."""
    alive, died = seen.alive, seen.data.died[seen.alive.subject]
    if not len(alive.row):
        raise ModelError(f"Nobody{name} is followed after time {seen.start:g}. Choose an earlier alive_at.")
    end = alive.upper.max()
    outside = (times < seen.start) | ((times > end) & ~died[alive.upper == end].all())
    if outside.any():
        warn(
            f"Follow-up{name} runs from time {seen.start:g} to {end:g}, so the curve is NaN at "
            f"{counted(outside.sum(), 'time')}."
        )
    entries = np.unique(alive.lower[alive.lower < times.max()])
    before = nonparametric.at_risk(alive.lower, alive.upper, entries)
    if (thin := (before < min(_FEW, len(alive.row) // 10 + 1)) & (entries > seen.start)).any():
        early = np.argsort(alive.lower, kind="stable")[: np.sum(alive.lower < entries[thin][-1])]
        who = f"Only {subjects(seen.data.ids[alive.subject[early]])} entered earlier. " if len(early) else ""
        warn(
            f"Few or none{name} are at risk just before time {entries[thin][-1]:g}, when others are still to enter. "
            f"{who}"
            "The whole curve rests on those few, and its interval may not show it. Start later, with alive_at=."
        )
    return outside


def observed(
    data: Any,
    quantity: str,
    times: Any = None,
    by: str | None = None,
    population: Population | str | None = None,
    event: str | None = None,
    cause: str | None = None,
    *,
    alive_at: float | None = None,
    weights: Any = None,
    death: float = 0,
    state: Any = None,
    initial: Any = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """A curve estimated without a model, as a table with the columns `row time estimate lower upper`.

    It allows for delayed entry and the data's weights, but not for selection by events. Where times lie in intervals,
    it is Turnbull's estimate.

    Args:
        data: From any of the readers.
        quantity: "survival", "restricted_mean", "incidence", "time_lost", "mean_events", "mean_events_area",
            "while_alive" or "occupancy", which are a fit's curves of those names; or "net_survival".
        times: On the data's own clock. By default, a grid to the end of follow-up.
        by: A column, at its first value: a curve for each level, which a further column names.
        population: `life_table.match(...)`, for net survival and for the causes "excess" and "population".
        event: One type of event. For survival and incidence, the first of that type.
        cause: One cause of death.
        alive_at: Start here, among those alive. By default, at the earliest entry.
        weights: A standard population's shares, as {column: {level: share}}. Each curve is standardised to it.
        death: For "while_alive", how many events a death counts as.
        state: For "occupancy" and "restricted_mean", a state, or a list that counts together. By default each state
            has a curve of occupancy, named in a column `state`.
        initial: Use only the subjects who are in this state at the start.
        level: The intervals' coverage.

    Returns:
        A table of curves, which `jf.plot.curves` draws.

    Example:
        >>> jf.observed(data, "mean_events", [12, 36], by="treatment")
    """
    _check_names(data, quantity, event, cause, death)
    require_time("alive_at", alive_at)
    wanted, crude = _QUANTITIES[quantity], cause is not None and cause not in data.causes
    start = float(data.entry.min() if alive_at is None else alive_at)
    data = _in_initial_state(data, quantity, state, initial, start)
    wanted = _TIME_IN_STATE if quantity == "restricted_mean" and state is not None else wanted
    if (quantity == "occupancy" or state is not None) and (event or cause):
        raise ModelError("The time in a state has no event= or cause=. Name the state with state=.")
    layers = data.graph.states if quantity == "occupancy" and state is None else ()
    _check_population(data, population, crude or quantity == "net_survival")
    if wanted.counts and getattr(data, "counted", False):
        warn("The events were only counted, so they are taken to be evenly spread between visits.")
    for caution in held_states.time_out_of_risk(
        data, [event or RECURRENT] if wanted.counts and not getattr(data, "graph", None) else []
    ):
        warn(caution)
    people = data.frame.iloc[data.first_rows]
    column = None if by is None else find_column(people, by, "by")
    codes, levels = groups.split(people[column] if column else pd.Series(0, people.index), "by=", 200)
    tables, names, in_intervals = [], [f"{column} = {value}" if column else "all" for value in levels], False
    for row, name in enumerate(names):
        seen = FollowUp(data.subset(codes == row) if column else data, start)
        at = np.linspace(start, seen.data.exit.max(), _POINTS) if times is None else time_vector(times)
        at = at[1:] if times is None and quantity == "while_alive" else at
        unseen = _unseen(seen, at, f" with {name}" if column else "")
        group = _Group(seen, _weights(seen.data, weights), at, population, event, cause, death, state)
        with np.errstate(all="ignore"):
            values, errors = map(np.ravel, wanted.estimate(group))
            at, unseen = (np.resize(each, len(values)) for each in (at, unseen))
            in_intervals = in_intervals or (not wanted.counts and group.turnbull is not None)
            columns = np.where(
                unseen, np.nan, [values, *_interval(values, errors, "plain" if crude else wanted.scale, level)]
            )
        labels = {"state": pd.Categorical(np.repeat(layers, len(at) // len(layers)), layers)} if layers else {}
        tables.append(
            pd.DataFrame(
                {"row": row, **labels, "time": at} | dict(zip(("estimate", "lower", "upper"), columns, strict=True))
            )
        )
    table = pd.concat(tables, ignore_index=True)
    if column:
        groups.label(table, column, levels)
    estimator = "Turnbull" if in_intervals and quantity in ("survival", "incidence") else wanted.estimator
    label = f"{wanted.label} ({estimator})" if estimator else wanted.label
    if named := event or cause or (state is not None and " or ".join(named_states(state, data.graph.states))):
        label += f": {named}"
    table.attrs = {"label": label, "time_label": wording.time_label(data), "rows": names, "level": level}
    table.attrs |= {"alive_at": start, "estimator": estimator} | ({"living": data.graph.living} if layers else {})
    return table


def _weights(data: Any, standard: Any) -> np.ndarray:
    subject_weights = np.ones(data.n_subjects) if data.weights is None else data.weights
    if standard is None:
        return subject_weights
    if not isinstance(standard, Mapping):
        raise ModelError("weights= is for a standard, {column: {level: share}}. Give subjects' own to the reader.")
    return groups.row_weights(data.frame.iloc[data.first_rows], standard, subject_weights)
