"""The base class of the three models, with what can be done with any of them, such as fitting and simulating."""

import dataclasses
import os
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from jfbayes import display, limits
from jfbayes.analysis.checks import predictive
from jfbayes.analysis.draws import Draws, require_cells
from jfbayes.analysis.planning import trials
from jfbayes.api.fits import imputations
from jfbayes.api.fits.estimate import Estimate
from jfbayes.api.fits.posterior import Posterior
from jfbayes.api.models import drift, power
from jfbayes.api.results.check import Check
from jfbayes.api.results.power import Power
from jfbayes.errors import ModelError, listing, require_choice, require_count, subjects, warn
from jfbayes.forks import claim_compiler
from jfbayes.formulas.r_habits import refuse_factors_as_numbers
from jfbayes.incomplete import pooled
from jfbayes.inference import target
from jfbayes.inference.horseshoe import Horseshoe
from jfbayes.inference.optimisation import estimation
from jfbayes.inference.prior_draws import draw_prior
from jfbayes.inference.programs.functions import name_of
from jfbayes.inference.progress import Progress
from jfbayes.inference.sampling import importance, imported
from jfbayes.inference.sampling import sampler as sampling
from jfbayes.inference.sampling.checkpoint import Checkpoint
from jfbayes.inference.sampling.runner import require_executor
from jfbayes.inference.subject_likelihood import SubjectLikelihood
from jfbayes.inference.target import Purpose
from jfbayes.interface.design import EMPTY, StudyDesign
from jfbayes.interface.spec import Spec
from jfbayes.interface.study import Study
from jfbayes.randomness import generator


class Model(Spec):
    """What can be done with any model. A model is immutable, holds no data, and prints its priors."""

    @abstractmethod
    def _bind(self, data: Any, design: StudyDesign = EMPTY) -> Study: ...

    def _studied(self, data: Any, design: StudyDesign = EMPTY) -> Study:
        """Of one data set, or of a list of completed ones."""
        return pooled.bind(self, data, design) if isinstance(data, list | tuple) else self._bind(data, design)

    def _screened(
        self, data: Any, purpose: Purpose | None = None, require_room: Callable[[Study], None] | None = None
    ) -> tuple[Study, list[str]]:
        """`require_room` refuses what is over a limit, before any trial fit is made."""
        study = self._studied(data)
        visits = getattr(study.data, "visits", None)
        for table in (study.data, visits) if visits else (study.data,):
            refuse_factors_as_numbers(" ".join(self.outline().values()), table.frame)  # The outline has every formula.
        cautions = study.screen()
        if require_room is not None:
            require_room(study)
        if purpose is not None:
            study, coarse = study.tuned(purpose)
            cautions += coarse
        for caution in cautions:
            warn(caution)
        return study, cautions

    def replace(self, **changes: Any) -> Self:
        """A copy with some arguments changed.

        Args:
            changes: Any arguments of the model's class.

        Returns:
            The new model.

        Example:
            >>> model.replace(frailty="lognormal", fixed={"gamma": 1})
        """
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def sample(
        self,
        data: Any,
        *,
        draws: int = 1000,
        chains: int = 4,
        warmup: int | None = None,
        seed: int | None = None,
        frailties: Literal["marginal", "latent"] | None = "marginal",
        target_accept: float | None = None,
        progress: bool = True,
        checkpoint: str | os.PathLike | None = None,
        executor: Executor | None = None,
        sampler: Literal["auto", "nuts"] = "auto",
    ) -> Posterior:
        """Sample the posterior with NUTS, on every core.

        With `sampler`, `warmup` and `target_accept` left out, a posterior that proves nearly normal is sampled along a
        short fixed path instead, which is several times as fast. The printed fit says which.

        Args:
            data: From `read_events`, `read_subjects` or `read_markers`. A list of completed data sets, as from multiple
                imputation, gives one pooled fit. Each set then has its own `chains`.
            draws: Draws kept from each chain.
            chains: Independent chains.
            warmup: Steps of adaptation. Left out, it is about 100 for a nearly normal posterior, and else 600.
            seed: The same seed gives the same draws. Left out, one is chosen and recorded.
            frailties: "latent" samples each subject's frailty or random effects, instead of integrating them out. None
                leaves the choice to the model.
            target_accept: Nearer 1 takes smaller steps. If it and `warmup` are left out, a run with divergences is
                repeated with smaller steps.
            progress: Whether to show a progress bar.
            checkpoint: A folder that keeps the run as it goes. After a kill or an interrupt the same call resumes, and
                gives the draws of an unbroken run. Only `draws`, `progress` and `executor` may change.
            executor: Any `concurrent.futures` executor to run the chains on. The draws are the same.
            sampler: "nuts" is NUTS and nothing else. "auto" tries the fixed path first.

        Returns:
            A `Posterior`. A seed repeats its draws on the same machine and versions.

        Example:
            >>> model.sample(data, draws=250, seed=2)
        """
        require_count("draws", draws, 1, limits.DRAWS)
        require_count("chains", chains, 1, limits.CHAINS)
        require_count("warmup", 0 if warmup is None else warmup, 0, limits.DRAWS)
        require_choice("frailties", frailties, ("marginal", "latent", None))
        require_choice("sampler", sampler, ("auto", "nuts"))
        if target_accept is not None and not (isinstance(target_accept, float) and 0 < target_accept < 1):
            raise ModelError(f"target_accept must lie between 0 and 1, such as 0.95, not {target_accept!r}.")
        require_executor(executor)

        def require_room(study: Study) -> None:
            if study.weights is not None:
                self._refuse_horseshoe("A weighted fit")
            size = study.layout.size + study.target(frailties or study.form).latent_size
            steps = max(draws, warmup or 0) * chains * (len(study.completed) or 1)
            require_cells(steps * size, "The chains", "Use fewer draws, and marginal frailties.")

        study, cautions = self._screened(data, "marginal", require_room)
        form = frailties or study.form
        kept = None if checkpoint is None else Checkpoint(checkpoint)
        seed = _seed(kept.seed if kept and seed is None else seed)
        options = sampling.Options(
            form, int(chains), None if warmup is None else int(warmup), target_accept, seed, sampler
        )
        with Progress(progress) as bar:
            run: Any = imputations.sample if study.completed else sampling.sample
            sample = run(study, options, int(draws), bar, executor, kept)
        return Posterior(study, tuple(cautions), sample)._announced()

    def approximate(self, data: Any, *, draws: int = 1000, seed: int | None = None, progress: bool = True) -> Posterior:
        """For large data: draws from the Laplace approximation, corrected by Pareto-smoothed importance sampling.

        The fit's verdict says, from Pareto k, when NUTS is needed instead.

        Args:
            data, seed, progress: As for `sample`.
            draws: How many in all, at least 100.

        Returns:
            A `Posterior`.

        Example:
            >>> model.approximate(data, seed=1).diagnose()
        """
        require_count("draws", draws, 100, limits.DRAWS)
        _refuse_list(data)
        self._refuse_horseshoe("approximate")
        seed = _seed(seed)
        study, cautions = self._screened(
            data, "marginal", lambda study: require_cells(draws * study.layout.size, "The draws", "Use fewer.")
        )
        with Progress(progress) as bar:
            sample = importance.approximate(study, draws, seed, bar)
        return Posterior(study, tuple(cautions), sample)._announced()

    def optimize(
        self, data: Any, *, method: Literal["map", "mle"] = "map", executor: Executor | None = None
    ) -> Estimate:
        """Find the posterior mode, or the maximum of the likelihood.

        Args:
            data: As for `sample`.
            method: "map" is the posterior mode. "mle" leaves the priors out, and a priors' function with them.
            executor: Any `concurrent.futures` executor, on which to fit a list of completed data sets.

        Returns:
            An `Estimate`.

        Example:
            >>> model.optimize(data, method="mle").converged
            True
        """
        require_choice("method", method, ("map", "mle"))
        require_executor(executor)
        self._refuse_horseshoe("optimize")
        if method == "mle" and callable(self.priors):
            return self._without_priors_function(data, executor)
        study, cautions = self._screened(data, method)
        if method == "mle" and any(parameter.smoothing for parameter in study.parameters):
            raise ModelError(
                "A smooth spline is smoothed by its prior, which maximum likelihood leaves out. "
                'Use method="map"; or Spline(smooth=False), and ns() in the place of s().'
            )
        if isinstance(study, pooled.PooledStudy):
            return Estimate(study, tuple(cautions), imputations.estimate(study, method, executor))._announced()
        return Estimate(study, tuple(cautions), estimation.estimate(study, method))._announced()

    def _refuse_horseshoe(self, call: str) -> None:
        if any(isinstance(prior, Horseshoe) for prior in self.prior_table.values()):
            raise ModelError(
                f"{call} is not supported with a horseshoe: its posterior has a spike at 0, so a mode and its "
                "curvature say nothing of it. Use sample, or leave the horseshoe out."
            )

    def _without_priors_function(self, data: Any, executor: Executor | None) -> Estimate:
        """Maximum likelihood, which has no use for the function's sites."""
        study = self._studied(data)
        if tied := dict.fromkeys(tie.key for tie in study.layout.ties):
            warn(
                f"Maximum likelihood leaves out the priors' function, so {listing(tied)} is free, and not what "
                f'{name_of(self.priors)} returns. To keep that, use method="map".'
            )
        ours = {p.name for p in study.parameters if p.site and not p.site.in_likelihood}
        fixed = {key: value for key, value in self.fixed.items() if key not in ours}
        return self.replace(priors={}, fixed=fixed).optimize(data, method="mle", executor=executor)

    def likelihood(self, data: Any) -> SubjectLikelihood:
        """The marginal likelihood as a pure JAX function, for use in your own NumPyro or BlackJAX program.

        It takes a dict of arrays by parameter name, and gives each subject's log-likelihood, times their weight if they
        have one. It can be jitted, differentiated and mapped. Its `shapes` has every parameter that it needs. It has no
        priors, and the model's fixed values hold.

        Args:
            data: One data set, as for `sample`.

        Returns:
            The function.

        Example:
            >>> likelihood = model.likelihood(data)
            >>> likelihood({name: fit.idata["posterior"][name].values[0, 0] for name in likelihood.shapes}).sum()
        """
        _refuse_list(data)
        return SubjectLikelihood(self._screened(data, "marginal")[0])

    def log_likelihood(self, data: Any, parameters: Any) -> pd.Series:
        """Each subject's marginal log-likelihood, times their weight if they have one.

        Args:
            data: One data set, as for `sample`.
            parameters: A dict or Series keyed by summary labels, such as a column of a summary; or by parameter names,
                with a list for each vector.

        Returns:
            A Series indexed by id.

        Example:
            >>> model.log_likelihood(data, estimate.summary()["estimate"]).sum()
        """
        study = self._bind(data)
        with np.errstate(all="ignore"):
            terms = study.pointwise(study.values(parameters))
        if np.isnan(terms).any():
            raise ModelError(
                f"The likelihood of {subjects(study.data.ids[np.isnan(terms)])} is not defined at these parameters: "
                "a rate overflows, or the correlations are not those of any distribution."
            )
        return pd.Series(terms, pd.Index(study.data.ids, name="id"), name="log_likelihood")

    def to_numpyro(self, data: Any, *, frailties: Literal["marginal", "latent"] = "marginal") -> Callable[[], dict]:
        """The model as NumPyro has models, to build on or to run with another algorithm.

        Every parameter is a site under its own name, in the data's units. Those on the real line are deterministic, and
        follow from sample sites whose names end in `_standardized`. The factor is named `log_likelihood`.

        Args:
            data, frailties: As for `sample`.

        Returns:
            A function of no arguments, which returns the parameters.

        Example:
            >>> from numpyro import handlers
            >>> handlers.seed(model.to_numpyro(data), 1)()["theta"]
        """
        require_choice("frailties", frailties, ("marginal", "latent"))
        study = self._bind(data)
        _refuse_weights(study)
        study.target(frailties)
        claim_compiler()
        return target.numpyro_model(
            study.layout, study.likelihood, study.latent_name if frailties == "latent" else None
        )

    def from_numpyro(self, data: Any, samples: Any) -> Posterior:
        """A `Posterior` of draws that any NumPyro algorithm made from `to_numpyro(data)` or `likelihood(data)`.

        From an `MCMC`, the fit also learns the NumPyro model's priors and factors, for `sensitivity` and `idata`.

        Args:
            data: The data that either was given.
            samples: An `MCMC` that has been run, or a dict of arrays by site that lead with (chains, draws) or
                (draws,). Draws without chains, such as a guide's, cannot be checked, and the verdict says so.

        Returns:
            A `Posterior`.

        Example:
            >>> import jax
            >>> from numpyro.infer import MCMC, NUTS
            >>> mcmc = MCMC(NUTS(model.to_numpyro(data)), num_warmup=100, num_samples=100, progress_bar=False)
            >>> mcmc.run(jax.random.key(1))
            >>> model.from_numpyro(data, mcmc).summary()
        """
        _refuse_list(data)
        study, cautions = self._screened(data)
        _refuse_weights(study)
        return Posterior(study, tuple(cautions), imported.from_numpyro(study, samples))._announced()

    def prior_check(
        self,
        data: Any,
        *,
        by: str | None = None,
        stop: str | None = None,
        replicates: int = 200,
        level: float = 0.95,
        seed: int | None = 0,
    ) -> Check:
        """The curves and counts of `Fit.check`, with parameters drawn from the priors.

        Args:
            data: The study whose design is replicated.
            by, stop, replicates, level, seed: As for `Fit.check`.

        Returns:
            A `Check`.

        Example:
            >>> model.prior_check(data, replicates=100).plot()
        """
        require_count("replicates", replicates, 10, 100_000)
        study = self._bind(data).filled(None, generator(seed, "blanks"))
        draws = Draws(study, draw_prior(study.layout, replicates, generator(seed, "prior")))
        return Check(**vars(predictive.check(draws, by, stop, replicates, level, seed, "Prior")))

    def power(
        self,
        parameters: Any,
        sizes: int | Sequence[int],
        *,
        test: str | Sequence[str],
        follow_up: float,
        accrual: float = 0.0,
        dropout: float = 0.0,
        treatment: str | None = None,
        allocation: Mapping[Any, float] | None = None,
        covariates: Any = None,
        changes: Mapping[str, float] | None = None,
        horizon: float | None = None,
        method: Literal["map", "mle", "laplace", "nuts"] = "map",
        level: float = 0.95,
        replicates: int = 400,
        seed: int = 0,
        executor: Executor | None = None,
        directory: str | os.PathLike | None = None,
        **options: Any,
    ) -> Power:
        """How often a study of each size, analysed with this model, has an interval that excludes no effect.

        Args:
            parameters: The truth: values as for `simulate`; or a pilot fit, whose model and estimates are used.
            sizes: The numbers of subjects, in all arms together.
            test: A coefficient's label, such as "recurrent[arm]"; an estimand of `fit.contrasts`, such as "win_ratio";
                or a list of these.
            follow_up: The time from the end of accrual to the end of the study.
            accrual: The time over which subjects join, evenly.
            dropout: The rate at which they are lost at random, for each unit of time, besides any drop-out hazard.
            treatment: A column to randomise.
            allocation: Each arm's share, the control first: {0: 1, 1: 2}. By default, equal shares for the column's
                levels among the covariates, or for 0 and 1.
            covariates: A table whose rows subjects are drawn from. By default, a pilot's subjects.
            changes: Values to put in place of the truth's, by summary label, such as the effect worth finding.
            horizon: The time at which an estimand is compared. By default, `follow_up` after the origin.
            method: How each study is fitted.
            level: The intervals' coverage: 0.95 is a two-sided test at 5%.
            replicates: How many studies of each size.
            seed, executor: As for `jf.replicate`.
            directory: Finished studies are kept here, so a rerun resumes, and more sizes or replicates add to them.
            options: Other arguments of `simulate`, such as `entry` or `visits`.

        Returns:
            A `Power`, which prints as a table and has `plot()`.

        Example:
            >>> model.power(estimate, 116, test="recurrent[number]", follow_up=36, replicates=10)
        """
        truth, rows = (
            power.truth_of(self, parameters, changes, options),
            power.covariates_of(covariates, parameters, options),
        )
        if allocation is None and treatment is not None:
            allocation = trials.equal_shares(rows, treatment)
        entry = options.get("entry") or getattr(truth.model, "origin", None) or 0.0
        design = trials.TrialDesign(follow_up, accrual, dropout, rows, treatment, allocation, entry)
        tests = list(dict.fromkeys(np.atleast_1d(test).tolist()))
        plan = power.PowerPlan(self, truth, design, tests, horizon, method, level)
        return Power(*power.power(plan, sizes, replicates, seed, executor, directory), level)

    def operating_characteristics(
        self,
        parameters: Any,
        size: int,
        *,
        test: str,
        drifts: Sequence[float] | None = None,
        probability: float = 0.975,
        **options: Any,
    ) -> pd.DataFrame:
        """A design's false-positive rate and power under a borrowed prior, against the drift between trials.

        The drift is the new trial's true coefficient less the earlier studies' mean. A trial succeeds if its posterior
        probability of an effect in the true effect's direction is over `probability`.

        Args:
            parameters: The truth, as for `power`. It has the effect worth finding, unless `changes` gives that.
            size: The number of subjects.
            test: The label of a coefficient whose prior is from `jf.borrow`.
            drifts: By default, -0.6 to 0.6, and the two at which the prior as given meets no effect and the true one.
            probability: The rule for success.
            options: The design, and any other arguments of `power`. `follow_up` is needed.

        Returns:
            A table by drift. `false_positive` and `power` each have their Monte Carlo `_error` and their value
            `_unborrowed`. `posterior_weight` is the borrowed part's mean weight.

        Example:
            >>> borrowing = model.replace(priors={"recurrent[number]": jf.borrow({"estimate": [0.2], "se": [0.1]})})
            >>> borrowing.operating_characteristics(estimate, 116, test="recurrent[number]", follow_up=36, replicates=5)
        """
        return drift.table(self, parameters, size, test, drifts, probability, options)

    def _sections(self) -> display.Sections:
        given = "".join(f"; {column} given {text}" for column, text in self.imputation_formulas.items())
        lines = self.outline() | ({"missing covariates": f"imputed{given}"} if self.imputes else {})
        return {"Model": lines, "Priors (scaled to the data when it is fitted)": self.prior_outline()}

    def __repr__(self) -> str:
        return display.text(type(self).__name__, self._sections())

    def _repr_html_(self) -> str:
        return display.html(type(self).__name__, self._sections())


def _refuse_list(data: Any) -> None:
    if isinstance(data, list | tuple):
        raise ModelError("Only sample and optimize take a list of completed data sets.")


def _refuse_weights(study: Study) -> None:
    if study.weights is not None:
        raise ModelError(
            "A NumPyro model is not supported with weights: the draws of a weighted likelihood have the wrong spread "
            "until they are adjusted. Use model.sample, which does that."
        )


def _seed(seed: int | None) -> int:
    if seed is None:
        return int(np.random.default_rng().integers(2**31))
    require_count("seed", seed, 0, 2**63 - 1)
    return int(seed)
