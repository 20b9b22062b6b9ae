"""A study simulated again and again under its own design, in batches and on every core. `predictive` calls it."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jfbayes.analysis import nonparametric
from jfbayes.analysis.checks import omitted
from jfbayes.analysis.checks.curves import Statistic
from jfbayes.analysis.checks.refitting import Refitting
from jfbayes.analysis.checks.residuals import Examined
from jfbayes.analysis.checks.scales import Scales
from jfbayes.analysis.checks.tallies import Blocks, Probe, Tally
from jfbayes.analysis.draws import Draws
from jfbayes.errors import DataError, ModelError, as_quiet, quietly, subjects, warn
from jfbayes.inference.compiling import cores
from jfbayes.inference.progress import if_slow
from jfbayes.interface.replicator import MOST_EVENTS, Outcome
from jfbayes.interface.study import Study
from jfbayes.likelihood.arrays import Values
from jfbayes.tables.columns import numbers

_BATCH = 6000  # Subjects in one run: enough that NumPy's time, which threads can share, outweighs Python's.
_DRAWS = 100  # Replicates in a batch share a draw, but there are at least this many.
_BLOCKS = 4000  # In all the scored replicates together.
_HELD = 400_000  # Subjects that the threads hold at once.
_EXTREME = "Most parameter draws are too extreme to simulate from. Use tighter priors."
_TESTING = "Testing the fit"
T = TypeVar("T")


class ScoredReplicates(NamedTuple):
    """Arrays lead with the real study and then its replicates, and have a row for each block of subjects."""

    probes: list[Probe]
    tallies: list[Tally]
    scores: np.ndarray
    unweighted: np.ndarray | None


def _censoring(data: Any, cut_short: np.ndarray, stop: str | None) -> Callable[[np.random.Generator], np.ndarray]:
    if stop is None:
        return nonparametric.Censoring(data.entry, data.exit, cut_short).draw
    rows = data.last_rows if hasattr(data, "last_rows") else data.first_rows
    planned = numbers(data.frame.iloc[rows], stop, "stop", lambda rows: data.ids[rows])
    if (early := cut_short & (planned < data.exit)).any():
        raise DataError(f"Column {stop!r} ends follow-up before the death of {subjects(data.ids[early])}. Correct it.")
    return lambda rng: np.where(cut_short, planned, data.exit)


def _split(outcome: Outcome, copies: int) -> list[Outcome]:
    size = len(outcome.exit) // copies

    def parts(table: Any) -> list[Any]:
        copy, subject = np.divmod(table.subject, size)
        order, ends = np.argsort(copy, kind="stable"), np.cumsum(np.bincount(copy, minlength=copies))[:-1]
        return [
            table._make(piece) for piece in zip(*(np.split(c[order], ends) for c in (subject, *table[1:])), strict=True)
        ]

    if copies == 1:
        return [outcome]
    sides = [{name: parts(table) for name, table in side.items()} for side in outcome[2:5]]
    exits, causes = outcome.exit.reshape(copies, -1), outcome.cause.reshape(copies, -1)
    return [
        Outcome(exits[i], causes[i], *({name: tables[i] for name, tables in side.items()} for side in sides))  # type: ignore[arg-type]
        for i in range(copies)
    ]


class Replicates:
    def __init__(self, study: Study, stop: str | None) -> None:
        self.study, self.replicator = study, study.replicator()
        self.real, self._censoring = self.replicator.real, _censoring(study.data, self.replicator.cut_short, stop)
        self._repeated = cache(lambda copies: self.replicator.repeated(copies) if copies > 1 else self.replicator)
        self.records = records = sum(
            len(table.subject) for side in (self.real.events, self.real.measurements) for table in side.values()
        )
        self._size = max(int(study.data.n_subjects * self.replicator.burden), records // 8)  # In usual subjects.

    def _run(self, values: Values, copies: int, rng: np.random.Generator) -> Outcome:
        censoring = np.concatenate([self._censoring(rng) for _ in range(copies)])
        return self._repeated(copies).run(values, censoring, rng)

    def _each(self, task: Callable[[int], T], count: int, label: str, alone: int = 1) -> Iterator[T]:
        """The first task runs `alone`, if it sets up what the others share."""

        def unwarned(index: int) -> T:
            with np.errstate(all="ignore"):
                return task(index)

        def results() -> Iterator[T]:
            yield from map(unwarned, range(alone))
            executor = ThreadPoolExecutor(min(cores(), max(_HELD // self._size, 2)))
            try:
                yield from executor.map(as_quiet(unwarned), range(alone, count))
            finally:
                executor.shutdown(cancel_futures=True)

        with quietly():  # The real study has given its warnings.
            yield from if_slow(results(), label, count)

    def shared_out(self, function: Callable[..., T], *arguments: Sequence[Any]) -> list[T]:
        """As `map`, on every core."""
        return list(self._each(lambda i: function(*(each[i] for each in arguments)), len(arguments[0]), _TESTING))

    def outcomes(self, draws: Draws, summarise: Callable[[Outcome], T], rng: np.random.Generator) -> list[T]:
        """A summary of one replicate for each draw."""
        pool, streams = list(draws), rng.spawn(len(draws))

        def one(index: int) -> tuple[T, bool]:
            outcome = self._run(pool[index], 1, streams[index])
            return summarise(outcome), outcome.capped

        try:
            found, capped = zip(*self._each(one, len(pool), "Replicating the study"), strict=True)
        except FloatingPointError:
            raise ModelError("Some parameter draws are too extreme to simulate from. Use tighter priors.") from None
        if any(capped):
            warn(f"In some replicates, some subjects were held to about {MOST_EVENTS:,} recurrences.")
        return list(found)

    def curves(
        self, draws: Draws, statistics: Sequence[Statistic], count: int, rng: np.random.Generator, batched: bool
    ) -> list[np.ndarray]:
        """Each statistic in every replicate, with parameters from the draws."""
        copies = max(min(count // _DRAWS, _BATCH // self._size), 1) if batched else 1
        streams = rng.spawn(batches := -(-count // copies))
        pool = list(draws.thinned(batches))

        def batch(index: int) -> tuple[list[list[np.ndarray]], bool]:
            try:
                outcome = self._run(pool[index % len(pool)], copies, streams[index])
            except FloatingPointError:
                return [], False
            outcomes = _split(outcome, copies)[: count - index * copies]
            return [[each.compute(outcome) for each in statistics] for outcome in outcomes], outcome.capped

        found = list(self._each(batch, batches, "Replicating the study"))
        results = [replicate for some, _ in found for replicate in some]
        if len(results) < count / 2:
            raise ModelError(_EXTREME)
        if len(results) < count:
            warn(f"{count - len(results)} of {count} draws are left out, as too extreme to simulate.")
        if capped := sum(len(some) for some, held in found if held):
            warn(f"In {capped} of {count} replicates, some subjects were held to about {MOST_EVENTS:,} recurrences.")
        return [np.array(column) for column in zip(*results, strict=True)]

    def scored(
        self, draws: Draws, statistics: Sequence[Statistic], effort: float, rng: np.random.Generator
    ) -> ScoredReplicates:
        """The tallies and the scores of the real study and of some replicates, all at the same central values."""
        study, size, refitting, scales = self.study, self.study.data.n_subjects, Refitting(draws), Scales(self.real)
        wanted = int(np.clip(effort * self.replicator.affordable / self._size, 3, 200))
        batches = -(-wanted // max(_BATCH // self._size, 1))
        copies, streams = -(-wanted // batches), rng.spawn(batches)
        count = min(size, max(_BLOCKS // (copies * batches), 100))
        columns = omitted.columns_of(study, self.real)
        weights = np.ones(size) if study.data.weights is None else study.data.weights
        # The sums keep the weights' own scale, and the scores have the one that the fit gave them.
        scale = 1.0 if study.weights is None else study.weights.sum() / weights.sum()

        repeated = self._repeated(copies)

        def batch(index: int) -> tuple[dict[tuple[str, str], tuple[Probe, Tally]], np.ndarray, np.ndarray]:
            with nullcontext(scales) if index else scales.leading() as bins:
                copied = repeated.recorded(outcomes[index]) if index < batches else study
                replicator = copied.replicator() if index < batches else self.replicator
                blocks, seen = Blocks.of(weights, count, copied.data.n_subjects // size), replicator.real
                residuals = replicator.residuals(refitting.values)
                scores = refitting.scores(residuals, len(seen.exit))
                tallies = [(each.probe, each.tally(seen, blocks)) for each in statistics]
                tallies += Examined(copied, seen, residuals, blocks, bins, columns).tallies()
            found = {(probe.name, probe.group): (probe, tally) for probe, tally in tallies}
            plain = blocks._replace(weight=np.ones(len(seen.exit)))
            return found, scale * blocks.totals(scores), plain.totals(scores)

        try:
            outcomes = list(self._each(lambda i: self._run(refitting.values, copies, streams[i]), batches, _TESTING))
            *found, real = self._each(batch, batches + 1, _TESTING, alone=0)
        except FloatingPointError:
            raise ModelError(_EXTREME) from None

        def stacked(arrays: Sequence[Any]) -> Any:
            shape = (1 + batches * copies, count, -1 if arrays[0] is None or arrays[0].size else 0)
            return None if arrays[0] is None else np.concatenate(arrays).reshape(shape)

        tables, scores, plain = zip(real, *found, strict=True)
        keys = [key for key in tables[0] if all(key in table for table in tables)]
        tallies = [Tally(*map(stacked, zip(*(table[key][1] for table in tables), strict=True))) for key in keys]
        probes = [tables[0][key][0] for key in keys]
        return ScoredReplicates(probes, tallies, stacked(scores), None if study.weights is None else stacked(plain))
