"""The robust meta-analytic predictive prior that `jf.borrow` returns. See "The prior" in docs/borrowing.md."""

from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from scipy.linalg import eigh_tridiagonal
from scipy.optimize import brentq
from scipy.special import ndtr, softmax
from scipy.stats import norm

import jfbayes.likelihood  # noqa: F401  It switches JAX to 64-bit floats.
from jfbayes import display
from jfbayes.errors import ModelError
from jfbayes.forks import claim_compiler

UNIT_SD = 2.0  # Of a log ratio that is estimated from one event, in a trial of two equal arms.
_COMPONENTS = 10  # That stand for a prior on the heterogeneity.


class NormalMixture(NamedTuple):
    """A mixture of normals in NumPy. The components are on the last axis."""

    weights: np.ndarray
    means: np.ndarray
    sds: np.ndarray

    def shares(self, x: Any) -> np.ndarray:
        """Each component's probability, given a value."""
        return softmax(np.log(self.weights) + norm.logpdf(np.asarray(x)[..., None], self.means, self.sds), axis=-1)

    def derivatives(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """The first two of the log density."""
        shares, slopes = self.shares(x), (self.means - np.asarray(x)[..., None]) / self.sds**2
        first = (shares * slopes).sum(axis=-1)
        return first, (shares * (slopes**2 - self.sds**-2.0)).sum(axis=-1) - first**2

    def updated(self, estimate: Any, se: Any) -> "NormalMixture":
        """The posterior, given a normal estimate with this standard error."""
        estimate, variance = np.asarray(estimate)[..., None], np.asarray(se)[..., None] ** 2
        total = self.sds**2 + variance
        weights = softmax(np.log(self.weights) + norm.logpdf(estimate, self.means, np.sqrt(total)), axis=-1)
        means = self.means + (estimate - self.means) * self.sds**2 / total
        return NormalMixture(weights, means, self.sds * np.sqrt(variance / total))

    def cdf(self, x: float) -> np.ndarray:
        return (self.weights * ndtr((x - self.means) / self.sds)).sum(axis=-1)

    def quantile(self, share: float) -> float:
        ends = self.means + self.sds * norm.ppf(share)
        return brentq(lambda x: self.cdf(x) - share, ends.min() - 1e-9, ends.max() + 1e-9)

    def information(self) -> float:
        """The mean curvature of the log density, which for one normal is its precision."""
        points = np.linspace(-8, 8, 2001)
        grid = np.unique(self.means[:, None] + self.sds[:, None] * points)
        density = norm.pdf(grid[:, None], self.means, self.sds) @ self.weights
        return float(np.trapezoid(density * self.derivatives(grid)[0] ** 2, grid))


def _given_tau(estimate: np.ndarray, se: np.ndarray, tau: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each sd between studies: the mean and variance of a new study's effect, and the log-likelihood of that sd."""
    precisions = 1 / (se**2 + tau[:, None] ** 2)
    total = precisions.sum(axis=1)
    mean = precisions @ estimate / total
    misfit = (precisions * (estimate - mean[:, None]) ** 2).sum(axis=1)
    return mean, 1 / total + tau**2, (np.log(precisions).sum(axis=1) - np.log(total) - misfit) / 2


def _gauss_rule(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A few nodes and weights with the moments of many, by the method of Golub and Welsch."""
    diagonal, beside, before, current = list[float](), [0.0], 0 * x, np.sqrt(weights)
    while len(diagonal) < _COMPONENTS and (not diagonal or beside[-1] > 1e-6):
        diagonal.append(x @ current**2)
        step = (x - diagonal[-1]) * current - beside[-1] * before
        beside.append(float(np.linalg.norm(step)))
        before, current = current, step / max(beside[-1], 1e-300)
    nodes, vectors = eigh_tridiagonal(diagonal, beside[1:-1])
    return nodes, vectors[0] ** 2


def _tau_nodes(estimate: np.ndarray, se: np.ndarray, prior: dist.Distribution) -> tuple[np.ndarray, np.ndarray]:
    """A quadrature rule for the posterior of the sd between studies."""
    claim_compiler()
    refusal = ModelError("A prior for heterogeneity must be for one positive number, such as dist.HalfNormal(0.25).")
    if prior.shape() or prior.support.is_discrete:
        raise refusal
    with jax.ensure_compile_time_eval():  # A priors' function may call this while it is traced.
        free, to_support = np.linspace(-20.0, 12.0, 32_001), dist.biject_to(prior.support)
        tau = np.asarray(to_support(free))
        log_prior = np.asarray(prior.log_prob(tau) + to_support.log_abs_det_jacobian(free, tau))
    if tau.min() < 0:
        raise refusal
    _, variance, log_likelihood = _given_tau(estimate, se, tau)
    weights = softmax(np.nan_to_num(log_prior + log_likelihood, nan=-np.inf, neginf=-np.inf))
    kept = np.minimum(np.cumsum(weights), np.cumsum(weights[::-1])[::-1]) > 1e-6  # Far tails would draw nodes away.
    nodes, shares = _gauss_rule(np.log(variance[kept]), weights[kept] / weights[kept].sum())
    return np.interp(nodes, np.log(variance), tau), shares


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


class Borrowed(dist.MixtureSameFamily):
    """A prior from earlier studies, as `jf.borrow` makes it. It is a NumPyro mixture of normals.

    Attributes:
        estimate, se: The earlier studies' estimates and standard errors.
        heterogeneity: The sd between studies, or its prior.
        robust: The weight of the vague part, which is the last component.
    """

    pytree_data_fields = ("estimate", "se", "heterogeneity", "robust")

    def __init__(self, estimate: Any, se: Any, heterogeneity: Any = 0.125, robust: float = 0.2) -> None:
        estimate, se = (np.atleast_1d(np.asarray(each, float)) for each in (estimate, se))
        if not (estimate.shape == se.shape == (se.size,) and se.size and np.isfinite([estimate, se]).all()):
            raise ModelError("A borrowed prior needs a finite estimate and se for each of one or more studies.")
        if (se <= 0).any():
            raise ModelError("A borrowed prior needs each study's se to be above 0.")
        if not (_is_number(robust) and 0 <= robust < 1):
            raise ModelError(f"robust is the weight of the vague part: at least 0 and under 1, not {robust!r}.")
        if isinstance(heterogeneity, dist.Distribution):
            tau, shares = _tau_nodes(estimate, se, heterogeneity)
        elif _is_number(heterogeneity) and 0 <= heterogeneity < np.inf:
            tau, shares = np.array([heterogeneity := float(heterogeneity)]), np.ones(1)
        else:
            raise ModelError(
                "heterogeneity must be the sd between studies, such as 0.125, or a prior for it, such as "
                f"dist.HalfNormal(0.25), not {heterogeneity!r}."
            )
        means, variances, _ = _given_tau(estimate, se, tau)
        parts = np.array([(1 - robust) * shares, means, np.sqrt(variances)])
        weights, means, sds = np.column_stack([parts, [robust, 0.0, UNIT_SD]]) if robust else parts
        self.estimate, self.se, self.heterogeneity, self.robust = estimate, se, heterogeneity, float(robust)
        super().__init__(dist.CategoricalProbs(weights), dist.Normal(means, sds))

    @property
    def _mixture(self) -> NormalMixture:
        normals = self.component_distribution
        return NormalMixture(*map(np.asarray, (self.mixing_distribution.probs, normals.loc, normals.scale)))

    @property
    def _borrowed(self) -> slice:
        """The components that come from the earlier studies."""
        return slice(self.mixture_size - bool(self.robust))

    @property
    def _borrowed_part(self) -> NormalMixture:
        weights, means, sds = (each[self._borrowed] for each in self._mixture)
        return NormalMixture(weights / weights.sum(), means, sds)

    @property
    def effective_sample_size(self) -> float:
        """How many events, in a trial of two equal arms, the prior is worth: its expected local information ratio."""
        return UNIT_SD**2 * self._mixture.information()

    def _heterogeneity_in_words(self) -> str:
        if not isinstance(tau := self.heterogeneity, dist.Distribution):
            return f"{float(tau):.3g}"
        given = (np.asarray(vars(tau)[name]).item() for name in tau.arg_constraints if name in vars(tau))
        return f"{type(tau).__name__}({', '.join(f'{value:.3g}' for value in given)})"

    def _sections(self) -> display.Sections:
        part = self._borrowed_part
        ends = np.array([part.quantile(share) for share in (0.5, 0.025, 0.975)])
        with np.errstate(over="ignore"):
            spans = ["{:.3g} (95% interval {:.3g} to {:.3g})".format(*each) for each in (ends, np.exp(ends))]
        studies = (f"{estimate:.3g} ({se:.3g})" for estimate, se in zip(self.estimate, self.se, strict=True))
        sizes = map(display.number, (self.effective_sample_size, UNIT_SD**2 * part.information()))
        return {
            "From": {"estimates (se)": ", ".join(studies), "sd between studies": self._heterogeneity_in_words()},
            "For a new study": {
                "borrowed part": f"weight {1 - self.robust:.3g}; {spans[0]}, or as a ratio {spans[1]}",
                "vague part": f"weight {self.robust:.3g}; Normal(0, {UNIT_SD:g})",
                "effective sample size": "{} events in two equal arms; {} for the borrowed part alone".format(*sizes),
            },
        }

    def __repr__(self) -> str:
        if not isinstance(self.se, np.ndarray):  # JAX has put tracers in the place of its numbers.
            return object.__repr__(self)
        return display.text("A borrowed prior", self._sections())

    def _repr_html_(self) -> str:
        return display.html("A borrowed prior", self._sections())
