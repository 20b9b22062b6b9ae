"""The simulator's draws of events one after another, for rates that depend on what has already happened."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jfbayes.data.spans import Spans, joined
from jfbayes.hazards.bound_hazard import BoundHazard
from jfbayes.hazards.simulation.rates import RatesGivenEffects
from jfbayes.interface.replicator import MOST_EVENTS
from jfbayes.likelihood.process import Covariates


class Competitor(NamedTuple):
    """A process in the race. `tally` and `zero` have an entry for each unit, and change as events are drawn."""

    hazard: BoundHazard
    exposed: Callable[[Spans], np.ndarray]  # Which of some spans are at risk.
    covariates: Callable[[dict[str, np.ndarray], np.ndarray], Covariates]  # From the counts so far, and the rows.
    tally: np.ndarray
    zero: np.ndarray


class Walk(NamedTuple):
    at_risk: dict[str, Spans]
    events: dict[str, Spans]
    capped: bool


def _next_cut(racer: Competitor, now: np.ndarray, units: np.ndarray) -> np.ndarray:
    if (cuts := racer.hazard.cuts) is None:
        return np.full(len(now), np.inf)
    zero = racer.zero[units]  # The nudge keeps a cut that was reached but for rounding from being met again.
    return zero + np.append(cuts, np.inf)[np.searchsorted(cuts, now - zero + 1e-12 * now, "right")]


def walk(
    rates: RatesGivenEffects,
    racers: Mapping[str, Competitor],
    spans: Spans,
    unit_of_row: np.ndarray,
    rng: np.random.Generator,
    happened: Callable[[str, np.ndarray, np.ndarray], None] | None = None,
) -> Walk:
    """Every unit, or every subject if they have none, moves to its next event or its next span, until none is left.

    Waiting is memoryless, so each stretch can have its own exponentials. `happened` is told of each process's events,
    with their units and times.
    """
    for racer in racers.values():
        spans = racer.hazard.cut_by_subject(rates.records, spans)
    unit = unit_of_row[spans.row]
    at_risk: dict[str, list[Spans]] = {name: [] for name in racers}
    events: dict[str, list[Spans]] = {name: [] for name in racers}
    index, unit, capped = np.flatnonzero(np.diff(unit, prepend=-1)), np.append(unit, -1), False
    now, fatal = spans.lower[index], np.array([racer.hazard.final for racer in racers.values()])
    while len(index):
        units, current = unit[index], spans.select(index)
        upper = np.min([current.upper, *(_next_cut(racer, now, units) for racer in racers.values())], axis=0)
        counts = {name: racer.tally[units] for name, racer in racers.items()}
        times, pieces = np.full((len(racers), len(index)), np.inf), []
        for j, (name, racer) in enumerate(racers.items()):
            risk = racer.exposed(current) & ~(racer.hazard.once & (counts[name] > 0))
            piece = current._replace(lower=now, upper=upper, zero=racer.zero[units])
            intensity = rates.over(racer.hazard, racer.covariates(counts, current.row), piece)
            share = rng.exponential(size=len(index)) / (intensity.mean * risk + 1e-300)
            times[j, share < 1] = intensity.events(share < 1, share[share < 1]).upper
            pieces.append((piece, risk))
        winner, hit, now = times.argmin(axis=0), np.isfinite(times).any(axis=0), np.minimum(times.min(axis=0), upper)
        for j, ((name, racer), (piece, risk)) in enumerate(zip(racers.items(), pieces, strict=True)):
            piece, won = piece._replace(upper=now), hit & (winner == j)
            at_risk[name].append(piece.select(risk))
            events[name].append(piece.select(won))
            racer.tally[units[won]] += 1
            if racer.hazard.gap:
                racer.zero[units[won]] = now[won]
            if happened is not None:
                happened(name, units[won], now[won])
        onward = now >= current.upper
        runaway = sum(counts.values()) >= MOST_EVENTS
        going = ~(hit & fatal[winner]) & ~runaway & ~(onward & (unit[index + 1] != units))
        index, capped = (index + onward)[going], capped or bool(np.any(runaway))
        now = np.where(onward[going], spans.lower[index], now[going])
    return Walk(_joined(at_risk), _joined(events), capped)


def _joined(found: dict[str, list[Spans]]) -> dict[str, Spans]:
    return {name: joined(*parts) for name, parts in found.items()}
