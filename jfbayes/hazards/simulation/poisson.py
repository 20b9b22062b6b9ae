"""The simulator's draws of recurrences that, given the random effects, are a Poisson process.

If selection needed an event, they are drawn given that there was one.
"""

from collections.abc import Mapping

import numpy as np

from jfbayes.data.spans import Spans, joined
from jfbayes.hazards.bound_hazard import BoundHazard
from jfbayes.hazards.simulation.rates import Intensity, RatesGivenEffects
from jfbayes.interface.replicator import MOST_EVENTS


def _intensity(rates: RatesGivenEffects, hazard: BoundHazard, at_risk: Spans) -> tuple[Intensity, np.ndarray]:
    """The intensity over the pieces in which events may fall; and which of them are inside a window that needs one."""
    records, window = rates.records, rates.records.window
    pieces = outside = hazard.pieces(records, at_risk)
    if window is not None and hazard.name in window.types:
        outside = joined(pieces.within(upper=window.start), pieces.within(window.stop))
        pieces = joined(outside, pieces.within(window.start, window.stop)) if window.rule.needs_event else outside
    inside = np.arange(len(pieces.row)) >= len(outside.row)
    return rates.over(hazard, records.covariates[hazard.name].take(pieces.row), pieces), inside


def _first_event(mean: np.ndarray, subject: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The share of each piece that precedes its subject's first event, and that event's piece. Pieces are sorted."""
    total = np.bincount(subject, mean := mean + 1e-300)
    first = (-np.log1p(rng.random(len(total)) * np.expm1(-total)) / np.maximum(total, 1e-300))[subject]
    part = mean / total[subject]
    passed = np.cumsum(part) - part
    passed -= passed[np.searchsorted(subject, subject)]
    holder = np.full(len(total), -1)
    np.maximum.at(holder, subject[passed <= first], np.flatnonzero(passed <= first))
    return np.clip((first - passed) / part, 0.0, 1.0), holder[holder >= 0]


def draw(
    rates: RatesGivenEffects, at_risk: Mapping[BoundHazard, Spans], rng: np.random.Generator
) -> tuple[dict[str, Spans], bool]:
    """The events by type, and whether some subject's rate had to be lowered."""
    if not at_risk:
        return {}, False
    intensities, inside = zip(*(_intensity(rates, *each) for each in at_risk.items()), strict=True)
    mean, pieces = np.concatenate([each.mean for each in intensities]), joined(*(each.pieces for each in intensities))
    skipped, forced = np.zeros(len(mean)), np.flatnonzero(np.concatenate(inside))
    if len(forced):  # Place the window's first event, in any order of its pieces, and let the rest run freely.
        order = forced[np.argsort(pieces.subject[forced], kind="stable")]
        skipped[order], holders = _first_event(mean[order], pieces.subject[order], rng)
        forced = order[holders]
    mean = mean * (1 - skipped)
    excess = np.maximum(np.bincount(pieces.subject, mean) / MOST_EVENTS, 1.0)
    free = np.repeat(np.arange(len(mean)), rng.poisson(mean / excess[pieces.subject]))
    chosen, share, events = np.append(free, forced), np.append(rng.uniform(skipped[free], 1.0), skipped[forced]), {}
    for hazard, intensity in zip(at_risk, intensities, strict=True):
        of_type = (chosen >= 0) & (chosen < len(intensity.mean))
        events[hazard.name] = intensity.events(chosen[of_type], share[of_type])
        chosen = chosen - len(intensity.mean)
    return events, bool(excess.max(initial=1.0) > 1)
