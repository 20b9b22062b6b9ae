"""Recurrences that, given frailty, are a Poisson process; if selection needed one, given that there was one."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jfbayes.data.spans import Spans, joined
from jfbayes.errors import ModelError
from jfbayes.families.frailty.selection import Windows
from jfbayes.hazards.bound_hazard import BoundHazard
from jfbayes.interface.replicator import MOST_EVENTS
from jfbayes.likelihood.arrays import Values
from jfbayes.likelihood.frailties import Frailty, History
from jfbayes.likelihood.process import Covariates


class Source(NamedTuple):
    hazard: BoundHazard
    covariates: Covariates
    spans: Spans
    multiplier: np.ndarray


def _pieces(source: Source, window: Windows | None) -> tuple[Spans, np.ndarray]:
    """The pieces in which events may fall, and which of them are inside a window that needs one."""
    spans = source.hazard.pieces(source.spans)
    if window is None or source.hazard.name not in window.types:
        return spans, np.zeros(len(spans.row), bool)
    outside = joined(spans.within(upper=window.start), spans.within(window.stop))
    spans = joined(outside, spans.within(window.start, window.stop)) if window.needs_event else outside
    return spans, np.arange(len(spans.row)) >= len(outside.row)


def _first_event(mean: np.ndarray, subject: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """For pieces in order of subject: the share of each that precedes the subject's first event, and its piece."""
    total = np.bincount(subject, mean := mean + 1e-300)
    first = (-np.log1p(rng.random(len(total)) * np.expm1(-total)) / np.maximum(total, 1e-300))[subject]
    part = mean / total[subject]
    passed = np.cumsum(part) - part
    passed -= passed[np.searchsorted(subject, subject)]
    holder = np.full(len(total), -1)
    np.maximum.at(holder, subject[passed <= first], np.flatnonzero(passed <= first))
    return np.clip((first - passed) / part, 0.0, 1.0), holder[holder >= 0]


def draw(
    values: Values, sources: Mapping[str, Source], window: Windows | None, rng: np.random.Generator
) -> tuple[dict[str, Spans], bool]:
    """The events by type, and whether some subject's rate had to be lowered."""
    if not sources:
        return {}, False
    parts, inside = zip(*(_pieces(source, window) for source in sources.values()), strict=True)
    mean = np.concatenate(
        [
            source.multiplier[part.subject] * source.hazard.increments(values, source.covariates.take(part.row), part)
            for source, part in zip(sources.values(), parts, strict=True)
        ]
    )
    pieces, kind = joined(*parts), np.repeat(np.arange(len(parts)), [len(part.row) for part in parts])
    skipped, forced = np.zeros(len(mean)), np.flatnonzero(np.concatenate(inside))
    if len(forced):  # Place the window's first event, in any order of its pieces, and let the rest run freely.
        order = forced[np.argsort(pieces.subject[forced], kind="stable")]
        skipped[order], holders = _first_event(mean[order], pieces.subject[order], rng)
        forced = order[holders]
    mean = mean * (1 - skipped)
    excess = np.maximum(np.bincount(pieces.subject, mean) / MOST_EVENTS, 1.0)
    free = np.repeat(np.arange(len(mean)), rng.poisson(mean / excess[pieces.subject]))
    chosen, share, events = np.append(free, forced), np.append(rng.uniform(skipped[free], 1.0), skipped[forced]), {}
    for index, (name, source) in enumerate(sources.items()):
        own = pieces.select(chosen[kind[chosen] == index])
        times = source.hazard.time_at(values, source.covariates.take(own.row), own, share[kind[chosen] == index])
        events[name] = own._replace(upper=times)
    return events, bool(excess.max(initial=1.0) > 1)


def frailties_given_an_event(
    rng: np.random.Generator, frailty: Frailty, window: Mapping[str, np.ndarray], given: History
) -> np.ndarray:
    """Rejection under min(1, m) >= 1 - exp(-m), where m is the window's mean count, from the tighter of the two."""
    zero = 0 * next(iter(window.values()))
    logs, waiting = np.zeros((frailty.dimensions, len(zero))), np.arange(len(zero))
    if not frailty.dimensions:
        return logs
    given = given.plus(totals={next(iter(window)): zero})
    masses = np.array(
        [np.log(total + 1e-300) + frailty.log_k(given.plus({name: 1.0})) for name, total in window.items()]
    )
    tilted = np.logaddexp.reduce(masses) < frailty.log_k(given)
    for _ in range(5000):
        kind = (masses[:, waiting] + rng.gumbel(size=(len(window), len(waiting)))).argmax(axis=0)
        counts = {name: 1.0 * (tilted[waiting] & (kind == index)) for index, name in enumerate(window)}
        drawn = frailty.draw(rng, given.each(lambda column: column[waiting]).plus(counts))  # noqa: B023
        means = (
            total[waiting] * np.exp(np.minimum(frailty.log_multiplier(n, drawn), 300.0)) for n, total in window.items()
        )
        mean = np.maximum(sum(means), 1e-300)
        accepted = rng.random(len(waiting)) * np.where(tilted[waiting], mean, 1.0) < -np.expm1(-mean)
        logs[:, waiting[accepted]], waiting = drawn[:, accepted], waiting[~accepted]
        if not len(waiting):
            return logs
    raise ModelError("Selected subjects cannot be drawn at these parameter values, which are too extreme.")
