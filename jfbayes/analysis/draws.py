"""Parameter draws, and intervals for any function of them.

Every fit, posterior or estimate, hands its `Draws` to the rest of this layer.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jfbayes import limits
from jfbayes.errors import ModelError, as_quiet, require_count, warn
from jfbayes.inference.compiling import cores
from jfbayes.inference.problem import SOURCE
from jfbayes.inference.progress import if_slow
from jfbayes.interface.curves import Batch, Curves
from jfbayes.likelihood.arrays import Quantity, Values
from jfbayes.randomness import generator, normal_points
from jfbayes.threads import one_blas_thread

_UNSEEN_POINTS, _BLOCKS = 64, 20
_WORK_AT_ONCE, _DRAWS_AT_ONCE = 5e6, 250
_MOST_THREADS = 4  # More would only queue for Python's lock.
_WORK_AN_INTEGRAL = 50
_AFFORDABLE_ONCE = 2e8
_FOR_A_MEAN, _BALANCED, _MOST_BALANCED = 100, (20, 40), 200


class Prediction(NamedTuple):
    """A quantity that is made for a batch of draws at a time."""

    curves: Curves
    work: float  # These four as for a `Predictor`.
    error: float = 0.0
    overhead: float = 0.0
    small_error: float = 0.0

    @property
    def cost(self) -> float:
        return (self.work + self.overhead) / _WORK_AN_INTEGRAL


def require_probability(argument: str, value: Any, example: float) -> None:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < 1:
        raise ModelError(f"{argument} must lie between 0 and 1, such as {example}, not {value!r}.")


def finite_numbers(given: Any, wanted: str) -> np.ndarray:
    """One number or several, as a vector. `wanted` says what they must be, for the refusal."""
    try:
        vector = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        vector = np.array([np.nan])
    if vector.ndim != 1 or not len(vector) or not np.isfinite(vector).all():
        raise ModelError(f"{wanted}, not {given!r}.")
    return vector


def tails(level: float) -> tuple[float, float]:
    require_probability("level", level, 0.95)
    return (1 - level) / 2, (1 + level) / 2


def require_cells(count: int, what: str, remedy: str) -> None:
    if count > limits.CELLS_ON_REQUEST:
        raise ModelError(
            f"{what} would hold {count:,} numbers, over the limit of {limits.CELLS_ON_REQUEST:,}. {remedy}"
        )


def probability_below(results: Iterable[np.ndarray], threshold: Any) -> np.ndarray:
    """The share of the draws under a threshold, kept from 0 and 1 by what that many draws cannot tell.

    It is NaN where some draw is, and where the model fixes the value at the threshold itself.
    """
    count, below, unknown, fixed = 0, np.zeros(()), np.array(False), np.array(True)
    for batch in [results] if isinstance(results, np.ndarray) else (result[None] for result in results):
        count, below = count + len(batch), below + (batch < threshold).sum(axis=0)
        unknown = unknown | np.isnan(batch).any(axis=0)
        for end in (batch.min(axis=0), batch.max(axis=0)):
            fixed = fixed & np.isclose(end, threshold, 1e-9, 1e-12)
    return np.where(unknown | fixed, np.nan, np.clip(below / count, 1 / (count + 1), count / (count + 1)))


def _whitened(table: np.ndarray) -> np.ndarray:
    """Uncorrelated columns of variance 1, for all that varies. There are none if a draw is not finite."""
    centred = (table - table.mean(axis=0))[:, np.isfinite(table).all() & (np.ptp(table, axis=0) > 0)]
    scores, sizes, _ = np.linalg.svd(centred / centred.std(axis=0), full_matrices=False)
    return scores[:, sizes > 1e-6] * np.sqrt(len(table))


def _balanced(scores: np.ndarray, count: int) -> np.ndarray:
    """One row from each of so many runs, each exchanged in turn for the one that brings their sum nearest to 0."""
    runs = np.array_split(np.arange(len(scores)), count)
    chosen = np.array([run[0] for run in runs])
    for place, run in [*enumerate(runs)] * 3:
        others = scores[chosen].sum(axis=0) - scores[chosen[place]]
        chosen[place] = run[((others + scores[run]) ** 2).sum(axis=1).argmin()]
    return chosen


@dataclass(frozen=True)
class Draws:
    study: Any
    stack: dict[str, np.ndarray]  # The first axis is the draw.
    point: Values | None = None  # An estimate, which then stands in place of the mean over draws.
    unseen: tuple[str, ...] = ()
    chains: int = 1  # They are of one length, and follow one another in the stack.

    @classmethod
    def of(cls, study: Any, stack: dict[str, np.ndarray], point: Values | None = None, chains: int = 1) -> "Draws":
        """From all of a fit's draws. Those of completed data sets come in equal runs, and each notes its own."""
        draws = cls(study, stack, point, chains=chains)
        if count := len(study.completed):
            return replace(draws, stack=stack | {SOURCE: np.repeat(np.eye(count), len(draws) // count, axis=0)})
        return draws

    def __len__(self) -> int:
        return len(next(iter(self.stack.values())))

    def __iter__(self) -> Iterator[Values]:
        return ({name: array[i] for name, array in self.stack.items()} for i in range(len(self)))

    def thinned(self, wanted: int | None, cost: float = 1.0, usual: tuple[int, int] = (200, 1000)) -> "Draws":
        """Evenly spaced draws. By default, the top of the `usual` range, or fewer if each costs many integrals."""
        if wanted is None:
            wanted = int(np.clip(2e7 / max(cost, 1.0), *usual))
        require_count("draws", wanted, 2, limits.DRAWS)
        chosen = np.linspace(0, len(self) - 1, min(wanted, len(self))).astype(int)
        return replace(self, stack={name: array[chosen] for name, array in self.stack.items()}, chains=1)

    def for_a_mean(self, work: float) -> "Draws":
        """A few draws whose mean is the posterior's, so that a smooth function's mean over them is nearly right too.

        If the `work` on each is light, or the parameters are too many for that, they are evenly spaced, and more.
        """
        size = sum(array[0].size for array in self.stack.values())
        costly = len(self) > _FOR_A_MEAN and work * _FOR_A_MEAN > _AFFORDABLE_ONCE / 2
        if costly and size <= _MOST_BALANCED and (scores := _whitened(self.table())).size:
            for count in _BALANCED:
                if np.mean(scores[chosen := _balanced(scores, count)].mean(axis=0) ** 2) < 1 / _FOR_A_MEAN:
                    return replace(self, stack={name: array[chosen] for name, array in self.stack.items()}, chains=1)
        return self.thinned(_FOR_A_MEAN)

    def table(self) -> np.ndarray:
        return np.column_stack([array.reshape(len(self), -1) for array in self.stack.values()])

    def at(self, places: np.ndarray) -> "Draws":
        """The draws at these shares of the way through."""
        chosen = (places * len(self)).astype(int)
        return Draws(self.study, {name: array[chosen] for name, array in self.stack.items()})

    def with_unseen(self, names: tuple[str, ...]) -> "Draws":
        """With standard normals for effects that the data cannot inform, such as a new centre's."""
        if not names:
            return self
        return Draws(
            self.study,
            self.stack | dict(zip(names, normal_points(len(self), len(names)).T, strict=True)),
            self.point,
            names,
        )

    def filled(self, seed: int | None = 0) -> "Draws":
        """The same draws, of the study with its missing values filled in once at random."""
        last = {name: array[-1] for name, array in self.stack.items()}
        with np.errstate(all="ignore"):
            return replace(self, study=self.study.filled(self.point or last, generator(seed, "blanks")))

    def in_blocks(self, rng: np.random.Generator, *, several: bool = False) -> Iterator["Draws"]:
        """The draws in order, in blocks that each have the study's missing values filled in afresh.

        With none to fill in there is one block, unless `several` are wanted.
        """
        if not (several or self.study.imputed or self.study.completed):
            yield self
            return
        sources = self.stack[SOURCE].argmax(axis=1) if self.study.completed else np.zeros(len(self), int)
        for run in np.split(np.arange(len(self)), np.flatnonzero(np.diff(sources)) + 1):
            for places in np.array_split(run, min(len(run), -(-_BLOCKS * len(run) // len(self)))):
                stack = {name: array[places] for name, array in self.stack.items()}
                with np.errstate(all="ignore"):
                    study = self.study.filled({name: array[len(array) // 2] for name, array in stack.items()}, rng)
                yield Draws(study, stack)

    def typical(self) -> Values:
        return self.point or {name: np.median(array, axis=0) for name, array in self.stack.items()}

    def _results(self, quantity: Quantity | Prediction) -> Iterator[np.ndarray]:
        """One for each draw."""
        if not isinstance(quantity, Prediction):
            yield from map(quantity, self)
            return
        # Work on many states takes little memory, and a small batch would leave the engine's blocks mostly empty.
        room = _WORK_AT_ONCE * (8 if self.study.terms.graph and not self.study.markers else 1)
        size = int(np.clip(room / max(quantity.work, 1.0), 1, _DRAWS_AT_ONCE))

        def made(first: int) -> np.ndarray:
            batch = Batch({name: array[first : first + size] for name, array in self.stack.items()})
            with np.errstate(all="ignore"), one_blas_thread():  # Each thread has its own error state.
                return np.moveaxis(quantity.curves(batch), -3, 0)

        firsts, workers = range(0, len(self), size), min(cores(), _MOST_THREADS)
        yield from made(0)  # Alone, since it may compile.
        with ThreadPoolExecutor(workers) as pool:  # A few at a time, so that Ctrl-C has little to wait for.
            waiting = deque[Future]()
            for first in firsts[1:]:
                waiting.append(pool.submit(as_quiet(made), first))
                if len(waiting) > workers:
                    yield from waiting.popleft().result()
            for future in waiting:
                yield from future.result()

    def evaluate(self, quantity: Quantity | Prediction) -> np.ndarray:
        with np.errstate(all="ignore"):
            for i, result in enumerate(if_slow(self._results(quantity), "Predicting", len(self))):
                if not i:
                    require_cells(result.size * len(self), "This prediction", "Ask for fewer rows, times or draws.")
                    results = np.empty((len(self), *result.shape))
                results[i] = result
        return results

    def mean(self, quantity: Quantity | Prediction) -> np.ndarray:
        """At the estimate, or averaged without holding the draws."""
        if self.point is not None:
            count = _UNSEEN_POINTS if self.unseen else 1
            repeated = {name: np.repeat([value], count, axis=0) for name, value in self.point.items()}
            return Draws(self.study, repeated).with_unseen(self.unseen).mean(quantity)
        with np.errstate(all="ignore"):
            return sum(self._results(quantity)) / len(self)  # type: ignore[return-value]

    def probability_below(self, quantity: Quantity | Prediction, threshold: Any) -> np.ndarray:
        """The share of the draws in which the quantity is under the threshold, found without holding them."""
        with np.errstate(all="ignore"):
            return probability_below(if_slow(self._results(quantity), "Predicting", len(self)), threshold)

    def summarise(
        self,
        quantity: Quantity | Prediction,
        level: float,
        full: Prediction | None = None,
        threshold: Any = None,
        ratios: Any = False,
    ) -> dict[str, np.ndarray]:
        """If the quantity stands in for a `full` one, an estimate comes from that, unless it would take long.

        `ratios` marks the values that are such. Over new groups with slopes they take the median, since a few extreme
        groups would rule their mean.
        """
        probabilities, results = tails(level), self.evaluate(quantity)
        quantity = quantity if full is None or full.work > _AFFORDABLE_ONCE else full
        undefined = np.isnan(results).any(axis=0)
        if undefined.any():
            warn(f"{undefined.sum():,} of the values are undefined for some draws (such as a ratio 0/0), and are NaN.")
        with np.errstate(all="ignore"):
            finite = np.isfinite(results).all()
            estimate = results.mean(axis=0) if self.point is None else self.mean(quantity)
            if np.any(ratios) and self.unseen and any(each.slope for each in self.study.terms.centres()):
                estimate = np.where(ratios, np.exp(np.median(np.log(results), axis=0)), estimate)
            method: Any = "linear" if finite else "nearest"
            below = None if threshold is None else probability_below(results, threshold)
            lower, upper = np.quantile(results, probabilities, axis=0, method=method, overwrite_input=True)
        found = {"estimate": estimate, "lower": lower, "upper": upper}
        return found if below is None else found | {"threshold": np.full(below.shape, threshold), "p_below": below}


def chunks(data: Any, draws: int) -> Iterator[Any]:
    """The subjects in groups small enough to hold a number for every draw."""
    size = max(1, limits.CELLS_BY_DEFAULT // 4 // draws)
    if data.n_subjects <= size:
        yield data
        return
    for start in range(0, data.n_subjects, size):
        yield data.subset(np.arange(start, min(start + size, data.n_subjects)))
