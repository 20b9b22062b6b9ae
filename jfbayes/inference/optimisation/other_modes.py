"""The further modes and the funnels that a user's priors or terms can give a posterior. `modes` calls it.

A mixture or a heavy tail can make a mode of its own, which a scan along that coordinate finds. A nonlinear function of
several sites can make one anywhere, so descents also start from points across the sites' priors.
"""

from collections.abc import Iterator

import numpy as np
import numpyro.distributions as dist
from scipy.special import ndtri

from jfbayes import limits
from jfbayes.inference import priors
from jfbayes.inference.layout import Layout
from jfbayes.inference.optimisation import optimizer
from jfbayes.inference.optimisation.optimizer import Function, Mode
from jfbayes.inference.prior_draws import log_priors
from jfbayes.likelihood.parameters import REAL

_SCATTERED, _MOST_REFINED = (8, 32, 128), 16
_SHORT = 0.05  # A descent's first step, in standard errors.
_STEPS = 2.0 ** np.arange(1, 9)  # Along a scan, in standard errors.
_GRID = np.linspace(-8, 8, 4096)  # For a prior alone, in its own widths.
_SAME, _SETTLED, _HOPELESS = 0.25, 1e-3, 15.0  # Two squared distances in standard errors; a deficit in log density.


def _priors_by_coordinate(layout: Layout) -> list[dist.Distribution | None]:
    """None stands for one of our defaults."""
    typical = layout.program.code.typical.priors if layout.program else {}
    found = [typical[site.name] for site in layout.sites for _ in range(site.coordinates)]
    return found + [part.custom for part in layout.parts for _ in range(part.size)]


def has_mixture(layout: Layout) -> bool:
    mixtures = (dist.MixtureSameFamily, dist.MixtureGeneral)
    return any(isinstance(priors.unwrapped(prior), mixtures) for prior in _priors_by_coordinate(layout))


def may_have_several(layout: Layout) -> bool:
    """Whether a power of either sign, a user's function or a prior could give the posterior a second mode."""
    unusual = any(not (prior is None or priors.is_log_concave(prior)) for prior in _priors_by_coordinate(layout))
    return bool(unusual or layout.program or layout.signed.intersection(layout.names))


def is_settled(mode: Mode) -> bool:
    """Whether a search ended at a peak. In the neck of a funnel, the density rises without end."""
    if not np.isfinite(mode.hessian).all() or np.linalg.eigvalsh(mode.hessian)[0] < -1e-3:
        return False
    whitened = optimizer.inverse_root(mode.hessian, 1e-7).T @ mode.gradient
    return bool(whitened @ whitened < _SETTLED)


class Search:
    """`found` grows as it runs. `has_funnel` says whether a descent went down a neck."""

    def __init__(self, function: Function, layout: Layout, softplus: bool, found: list[Mode]) -> None:
        self._function, self._layout, self._softplus = function, layout, softplus
        self.found, self.has_funnel, self._refined = list(found), False, 0
        size, program = len(found[0].z), layout.program
        evidence = layout.site_size if program and program.outline.evidence else 0
        by_coordinate = enumerate(_priors_by_coordinate(layout)[:size])
        self._scanned = [i for i, p in by_coordinate if i < evidence or not (p is None or priors.is_log_concave(p))]
        self._widths = np.append(program.code.widths if program else [], np.ones(size - layout.site_size))

    def run(self) -> "Search":
        first = self.found[0]
        rng = np.random.default_rng(0)
        for starts in _SCATTERED:  # Where there was one more mode there may be many, as under a periodic function.
            known = len(self.found)
            for start in self._scattered(first, starts, rng):
                self._descend(start, first)
            if not known < len(self.found) <= limits.MODES:
                break
        for mode in self.found:  # Which goes on to those that are found on the way.
            if self._scanned and len(self.found) <= limits.MODES:
                for start in list(self._along_scans(mode)):
                    self._descend(start, mode)
        return self

    def _scattered(self, mode: Mode, starts: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """A Latin hypercube in opposite pairs, so that every site is tried near its prior's middle and in its tails."""
        count, pairs = self._layout.site_size, starts // 2
        sizes = rng.permuted(np.tile(ndtri(0.5 + (np.arange(pairs) + 0.5) / starts), (count, 1)), axis=1)
        for point in (sizes * rng.choice([-1, 1], sizes.shape)).T if count else ():
            for sign in (1, -1):
                yield np.append(sign * point * np.minimum(self._widths[:count], 3.0), mode.z[count:])

    def _turns_of_prior(self, mode: Mode, coordinate: int) -> np.ndarray:
        """Where the prior alone has a peak or a valley along one coordinate, however narrow."""
        z = np.zeros((len(_GRID), self._layout.size))
        z[:, : len(mode.z)], z[:, coordinate] = mode.z, (grid := _GRID * min(self._widths[coordinate], 3.0))
        with np.errstate(all="ignore"):
            values, log_jacobian = self._layout.forward(z, self._softplus)
            rises = np.diff(sum(map(np.asarray, log_priors(self._layout, values).values())) + log_jacobian)
        return grid[1:-1][rises[1:] * rises[:-1] < 0][: 4 * limits.MODES]

    def _along_scans(self, mode: Mode) -> Iterator[np.ndarray]:
        """The other coordinates follow a scanned one as they do near the mode."""
        root = optimizer.inverse_root(mode.hessian, 0.1)
        for i in self._scanned:
            direction, error = root @ root[i] / (root[i] @ root[i]), np.linalg.norm(root[i])
            steps = error * _STEPS[error * _STEPS < 50 * self._widths[i]]
            moves = np.unique([*-steps, 0.0, *steps, *self._turns_of_prior(mode, i) - mode.z[i]])
            potentials, gradients = zip(*(self._function(mode.z + move * direction) for move in moves), strict=True)
            heights, slopes = np.array(potentials), np.array(gradients) @ direction
            walled = np.pad(heights, 1, constant_values=-np.inf)
            low = (heights < walled[:-2]) & (heights < walled[2:])
            turns = np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] > 0) & (moves[:-1] * moves[1:] > 0))
            low[turns + (heights[turns + 1] < heights[turns])] = True
            yield from (mode.z + move * direction for move in moves[low & (moves != 0)])

    def _is_known(self, z: np.ndarray) -> bool:
        return any(abs((z - mode.z) @ mode.hessian @ (z - mode.z)) < _SAME for mode in self.found)

    def _descend(self, start: np.ndarray, near: Mode) -> None:
        """The first steps are short, so that a narrow mode is not leapt over."""
        if self._refined == _MOST_REFINED:
            return
        root = optimizer.inverse_root(near.hessian, 0.1) * _SHORT

        def whitened(y: np.ndarray) -> tuple[float, np.ndarray]:
            potential, gradient = self._function(start + root @ y)
            return potential / _SHORT, root.T @ gradient / _SHORT

        y = optimizer.quasi_newton(whitened, 0 * start, 1.0, lambda y: self._is_known(start + root @ y))
        if y is None or self._is_known(z := start + root @ y):
            return
        if self._function(z)[0] > min(mode.potential for mode in self.found) + _HOPELESS + len(z):
            return
        self._refined += 1
        if not is_settled(mode := optimizer.newton(self._function, z)):
            self.has_funnel |= mode.potential < near.potential
        elif not self._is_known(mode.z):
            self.found.append(mode)


def with_scales_held(function: Function, layout: Layout, size: int, subjects: int) -> Mode:
    """What stands for the mode of a funnel, which has none: the mode with each bounded site at its prior's median."""
    free = np.ones(size, bool)
    free[: layout.site_size] = layout.supports()[: layout.site_size] == REAL

    def held(z: np.ndarray) -> tuple[float, np.ndarray]:
        potential, gradient = function(z * free)
        return potential + 2 * z[~free] @ z[~free], np.where(free, gradient, 4 * z)

    return optimizer.minimize(held, np.zeros(size), subjects)
