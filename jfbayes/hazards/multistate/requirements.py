"""What a model must not ask of multi-state data, and what it must know of a late entrant's past."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jfbayes.data.events import EventData
from jfbayes.data.transitions import StateGraph, describe
from jfbayes.errors import DataError, ModelError, listing, subjects
from jfbayes.hazards import timelines
from jfbayes.hazards.multistate.moves import ModelMoves
from jfbayes.hazards.spec import HazardsSpec


def refusals(spec: HazardsSpec, moves: ModelMoves | None) -> Iterator[tuple[Any, str]]:
    if moves is None:
        yield (
            any(spec.hazards[name].clock == "gap" for name in spec.causes),
            "Death happens once, so the terminal hazard has no gap clock, except in data from read_states.",
        )
        return
    graph = moves.graph
    yield (
        any(len(moves.transitions[name]) > 1 for name in spec.event_types),
        f"The moves {listing(move.name for move in graph.events)} cannot be pooled, since each leads to its own state. "
        "Give recurrent= a dict with a hazard for each.",
    )
    yield (
        any(hazard.once for hazard in spec.hazards.values()),
        "The transitions say whether a move can happen again, so leave out once=.",
    )
    yield (
        spec.ascertainment is not None,
        "ascertainment= is not supported with states: the chance of selection would depend on every path through the "
        "window. Give the history before entry as rows, with entry=, and the likelihood is conditional on all of it.",
    )
    yield (
        spec.excess_cause and not moves.open[spec.excess_cause].all(),
        f"The population's mortality acts in every state, but {spec.excess_cause!r} can happen only in some. Make it "
        f"one move from all the living states, with {graph.column} or strata({graph.column}) in its formula.",
    )
    for name, allowed in moves.open.items():
        yield (
            moves.reads_state(name) and allowed.sum() == 1,
            f"The move {name!r} happens only in {graph.states[allowed.argmax()]!r}, so {graph.column} has no effect on "
            "it to estimate. Leave it out of that formula.",
        )


def require_time_at_risk(moves: ModelMoves, data: EventData) -> None:
    for name, allowed in moves.open.items():
        if not ((data.stop > data.start) & allowed[data.state]).any():
            states = listing(np.array(moves.graph.states[: len(allowed)], object)[allowed])
            raise DataError(
                f"Nobody spends any time in {states}, so the rate of {name!r} cannot be estimated. Check the rows, or "
                "leave that state out of transitions=."
            )


def require_same_graph(fitted: StateGraph | None, other: StateGraph | None) -> None:
    if fitted != other:
        raise DataError(
            f"The fit's data have {describe(fitted)}, and these have {describe(other)}, or other states. Read both in "
            "the same way, with the same transitions= in the same order."
        )


def require_known_past(spec: HazardsSpec, moves: ModelMoves, data: EventData, origin: float) -> None:
    """Someone whose first state has no way into it has been there since the origin. Anyone else's past needs rows."""
    assert data.state is not None
    first = data.first_rows
    unknown = (data.start[first] > origin) & moves.graph.entered[data.state[first]]
    if not unknown.any():
        return
    # A table of episodes keeps none from before entry.
    reader = " That takes read_states, and not Episodes." if moves.graph.episode_end is not None else ""
    if spec.selects_survivors and not moves.ignored:
        states = [moves.graph.states[place] for place in np.unique(data.state[first][unknown])]
        raise ModelError(
            f"The rows of {subjects(data.ids[unknown])} start after the origin ({origin:g}), in {listing(states)}, "
            f"which can be reached from another state. Their {'frailty' if spec.frailty else 'chance of cure'} "
            "depends on every path that leads there, and that likelihood is not supported. Add their history as rows "
            f"before entry=, back to the origin.{reader} Or use {'frailty' if spec.frailty else 'cure'}=None."
        )
    first_stay = timelines.earlier_in_unit(data, 1 * moves.restarts(data)) == 0
    untimed = first_stay & (unknown & (data.start[first] >= data.entry))[data.subject]
    for name, hazard in spec.hazards.items():
        if hazard.clock == "gap" and (rows := untimed & moves.open[name][data.state]).any():
            raise ModelError(
                f"The gap clock of {name!r} needs the time at which a stay began, but the rows of "
                f"{subjects(data.ids[data.subject[rows]])} start after the origin ({origin:g}) with one under way. "
                f'Start their first row when it began, and give entry=.{reader} Or use clock="calendar".'
            )
