"""`Estimate`, the fit that `model.optimize` returns: a maximum of the likelihood or of the posterior."""

import os
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr, ndtri, stdtr, stdtrit

from jfbayes import display
from jfbayes.analysis.draws import Draws, tails
from jfbayes.api.fits.fit import Fit
from jfbayes.errors import ModelError, warn
from jfbayes.inference import diagnostics, pooling
from jfbayes.inference.diagnostics import Diagnosis
from jfbayes.inference.layout import natural_range
from jfbayes.inference.optimisation import estimation
from jfbayes.inference.optimisation.estimation import Optimum
from jfbayes.storage import fits as storage

_LEAST_PROBABILITY = 1e-4  # Further out, the tail of a normal approximation says nothing.


@dataclass(frozen=True, repr=False, eq=False)
class Estimate(Fit):
    """A posterior mode or a maximum likelihood fit, from `model.optimize` or `jf.load`.

    It also has every method of `Fit`, whose intervals then come from draws of its normal approximation.
    """

    _optimum: Optimum

    @property
    def method(self) -> str:
        """Either "map" or "mle"."""
        return self._optimum.method

    @property
    def log_likelihood(self) -> float:
        """At the estimate, without the priors. Centres' effects are integrated out, by Laplace's approximation.

        For completed data sets it is the mean of theirs.
        """
        return self._optimum.log_likelihood

    @property
    def aic(self) -> float:
        """With weights, the sandwich's effective number of parameters takes the place of their count."""
        penalty = self._optimum.penalty
        return 2 * ((len(self._study.layout.supports()) if penalty is None else penalty) - self.log_likelihood)

    @property
    def converged(self) -> bool:
        """Whether a proper optimum was found. One on a boundary counts, and `diagnose()` names it."""
        return self._optimum.converged

    @cached_property
    def _draws(self) -> Draws:
        return Draws.of(self._study, self._optimum.draws, self._optimum.values)

    @property
    def _between(self) -> np.ndarray:
        assert self._optimum.between is not None
        return self._optimum.between

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors, Wald intervals, and Wald tests of 0.

        Intervals are made on the log scale for positive parameters and on Fisher's for correlations. Variances
        and baselines have no test: see `frailty_test`. Completed data sets are pooled by Rubin's rules, with his t
        distribution, and `fmi` is the fraction of missing information.

        Args:
            level: The intervals' coverage.

        Returns:
            A table indexed by each parameter's label, with the columns `estimate se lower upper p_value`.

        Example:
            >>> estimate.summary().loc[["theta", "gamma"]]
        """
        study, error, reach = self._study, self._optimum.standard_errors, ndtri(tails(level))[:, None]
        below: Any = ndtr
        if study.completed:
            df = pooling.degrees_of_freedom(self._between, len(study.completed))
            reach, below = stdtrit(df, np.array(tails(level))[:, None]), partial(stdtr, df)
        estimate, parameters = study.table(self._optimum.values), [p for p, _ in study.rows.values()]
        least, most = np.transpose([natural_range(p) for p in parameters])
        with np.errstate(all="ignore"):
            above, under = estimate - least, most - estimate
            slope = 1 / above + 1 / under  # Of the scale on which an interval is made.
            odds = above / under * np.exp(reach * error * slope)
            ends = {
                (True, True): most - (most - least) / (1 + odds),
                (True, False): least + above * np.exp(reach * error / above),
                (False, True): most - under * np.exp(-reach * error / under),
            }
            kinds = [(np.isfinite(least) == low) & (np.isfinite(most) == high) for low, high in ends]
            lower, upper = np.select(kinds, list(ends.values()), estimate + reach * error)
            score = np.where(kinds[0], np.log(-above / under * most / least) / slope, estimate) / error
        tested = (least < 0) & (most > 0) & ~np.array([p.nuisance for p in parameters])
        columns = {"estimate": estimate, "se": error, "lower": lower, "upper": upper}
        columns["p_value"] = np.where(tested, 2 * below(-np.abs(score)), np.nan)
        return pd.DataFrame(columns | self._fmi(), list(study.rows))

    def _probability_below(self, values: pd.Series) -> np.ndarray:
        study, places = self._study, pd.Index(list(self._study.rows)).get_indexer(values.index)
        with np.errstate(all="ignore"):
            score = (values.to_numpy() - study.table(self._optimum.values)[places]) / self._optimum.standard_errors[
                places
            ]
        if count := len(study.completed):
            below = stdtr(pooling.degrees_of_freedom(self._between, count)[places], score)
        else:
            below = ndtr(score)
        return np.clip(below, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)

    def diagnose(self) -> Diagnosis:
        """Whether the fit converged, lies on a boundary or has a singular Hessian, and what to do about it.

        Returns:
            A `Diagnosis`.

        Example:
            >>> estimate.diagnose().ok
            True
        """
        error = self._optimum.quadrature_error
        remedy = diagnostics.quadrature_remedy(self._study.frail, hasattr(self.model, "refine"))
        problems = (*self._optimum.problems, *diagnostics.quadrature_problems(error, remedy))
        return Diagnosis(problems, self._design_cautions + self._fit_cautions, {"quadrature_error": error})

    def frailty_test(self) -> pd.Series:
        """The likelihood ratio test of theta = 0, which lies on the boundary.

        `df` counts theta and the parameters that vanish with it. With `df` above 1 the p-value is an upper bound in
        large samples, which docs/diagnostics.md derives.

        Returns:
            A Series of `statistic`, `df` and `p_value`.

        Example:
            >>> estimate.frailty_test()
        """
        model, names = self.model, ("theta", "gamma", "theta_terminal", "rho")
        if self._study.weights is not None:
            raise ModelError(
                "The test is not supported with weights, under which a likelihood ratio is not chi-square."
            )
        if self._study.completed:
            raise ModelError(
                'The test is not supported for completed data sets, whose ratios do not pool. Use missing="impute".'
            )
        if self.method != "mle" or "theta" not in self._study.rows:
            raise ModelError('The test needs a fit by method="mle" of a model in which theta is estimated.')
        fixed = {key: value for key, value in model.fixed.items() if key.partition("[")[0] not in names}
        null = model.replace(frailty=None, fixed=fixed, priors={})._bind(self.data, self._study.design)
        simpler = estimation.estimate(null, "mle")
        if not (self.converged and simpler.converged):
            warn("One of the two fits did not converge, so the test may be wrong.")
        statistic = max(0.0, 2 * (self.log_likelihood - simpler.log_likelihood))
        df = sum(label.partition("[")[0] in names for label in self._study.rows)
        if model.frailty == "correlated" and df > 1:
            p_value = (chdtrc(df, statistic) + chdtrc(df - 1, statistic)) / 2
        else:
            p_value = min(1.0, 2.0 ** (df - 2) * chdtrc(df, statistic))
        return pd.Series({"statistic": statistic, "df": df, "p_value": p_value if statistic > 1e-4 else 1.0})

    def _write(self, path: str | os.PathLike) -> Path:
        cautions = storage.Cautions(self._design_cautions, self._fit_cautions)
        return storage.write_estimate(path, self._study, cautions, self._optimum)

    def _refit(self) -> tuple[str, dict[str, Any]]:
        return "optimize", {"method": self.method}

    def _method(self) -> dict[str, str]:
        name = "maximum likelihood" if self.method == "mle" else "posterior mode"
        name += ", pooled by Rubin's rules; the sets' mean" if self._study.completed else ";"
        return {"method": f"{name} log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.2f}"}

    def _described(self, summary: pd.DataFrame) -> display.Sections:
        held = {key: f"{value}" for key, value in self.model.fixed.items()}
        sections: display.Sections = {}
        for name, content in super()._described(summary).items():
            sections |= {name: content} if name != "Priors" or self.method == "map" else {"Fixed": held} if held else {}
        return sections
