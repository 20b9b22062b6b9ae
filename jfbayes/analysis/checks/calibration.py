"""Tail probabilities that allow for the fitting, and one chance of a false alarm for all of them.

`predictive` calls it. Subjects are independent, so taking each block of them from any of a few replicates makes one
more replicate.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.special import ndtri
from scipy.stats import rankdata

from jfbayes.analysis.checks.omitted import BETWEEN_GROUPS, GROUPINGS, SLOPES
from jfbayes.analysis.checks.tallies import Probe, Tally

MIXTURES, _FOR_BANDS = 4000, 1000
_MOST_WAYS, _BINS_AT_ONCE = 400, 16
_INFORMED = 0.1  # The data's least share of the precision, in a direction that a refit would follow.
_DEGREE = 7
_ABSORBED = 1e-3  # A pattern of which the fit leaves less variance than this is not examined.
_SKEW = 0.5  # The most that is taken out.
_LARGEST = 1.25  # The most that one block adds to a z-score.
# Each question's part of the false alarms. It is fixed, so that many covariates do not blunt the other tests.
SHARES = {"baselines": 1.0, "groups": 2.5, "links": 4.0, "shapes": 2.75, "association": 1.25, "gaps": 1.5}
SHARES |= {"frailty": 1.5, "cure": 1.1, "curves": 0.5, "counts": 0.4, "entry": 0.5}
SHARES |= {"interactions": 1.0, "columns": 1.0, GROUPINGS: 0.75, "dispersion": 0.5, SLOPES: 0.5, "curved columns": 0.25}
_RIGID = 4.0  # What a baseline's part gains, as a multiple, if it can follow no trend at all.
_ONE_SIDED = ("frailty", "cure")  # A variance or a fraction cannot be under 0.


class Test(NamedTuple):
    """The real study comes first in `distances` and in `residuals`, and its replicates follow."""

    distances: np.ndarray | None  # None if the fit leaves nothing to examine.
    residuals: Callable[[], np.ndarray]  # Observed less expected, in each bin. Few tests are asked for theirs.
    suspicion: float = 1.0  # A factor on its part of the false alarms.
    score: np.ndarray | None = None  # If one number was tested: that, in standard errors and with its sign.


class _Mixtures:
    """Sums over the blocks, each taken at random from one of the copies.

    Where copies are few, every way of taking a run of blocks is summed first, and a mixture picks one a run.
    """

    def __init__(self, copies: int, blocks: int, factor: float, rng: np.random.Generator) -> None:
        self._run = max(int(np.log(_MOST_WAYS) / np.log(copies)), 1)
        runs, ways = -(-blocks // self._run), copies**self._run
        chosen = rng.integers(ways, size=(MIXTURES, runs), dtype=np.int32) + ways * np.arange(runs, dtype=np.int32)
        starts = runs * np.arange(MIXTURES + 1, dtype=np.int32)
        self._all = scipy.sparse.csr_array(
            (np.full(chosen.size, factor), chosen.ravel(), starts), (MIXTURES, runs * ways)
        )
        self._for_bands = self._all[:_FOR_BANDS]

    def of(self, sums: np.ndarray, *, for_bands: bool = False) -> np.ndarray:
        """From (copies, blocks, bins) to (mixtures, bins)."""
        if (bins := sums.shape[2]) > _BINS_AT_ONCE:
            parts = np.array_split(sums, -(-bins // _BINS_AT_ONCE), axis=2)
            return np.hstack([self.of(part, for_bands=for_bands) for part in parts])
        padded = np.pad(sums, ((0, 0), (0, -sums.shape[1] % self._run), (0, 0)))
        ways, *others = np.split(padded.swapaxes(0, 1), self._run)
        for other in others:
            ways = (ways[:, :, None] + other[:, None]).reshape(len(ways), ways.shape[1] * len(sums), sums.shape[2])
        return (self._for_bands if for_bands else self._all) @ _flat(ways)


class Pool:
    """Arrays lead with the real study and then its replicates, and have a row for each block of subjects."""

    def __init__(self, scores: np.ndarray, unweighted: np.ndarray | None, rng: np.random.Generator) -> None:
        copies, blocks = len(scores) - 1, scores.shape[1]
        self._weighted, freedom = unweighted is not None, blocks * (copies - 1)
        self._scores = scores = _centred(scores)
        # Under weights a refit solves the weighted scores, but the sums still drift along the plain ones.
        plain, weighted = (
            _flat(array[1:]) for array in (scores if unweighted is None else _centred(unweighted), scores)
        )
        information = plain.T @ weighted
        shares, directions = np.linalg.eigh((information + information.T) / (2 * (copies - 1)))
        directions = directions[:, shares > _INFORMED][:, -(freedom // 2) :]
        self._slopes = directions @ np.linalg.solve(directions.T @ information @ directions, (plain @ directions).T)
        # The real study is set against the replicates' mean, whose own error counts too.
        self._variance = (copies + 1) / copies * blocks / (freedom - directions.shape[1])
        self._mixtures = _Mixtures(copies, blocks, np.sqrt(self._variance * copies), rng)

    def test(self, probe: Probe, tally: Tally) -> Test:
        observed, exposure = tally
        if exposure is not None:
            observed = observed - exposure * observed[1:].sum(axis=(0, 1)) / (exposure[1:].sum(axis=(0, 1)) + 1e-300)
        raw = _centred(observed)
        left = raw - self._scores @ (self._slopes @ _flat(raw[1:]))
        residuals = cache(lambda: np.vstack([left[0].sum(axis=0), self._mixtures.of(left[1:], for_bands=True)]))
        if probe.kind in BETWEEN_GROUPS:  # The score for their variance is the sum of their squared residuals.
            mixed = np.vstack([left[0].sum(axis=0), self._mixtures.of(left[1:])])
            return Test((mixed**2).sum(axis=1) if left[1:].any() else None, residuals)
        before, after = (self._variance * _flat(array[1:]).T @ _flat(array[1:]) for array in (raw, left))
        patterns, sizes = _patterns(before, after, probe)
        if not before.any() and (np.abs(raw[0]) > 1e-9).any(axis=1).sum() > 2:  # No replicate has what these blocks do.
            return Test(np.eye(1, MIXTURES + 1)[0], residuals)
        if not len(sizes):
            return Test(None, residuals)
        parts = _centred(np.clip(left @ patterns, -_LARGEST, _LARGEST))
        real = parts[0].sum(axis=0)
        if self._weighted:  # Weights may follow the outcomes, and a replicate's then do not.
            real /= np.maximum(parts[0].std(axis=0) * np.sqrt(len(parts[0])), 1.0)
        z = np.vstack([real, self._mixtures.of(parts[1:])])
        z = _unskewed(z)
        score = z[:, 0] * np.sign(patterns.item()) if patterns.size == 1 else None
        if probe.kind in _ONE_SIDED:
            return Test((z * np.abs(z) * np.sign(patterns))[:, 0], residuals, score=score)
        log_odds = np.log(0.1 * (sizes / sizes.max()) ** 2)  # Of a misfit of each shape, before the data.
        suspicion = 1 + _RIGID * min(sizes.max(), 1.0) * (probe.kind == "baselines")
        return Test(_softplus(z**2 / 2 + log_odds) @ np.ones(len(sizes)), residuals, suspicion, score)


def _centred(sums: np.ndarray) -> np.ndarray:
    return sums - sums[1:].mean(axis=0)


def _softplus(x: np.ndarray) -> np.ndarray:
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))  # Unlike logaddexp, these are vectorised.


def _flat(sums: np.ndarray) -> np.ndarray:
    return sums.reshape(sums.shape[0] * sums.shape[1], sums.shape[2])


def _unskewed(z: np.ndarray) -> np.ndarray:
    """By Wilson and Hilferty's cube root, or nearly all the false alarms would be spent on the longer tail."""
    z = z / np.maximum(z[1:].std(axis=0), 1e-9)
    skew = np.clip((z[1:] ** 2 * z[1:]).mean(axis=0), -_SKEW, _SKEW) + 1e-6
    return 6 / skew * (np.cbrt(1 + skew * z / 2) - 1) + skew / 6


def _patterns(before: np.ndarray, after: np.ndarray, probe: Probe) -> tuple[np.ndarray, np.ndarray]:
    """Uncorrelated weights on the bins that give z-scores, and the variance of a misfit of each shape.

    They start as polynomials, the low degrees counting most, and end as what the fit leaves of those.
    """
    variances = np.diag(before)
    used = variances > 1e-12 * variances.max()
    if not used.any():
        return np.zeros((len(used), 0)), np.zeros(0)
    sd, degrees = np.sqrt(variances[used]), np.arange(min(used.sum(), _DEGREE + 1))
    places = ndtri((np.cumsum(sd**2) - sd**2 / 2) / (sd**2).sum())
    shapes, powers = np.zeros((len(used), len(degrees))), places[:, None] ** degrees
    if probe.kind in ("baselines", "gaps") and len(probe.edges) > 1 and probe.edges[0] > 0:
        # A rate is likelier to follow a power of time than a line.
        ends = np.concatenate([[0.0], probe.edges, [2 * probe.edges[-1] - probe.edges[-2]]])
        powers = np.insert(powers, 1, np.log(ends[1:] + ends[:-1])[used], axis=1)[:, :-1]
    shapes[used] = np.linalg.qr(powers * sd[:, None])[0] / sd[:, None] / np.maximum(degrees, 1)
    shapes = shapes[:, (not probe.level) :]
    sizes, turned = np.linalg.eigh(shapes.T @ after @ shapes)
    shapes = shapes @ turned
    kept = sizes > _ABSORBED * np.maximum(np.diag(shapes.T @ before @ shapes), variances @ shapes**2)
    kept &= sizes > 0.01 * sizes[kept].max(initial=0.0)
    return shapes[:, kept] / np.sqrt(sizes[kept]), sizes[kept]


def plain_test(observed: np.ndarray, replicated: np.ndarray) -> Test:
    """Where nothing was fitted: a curve's mean squared z-score, among the replicates' curves."""
    everything = np.vstack([observed, replicated])
    known = ~np.isnan(everything)
    weight = np.maximum(known.sum(axis=0), 1)
    gap = np.where(known, everything - np.where(known, everything, 0.0).sum(axis=0) / weight, 0.0)
    variance = (gap**2).sum(axis=0) / weight + 1e-24
    score = gap[:, 0] / np.sqrt(variance[0]) if gap.shape[1] == 1 else None
    return Test((gap**2 / variance).mean(axis=1), lambda: gap, score=score)


def tail_probabilities(probes: Sequence[Probe], tests: Sequence[Test]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's own; the chance that any row is as extreme; and how extreme it is."""
    distances = np.array([test.distances for test in tests])
    count = distances.shape[1]
    p_values = rankdata(-distances, "max", axis=1) / count
    # Ranks cannot tell the most extreme apart, so there the tail is continued as an exponential.
    top = max(count // 100, 4)
    start, half = np.sort(distances, axis=1)[:, [[-top], [-top // 2]]].swapaxes(0, 1)
    beyond = np.log(count / top) + np.log(2) * (distances - start) / np.maximum(half - start, 1e-9)
    rows = Counter(probe.kind for probe in probes)
    shares = np.array([SHARES.get(probe.kind, 1.0) / rows[probe.kind] for probe in probes])
    shares *= [test.suspicion for test in tests]
    surprise = np.where((distances > start) & (half > start), beyond, -np.log(p_values)) + np.log(shares)[:, None]
    overall = (surprise.max(axis=0) >= surprise[:, :1]).mean(axis=1)
    return p_values[:, 0], np.maximum(overall, p_values[:, 0]), surprise[:, 0]


def simultaneous_band(residuals: np.ndarray, level: float) -> np.ndarray:
    """Half the width within which that share of the replicates stay everywhere."""
    sd = residuals[1:].std(axis=0)
    sd = np.hypot(sd, 0.2 * sd.max()) + 1e-300  # Where hardly anything is expected, one event is many sds.
    return sd * np.quantile(np.abs(residuals[1:] / sd).max(axis=1), level)
