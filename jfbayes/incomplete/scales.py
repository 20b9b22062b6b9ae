"""The scale on which a continuous covariate is normal, and its choice from the values that were seen."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import orth
from scipy.special import boxcox, inv_boxcox, log_ndtr

from jfbayes.data.records import evenly_spaced

NORMAL, LOG, BOX_COX = "normal", "log-normal", "normal after a Box-Cox transformation"
ROOT, LOG1P = "normal in its cube root", "normal in log(1 + x)"  # Only in fits that earlier versions saved.
_CLEARLY = 5.0  # The gain in log-likelihood for which a covariate is transformed.
_POWERS, _SHIFTS = (0.0, 0.125, 0.25, 1 / 3, 0.5, 0.75, 1.0), np.geomspace(1e-4, 10, 21)
_HEAP, _LEAST_HEAP = 0.05, 5  # The share and the number of subjects at an extreme that make it a floor or a ceiling.
_MOST_ROWS = 2000  # Evenly spaced quantiles, which are enough to choose a power.
_EM_STEPS = 100


class Fixed(NamedTuple):
    """A scale with nothing to estimate."""

    forward: Callable[[np.ndarray], np.ndarray]
    back: Callable[[np.ndarray], np.ndarray]
    log_slope: Callable[[np.ndarray], np.ndarray]  # Of `forward`, from its result.
    least: float
    term: str


def _cube(numbers: np.ndarray) -> np.ndarray:
    return numbers**3


def _log_slope_of_root(numbers: np.ndarray) -> np.ndarray:
    return -np.log(3 * numbers**2)


FIXED = {
    NORMAL: Fixed(np.positive, np.positive, np.zeros_like, -np.inf, "{}"),
    LOG: Fixed(np.log, np.exp, np.negative, 0.0, "log({})"),
    ROOT: Fixed(np.cbrt, _cube, _log_slope_of_root, 0.0, "I({} ** (1 / 3))"),
    LOG1P: Fixed(np.log1p, np.expm1, np.negative, -1.0, "log1p({})"),
}


class Bound(NamedTuple):
    """A floor or a ceiling, at which a covariate is censored as in a tobit model."""

    value: float
    threshold: float  # Halfway to the next value seen. Anything beyond it is recorded as `value`.
    heaped: bool  # Whether many subjects have it, as with the zeros of pack-years.

    @classmethod
    def both(cls, values: np.ndarray) -> tuple[Self, Self]:
        distinct, counts = np.unique(values, return_counts=True)
        heaped = counts >= max(_HEAP * len(values), _LEAST_HEAP)
        low, high = (
            cls(float(distinct[end]), float(distinct[[end, inner]].mean()), bool(heaped[end]))
            for end, inner in ((0, 1), (-1, -2))
        )
        return low, high


class BoxCox(NamedTuple):
    """Box and Cox's shifted power, which is the same whatever the column's unit and zero.

    The end with the short tail is censored, so a new subject may lie beyond it. The other end is only if it is heaped.
    """

    power: float
    zero: float  # Just past the end with the short tail.
    unit: float  # Negative if the skew is to the left.
    floor: Bound | None
    ceiling: Bound | None

    @property
    def least(self) -> float:
        return -np.inf

    @property
    def term(self) -> str:
        return "{}"

    @classmethod
    def of_saved(cls, saved: dict) -> Self:
        floor, ceiling = (saved[end] and Bound(**saved[end]) for end in ("floor", "ceiling"))
        return cls(saved["power"], saved["zero"], saved["unit"], floor, ceiling)

    def saved(self) -> dict:
        return self._asdict() | {end: bound and bound._asdict() for end, bound in self._ends.items()}

    @property
    def _ends(self) -> dict[str, Bound | None]:
        return {"floor": self.floor, "ceiling": self.ceiling}

    @property
    def _thresholds(self) -> np.ndarray:
        return np.array(
            [self.floor.threshold if self.floor else -np.inf, self.ceiling.threshold if self.ceiling else np.inf]
        )

    def forward(self, values: np.ndarray) -> np.ndarray:
        distances = (np.clip(values, *self._thresholds) - self.zero) / self.unit
        return np.sign(self.unit) * boxcox(distances, self.power)

    def back(self, numbers: np.ndarray) -> np.ndarray:
        low, high = self.forward(self._thresholds)
        values = self.zero + self.unit * inv_boxcox(np.sign(self.unit) * np.clip(numbers, low, high), self.power)
        values = np.where(numbers <= low, self.floor.value, values) if self.floor else values
        return np.where(numbers >= high, self.ceiling.value, values) if self.ceiling else values

    def censored(self, numbers: np.ndarray) -> np.ndarray:
        """1 for a value seen at the floor, -1 for one at the ceiling, and else 0. An imputed one goes past them."""
        low, high = self.forward(self._thresholds)
        return 1.0 * (numbers == low) - (numbers == high)

    def log_slope(self, numbers: np.ndarray) -> np.ndarray:
        distances = inv_boxcox(np.sign(self.unit) * numbers, self.power)
        return np.where(self.censored(numbers), 0.0, (self.power - 1) * np.log(distances) - np.log(abs(self.unit)))

    @property
    def heaps(self) -> list[float]:
        return [bound.threshold for bound in self._ends.values() if bound and bound.heaped]


class Tobit(NamedTuple):
    coefficients: np.ndarray
    sd: np.ndarray
    log_likelihood: np.ndarray  # But for a constant.


def tobit(x: np.ndarray, y: np.ndarray, censored: np.ndarray) -> Tobit:
    """A censored normal regression of each column of `y`, by EM. `censored` is 1 from below, and -1 from above."""
    basis, rows, filled = orth(x / np.linalg.norm(x, axis=0).clip(1e-300)), censored != 0, y.copy()
    side, hidden, least = censored[rows, None], 0.0, 1e-6 * y.std(axis=0) + 1e-300
    for _ in range(_EM_STEPS if rows.sum() > 2 else 5):
        mean = basis @ (basis.T @ filled)
        sd = np.maximum(np.sqrt((((filled - mean) ** 2).sum(axis=0) + hidden) / len(y)), least)
        score = side * (y[rows] - mean[rows]) / sd
        ratio = np.exp(-(score**2 + np.log(2 * np.pi)) / 2 - (beyond := log_ndtr(score)))
        filled[rows] = mean[rows] - side * sd * ratio
        hidden = (sd**2 * (1 - ratio * (score + ratio)).clip(0, 1)).sum(axis=0)
    exact = -(((y - mean)[~rows] / sd) ** 2 / 2 + np.log(sd)).sum(axis=0)
    return Tobit(np.linalg.lstsq(x, mean)[0], sd, exact + beyond.sum(axis=0))


def chosen(seen: np.ndarray, positive: bool, x: np.ndarray, rows: np.ndarray) -> Fixed | BoxCox:
    """The scale that maximises the likelihood of some `rows` of the values seen, given their predictors `x`.

    A `positive` column is under a log, a root or a division. Both extremes count as censored for every candidate,
    which keeps the likelihoods comparable and bounded.
    """
    floor, ceiling = Bound.both(seen)
    order = np.flatnonzero(rows)[np.argsort(seen[rows], kind="stable")][evenly_spaced(rows.sum(), _MOST_ROWS)]
    censored = 1.0 * (seen[order] == floor.value) - (seen[order] == ceiling.value)
    values = seen[order].clip(floor.threshold, ceiling.threshold)
    sides = [(floor, floor, ceiling if ceiling.heaped else None), (ceiling, floor if floor.heaped else None, ceiling)]
    candidates: list[Fixed | BoxCox] = []
    if not (floor.heaped or ceiling.heaped or (positive and floor.value <= 0)):
        candidates.append(FIXED[LOG if positive else NORMAL])
    for (short, *bounds), power, shift in product(sides, _POWERS, _SHIFTS):
        unit = float(seen.mean() - short.value)
        candidates.append(BoxCox(power, float(short.value - shift * unit), unit, *bounds))
    numbers = [scale.forward(values) for scale in candidates]
    slopes = [scale.log_slope(y[censored == 0]).sum() for scale, y in zip(candidates, numbers, strict=True)]
    support = tobit(x[order], np.transpose(numbers), censored).log_likelihood + slopes
    support[0] += _CLEARLY if isinstance(candidates[0], Fixed) else 0.0
    return candidates[np.argmax(support > support.max() - 1e-6)]  # Rounding must not settle a tie.
