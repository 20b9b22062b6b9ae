"""`Posterior`, the fit that `model.sample` and `model.approximate` return."""

from __future__ import annotations

import os
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module, util
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jfbayes import display, limits
from jfbayes.analysis.checks import arviz_groups
from jfbayes.analysis.comparison import borrowing, loo, pointwise, sensitivity
from jfbayes.analysis.comparison.priors import Question
from jfbayes.analysis.draws import Draws, probability_below, require_cells, tails
from jfbayes.analysis.estimands import curves
from jfbayes.analysis.estimands.contrasts import Trial
from jfbayes.analysis.estimands.request import Request, start_of
from jfbayes.api.fits import imputations, refits
from jfbayes.api.fits.fit import Fit
from jfbayes.api.results.prior_comparison import PriorComparison
from jfbayes.errors import ModelError, require_count, warn
from jfbayes.inference import diagnostics, pooling
from jfbayes.inference.diagnostics import Diagnosis
from jfbayes.inference.progress import Progress
from jfbayes.inference.sampling import datatree, sampler, samples
from jfbayes.inference.sampling.imported_priors import ImportedPriors
from jfbayes.inference.sampling.runner import require_executor
from jfbayes.inference.sampling.samples import Sample
from jfbayes.interface.spec import Priors
from jfbayes.storage import fits as storage
from jfbayes.storage.functions import lacks_term

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, repr=False, eq=False)
class Posterior(Fit):
    """Posterior draws, from `model.sample`, `model.approximate`, `model.from_numpyro` or `jf.load`.

    It also has every method of `Fit`.
    """

    _sample: Sample

    @property
    def seed(self) -> int | None:
        """The seed of the draws. None for draws made outside jfbayes."""
        return self._sample.settings.get("seed")

    @cached_property
    def _draws(self) -> Draws:
        return Draws.of(self._study, datatree.flatten(self._sample.values), chains=self._shape[0])

    @property
    def _as_sampled(self) -> dict[str, np.ndarray]:
        """The draws that follow the posterior's density, which those adjusted for weights do not."""
        return self._sample.unadjusted or self._sample.values

    @property
    def _shape(self) -> tuple[int, ...]:
        return self._sample.statistics["lp"].shape

    @cached_property
    def _convergence(self) -> pd.DataFrame:
        study, sample = self._study, self._sample
        return diagnostics.convergence_table(study.table(sample.values), list(study.rows), sample.settings)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Posterior means and sds, equal-tailed intervals, effective sample sizes and R-hat.

        For a list of completed data sets, R-hat is the worst within any one, and `fmi` is the fraction of missing
        information.

        Args:
            level: The intervals' coverage.

        Returns:
            A table indexed by each parameter's label.

        Example:
            >>> fit.summary().loc[["theta", "gamma"]]
        """
        draws = self._study.table(self._draws.stack)
        lower, upper = np.quantile(draws, tails(level), axis=0)
        columns = {
            "mean": draws.mean(axis=0),
            "sd": draws.std(axis=0, ddof=len(draws) > 1),
            "lower": lower,
            "upper": upper,
        }
        return pd.DataFrame(columns, list(self._study.rows)).join(self._convergence).assign(**self._fmi())

    def _probability_below(self, values: pd.Series) -> np.ndarray:
        places = pd.Index(list(self._study.rows)).get_indexer(values.index)
        return probability_below(self._study.table(self._draws.stack)[:, places], values.to_numpy())

    @cached_property
    def _between(self) -> np.ndarray:
        study = self._study
        runs = study.table(self._draws.stack).reshape(len(study.completed), -1, len(study.rows))
        return pooling.variances(runs.mean(axis=1), runs.var(axis=1))[1]

    def diagnose(self) -> Diagnosis:
        """A plain verdict on the sampling and the quadrature, with a remedy for each problem.

        Returns:
            A `Diagnosis`.

        Example:
            >>> print(fit.diagnose())
        """
        cautions = self._design_cautions + self._fit_cautions
        remedy = diagnostics.quadrature_remedy(self._study.frail, hasattr(self.model, "refine"))
        return diagnostics.judge(self._convergence, self._sample.statistics, self._sample.settings, cautions, remedy)

    def extend(self, draws: int, *, progress: bool = True, executor: Executor | None = None) -> Posterior:
        """A longer fit: every chain goes on for `draws` more, with no new warm-up. This fit is left as it is.

        Args:
            draws: How many to add to each chain.
            progress, executor: As for `model.sample`.

        Returns:
            A new `Posterior`.

        Example:
            >>> longer = fit.extend(100)
        """
        self._require_records("extend()")
        (chains, made), latent = self._shape, self._sample.latent
        require_count("draws", draws, 1, limits.DRAWS - made)
        require_executor(executor)
        size = self._study.layout.size + (0 if latent is None else latent[0, 0].size)
        require_cells((made + draws) * chains * size, "The chains", "Use fewer draws.")
        with Progress(progress) as bar:
            extend: Any = imputations.extend if self._study.completed else sampler.extend
            sample = extend(self._study, self._sample, int(draws), bar, executor)
        return replace(self, _sample=sample)._announced()

    @property
    def _has_pointwise(self) -> bool:
        return self._has_records and self._study.weights is None

    @cached_property
    def _pointwise(self) -> np.ndarray | None:
        if len(self._draws) * self.n_subjects > limits.CELLS_BY_DEFAULT or not self._has_pointwise:
            return None
        if lacks_term(self._study):
            return None if self._sample.pointwise is None else self._sample.pointwise.reshape(len(self._draws), -1)
        return pointwise.matrix(self._draws, self.data)

    @cached_property
    def idata(self) -> xr.DataTree:
        """ArviZ's DataTree. Past 20 million draws times subjects, only `to_idata()` has the `log_likelihood`."""
        if self._pointwise is None and self._has_pointwise:
            warn("idata leaves out the pointwise log-likelihood, which is large here. to_idata() includes it.")
        return self.to_idata(log_likelihood=self._pointwise is not None)

    def to_idata(
        self,
        *,
        log_likelihood: bool = True,
        prior: bool = False,
        posterior_predictive: bool = False,
        seed: int | None = 0,
    ) -> xr.DataTree:
        """A fresh DataTree, with or without one marginal log-likelihood for each draw and subject.

        A weighted fit has none, since ArviZ would take no account of the weights. Use `loo` and `sensitivity`.
        Nor has a fit that was saved without its records.

        Args:
            log_likelihood: Whether to include it.
            prior: Add the group `prior`, with as many draws as the posterior has.
            posterior_predictive: Add that group, with one replicate of the study for each draw, as `check` makes them.
                It has each subject's `exit`, whether they `died`, their count of each type of event and their mean of
                each marker. `observed_data` then has the same variables.
            seed: Seeds those two groups.

        Returns:
            An `xarray.DataTree`, as ArviZ takes it.

        Example:
            >>> fit.to_idata(log_likelihood=False)["posterior"]["theta"].mean()
        """
        import xarray as xr

        terms = None
        if log_likelihood and self._has_pointwise:
            terms = self._pointwise if self._pointwise is not None else pointwise.matrix(self._draws, self.data)
            terms = terms.reshape(*self._shape, -1)
        groups = datatree.groups(self._study, self._sample, terms)
        if prior:
            if not self._knows_priors:
                warn("The draws were made outside jfbayes, and may not have had the priors that are drawn.")
            groups["prior"] = arviz_groups.prior(self._draws, seed)
        if posterior_predictive:
            groups["posterior_predictive"], real = arviz_groups.posterior_predictive(self._draws, seed)
            groups["observed_data"] = groups["observed_data"].assign(real)
        return xr.DataTree.from_dict(groups)

    def to_arviz(
        self,
        *,
        log_likelihood: bool = True,
        prior: bool = False,
        posterior_predictive: bool = False,
        seed: int | None = 0,
    ) -> Any:
        """The groups of `to_idata`, in the form that the installed ArviZ takes.

        Args:
            log_likelihood, prior, posterior_predictive, seed: As for `to_idata`.

        Returns:
            An `InferenceData` if `arviz` is older than 1.0, and otherwise an `xarray.DataTree`.

        Example:
            >>> fit.to_arviz(prior=True).prior
        """
        tree = self.to_idata(
            log_likelihood=log_likelihood, prior=prior, posterior_predictive=posterior_predictive, seed=seed
        )
        if util.find_spec("arviz") is None or not (arviz := import_module("arviz")).__version__.startswith("0."):
            return tree
        return arviz.InferenceData(**{name: group.to_dataset() for name, group in tree.children.items()})

    def loo(self, *, subsample: int | None = None) -> Any:
        """Leave-one-subject-out cross-validation on the marginal likelihood.

        Past 20 million draws times subjects, a subsample is used. The other subjects' `elpd_i` are then estimates, and
        their `pareto_k` is NaN.

        Args:
            subsample: Use a subsample of this many subjects, whatever the size.

        Returns:
            ArviZ's `ELPDData`.

        Example:
            >>> fit.loo()
        """
        loo.require_predictive(self._study, "Leave-one-out")
        efficiency = np.nan_to_num(self._convergence["ess_bulk"].mean() / len(self._draws), nan=1.0)
        return loo.loo(
            Draws.of(self._study, datatree.flatten(self._as_sampled)),
            self._shape[0],
            None if subsample else self._pointwise,
            subsample,
            float(efficiency),
        )

    def sensitivity(self, newdata: Any = None, times: Any = None, *, alive_at: float | None = None) -> pd.DataFrame:
        """Which conclusions lean on the prior, by power-scaling and with no refit.

        A `prior` sensitivity above 0.05 is flagged. A flexible baseline is best judged through predictions: its
        coefficients are listed only if you gave them a prior. Draws that came to `from_numpyro` as a dict get no
        verdict, since their priors are not known.

        Args:
            newdata: The covariates to predict for. By default, the fit's subjects as a cohort.
            times: Also examine predicted survival and expected recurrences at these times.
            alive_at: The time from which those count, as for `survival`.

        Returns:
            A table with each quantity's sensitivity to the `prior` and to the `likelihood`, a `diagnosis`, and the
            `interval_shift` that its own prior makes, in posterior sds. A prediction prints in words, and its label is
            such as "survival(row 0, time 36)".

        Example:
            >>> fit.sensitivity({"treatment": "placebo", "number": 2}, [36])
        """
        self._require_records("sensitivity()")
        study = self._study
        table = study.table(self._sample.values)
        given = {part.name for part in study.layout.parts if part.custom is not None}
        given |= {tie.name for tie in study.layout.ties}
        shown = [not (p.nuisance and p.labels) or p.name in given for p, _ in study.rows.values()]
        quantities = {label: table[..., i] for i, label in enumerate(study.rows) if shown[i] or not any(shown)}
        if times is None and (newdata is not None or alive_at is not None):
            raise ModelError(f"Give times as well as {'alive_at' if newdata is None else 'newdata'}.")
        cautions, since = list[str](), "" if alive_at is None else f", from {start_of(study, alive_at):g}"
        words: dict[str, str] = {}
        for kind, fields in curves.summing_up(study).items() if times is not None else ():
            curve = curves.RequestedCurve(
                self._draws, Request(newdata=newdata, times=times, alive_at=alive_at, **fields)
            )
            cautions += curve.cautions()
            predicted = curve.planned(self._draws, len(self._draws)).evaluate()
            for row, step in np.ndindex(predicted.shape[1:]):
                name = f"{kind}(row {row}, time {curve.times[step]:g}{since})"
                quantities[name] = predicted[:, row, step].reshape(self._shape)
                words[name] = sensitivity.prediction_in_words(kind, curve, row, step)
        if (totals := pointwise.recorded_totals(study, self._sample)) is None:
            sampled = Draws.of(study, datatree.flatten(self._as_sampled))
            totals = pointwise.totals(sampled) if self._pointwise is None else self._pointwise.sum(axis=1)
        if study.completed:  # The sets' weights are equal whatever their likelihoods.
            totals = (runs := totals.reshape(len(study.completed), -1)) - runs.mean(axis=1, keepdims=True)
        imported = ImportedPriors.of(self._sample.settings)
        has_ours, borrowed = not imported or imported.has_ours, borrowing.borrowed_priors(self)
        totals = totals.reshape(self._shape)
        result = sensitivity.power_scale(study, self._as_sampled, totals, quantities, has_ours, words, borrowed)
        if not (self._knows_priors or imported):
            result["diagnosis"] = "priors not known"
            cautions.append(
                "The draws were made outside jfbayes, so their priors are not known. The sensitivities hold only if "
                "the NumPyro model had just this model's priors, and no further factor."
            )
        for caution in dict.fromkeys(cautions):
            warn(caution)
        result.attrs = {} if times is None else {"alive_at": start_of(study, alive_at)}
        return result

    @property
    def _knows_priors(self) -> bool:
        return self._sample.settings["algorithm"] != "numpyro" or ImportedPriors.of(self._sample.settings) == (True, {})

    def _prior_sections(self) -> display.Sections:
        if self._knows_priors or (imported := ImportedPriors.of(self._sample.settings)) is None:
            return super()._prior_sections()
        ours = self._study.prior_outline() if imported.has_ours else {}
        return {"Priors of the NumPyro model": ours | imported.others}

    def compare_priors(
        self,
        priors: Mapping[str, Priors],
        *,
        treatment: str | None = None,
        horizon: float | None = None,
        control: Any = None,
        alive_at: float | None = None,
        threshold: float | Mapping[Any, float] | None = None,
        executor: Executor | None = None,
        directory: str | Path | None = None,
    ) -> PriorComparison:
        """Refit under named alternative priors, with this fit's seed and number of draws.

        Args:
            priors: For each name, the priors to change: {"sceptical": {"gamma": dist.Normal(0, 0.2)}}. They may
                be a NumPyro function, which overrides the keys that it returns.
            treatment, horizon, control, alive_at: Also give these `contrasts` under each prior.
            threshold: For `p_below`: one number for all ratios, or a dict by an effect's label or by estimand.
            executor: Any `concurrent.futures` executor to run the refits on.
            directory: Finished refits are kept here, and are not run again.

        Returns:
            A `PriorComparison`, which prints as tables, has `plot()` and the `fits`, and can go in a `report`.

        Example:
            >>> sceptical = {"recurrent": dist.Normal(0, 0.2)}
            >>> fit.compare_priors({"sceptical": sceptical}, treatment="treatment", threshold=0.8)
        """
        if treatment is None and any(option is not None for option in (horizon, control, alive_at)):
            raise ModelError("horizon=, control= and alive_at= are for comparing arms. Give treatment= too.")
        trial = None if treatment is None else Trial(treatment, control, horizon, alive_at)
        question = Question.of(self, trial, threshold)
        return PriorComparison._of(refits.under_priors(self, priors, executor, directory), question)

    def _refit(self) -> tuple[str, dict[str, Any]]:
        (chains, draws), algorithm = self._shape, self._sample.settings["algorithm"]
        if algorithm == "numpyro":
            raise ModelError("Draws made outside jfbayes cannot be made again here. Start from model.sample(data).")
        options = {"draws": draws, "seed": self.seed, "progress": False}
        chains //= len(self._study.completed) or 1
        return ("sample", options | {"chains": chains}) if algorithm == "nuts" else ("approximate", options)

    def _without_records(self) -> Posterior:
        sample = self._sample._replace(latent=None, state=None, pointwise=None)
        return replace(super()._without_records(), _sample=sample)

    def _write(self, path: str | os.PathLike) -> Path:
        terms = None if self._pointwise is None else self._pointwise.reshape(*self._shape, -1)
        cautions = storage.Cautions(self._design_cautions, self._fit_cautions)
        return storage.write_posterior(path, self._study, cautions, self._sample, terms)

    def _method(self) -> dict[str, str]:
        return {"method": samples.describe(self._sample)}
