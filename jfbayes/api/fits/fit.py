"""`Fit`, the base class that holds what a `Posterior` and an `Estimate` have in common."""

from __future__ import annotations

import os
from abc import abstractmethod
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from jfbayes import display
from jfbayes.analysis.accuracy.landmark import Period
from jfbayes.analysis.checks import predictive
from jfbayes.analysis.comparison import borrowing
from jfbayes.analysis.estimands import by_chain, effects, thresholds
from jfbayes.analysis.estimands.contrasts import Trial
from jfbayes.analysis.heterogeneity import shapes
from jfbayes.analysis.projection.plan import Plan
from jfbayes.api.fits import cross_validation
from jfbayes.api.fits.heterogeneity import Heterogeneity
from jfbayes.api.fits.methods import account_of, versions, without_versions
from jfbayes.api.fits.predictions import Predictions
from jfbayes.api.results import legend
from jfbayes.api.results.accuracy import Accuracy
from jfbayes.api.results.check import Check
from jfbayes.api.results.prior_comparison import PriorComparison
from jfbayes.api.results.projection import Projection
from jfbayes.data.withheld import with_records
from jfbayes.errors import ModelError, naming, quoted, require_choice, warn
from jfbayes.inference import pooling
from jfbayes.inference.diagnostics import Diagnosis
from jfbayes.interface.study import Study
from jfbayes.storage import without_records
from jfbayes.storage.functions import saved_cautions
from jfbayes.storage.without_records import StudyWithoutRecords

if TYPE_CHECKING:
    import xarray as xr

_PRINTED_BASELINE_ROWS = 24


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Predictions, Heterogeneity):
    """What a `Posterior` and an `Estimate` have in common. A fit is immutable, and prints its effects and verdict."""

    _study: Study
    _design_cautions: tuple[str, ...]
    _saved_by: str | None = field(default=None, kw_only=True)  # The version behind a fit that was loaded.

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._study.spec

    @property
    def data(self) -> Any:
        """The data as fitted, without any subjects who were dropped, and blank where completed data sets differ."""
        return with_records(self._study.data)

    @property
    def _has_records(self) -> bool:
        return not isinstance(self._study, StudyWithoutRecords)

    def _require_records(self, what: str) -> None:
        with_records(self._study.data, what)

    @property
    def n_subjects(self) -> int:
        """How many subjects were fitted."""
        return self._study.data.n_subjects

    @abstractmethod
    def summary(self, level: float = 0.95) -> pd.DataFrame: ...

    @abstractmethod
    def diagnose(self) -> Diagnosis: ...

    @abstractmethod
    def _method(self) -> dict[str, str]:
        """How the fit was made, in words."""

    @abstractmethod
    def _refit(self) -> tuple[str, dict[str, Any]]:
        """The model's method that made this fit, and its options."""

    @abstractmethod
    def _write(self, path: str | os.PathLike) -> Path: ...

    @abstractmethod
    def _probability_below(self, values: pd.Series) -> np.ndarray:
        """The probability that each parameter is under its value here. The index has their labels."""

    def save(self, path: str | os.PathLike, *, records: bool = True) -> Path:
        """Write one netCDF file, which `jf.load` reopens and ArviZ reads. By default it holds the data too.

        Args:
            path: The file to write.
            records: False leaves out every subject's rows, id, frailty and likelihood. That fit still gives its
                summaries, curves for `newdata`, forecasts for new subjects and a prior for `jf.borrow`. Knots, levels
                and counts remain: the manual's page on saved fits lists them.

        Returns:
            Its path.

        Example:
            >>> fit.save("bladder.nc")
            >>> jf.load(fit.save("to-share.nc", records=False)).effects()
        """
        require_choice("records", records, (True, False))
        return (self if records or not self._has_records else self._without_records())._write(path)

    def _without_records(self) -> Self:
        after, typical = self._fit_cautions, self._draws.typical()  # They are kept, so are worked out with their ids.
        with naming(ids=False):
            before, methods = tuple(map(quoted, self._design_cautions)), without_versions(self, None)
        study = without_records.of(self._study, typical, after, methods, self._method())
        return replace(self, _study=study, _design_cautions=before)

    def effects(
        self, level: float = 0.95, *, threshold: float | Mapping[str, float] | None = None, summary: bool = True
    ) -> pd.DataFrame | xr.DataArray:
        """Rate and hazard ratios with their intervals, and the probability that each is under a threshold.

        A ratio is the exponential of the coefficient's estimate. For an effect that varies with time, see `effect`.

        Args:
            level: The intervals' coverage.
            threshold: `p_below` is the posterior probability of a ratio under this number, which may be a dict by
                label. By default, no effect.
            summary: False gives the ratios' draws instead, as an `xarray.DataArray` by `chain, draw, effect`.

        Returns:
            A table indexed by summary label. An `Estimate`'s has `p_below` only if `threshold` is given, and it is
            then a normal approximation.

        Example:
            >>> fit.effects(level=0.9, threshold=0.8)
        """
        if by_chain.wanted(summary, threshold):
            return effects.constant_by_chain(self._draws)
        return self._effects(self.summary(level), threshold)

    def _effects(self, summary: pd.DataFrame, threshold: Any = None) -> pd.DataFrame:
        table, draws = effects.constant(self._study, summary), self._draws
        if draws.point is not None and threshold is None:
            return table
        cuts = effects.constant_thresholds(self._study, threshold)
        table = table.assign(threshold=cuts["threshold"], p_below=self._probability_below(cuts["coefficient"]))
        table.attrs = {"draws": len(draws)} | thresholds.approximation(draws.point)
        return table

    def borrowing(self) -> pd.DataFrame:
        """The weight of the borrowed part of each prior from `jf.borrow`, before and after the data.

        A posterior weight far under the prior's shows a conflict with the earlier studies. An `Estimate`'s rests on a
        normal approximation to the likelihood.

        Returns:
            A table by label, with the columns `effective_sample_size prior_weight posterior_weight`.

        Example:
            >>> prior = jf.borrow({"estimate": [0.2], "se": [0.1]})
            >>> model.replace(priors={"recurrent[number]": prior}).optimize(data).borrowing()
        """
        if not len(table := borrowing.table(self)):
            raise ModelError("No coefficient of this fit has a prior from jf.borrow. Give it one with priors=.")
        return table

    @cached_property
    def _fit_cautions(self) -> tuple[str, ...]:
        draws, program = self._draws, self._study.program
        if isinstance(self._study, StudyWithoutRecords):
            return tuple(self._study.remains.cautions)
        if program and not program.is_whole:
            return saved_cautions(self._study)
        with np.errstate(all="ignore"):
            found = tuple(self._study.cautions(draws.typical(), draws.stack)) + borrowing.cautions(self)
        count = len(self._study.completed)
        return found + (pooling.cautions(self._study, self._between, count) if count else ())

    @property
    @abstractmethod
    def _between(self) -> np.ndarray:
        """The share of each row's variance that lies between completed data sets."""

    @property
    def _knows_priors(self) -> bool:
        """Whether the fit is known to have had its model's priors."""
        return True

    def _fmi(self) -> dict[str, np.ndarray]:
        count = len(self._study.completed)
        return {"fmi": pooling.missing_information(self._between, count)} if count else {}

    def _announced(self) -> Self:
        """Warn of what the verdict says, since a script may never print it."""
        for message in (*self.diagnose().problems, *self._fit_cautions):
            warn(message)
        return self

    def check(
        self,
        *,
        by: str | None = None,
        stop: str | None = None,
        replicates: int = predictive.USUAL_REPLICATES,
        level: float = 0.95,
        seed: int | None = 0,
    ) -> Check:
        """Replicate the study under its own design, and compare the real data with the replicates.

        It examines the observed curves, and the residuals against time, earlier events, covariates and entry. The tail
        probabilities allow for the fitting, and even the true model has a 5% chance of any flag.

        Args:
            by: Also check within each level of this column, at its first value. A numeric one is cut in thirds.
            stop: A column that says when follow-up would have ended for those who died. Left out, that is drawn.
            replicates: How many studies make the curves' bands. From 100 on the table is the same; under that, it
                gives no verdict. Past 200, they stop at 20 million simulated subjects in all. Left out, it is 500, or
                fewer in proportion past 2,000 subjects or 4,000 events and measurements, with the same table.
            level: The coverage of the curves' bands at each point, and of the residuals' at all points at once.
            seed: Seeds the replicates.

        Returns:
            A `Check`, which prints its verdict, with what it saw and what to try, and has `plot()`.

        Example:
            >>> fit.check(by="treatment", replicates=100)
        """
        kind = "Posterior" if self._draws.point is None else "Fitted"
        return Check(**vars(predictive.check(self._draws.filled(seed), by, stop, replicates, level, seed, kind)))

    def accuracy(
        self,
        data: Any = None,
        *,
        landmark: float,
        horizon: float,
        folds: int | None = None,
        executor: Executor | None = None,
        level: float = 0.95,
        draws: int | None = None,
        seed: int | None = 0,
    ) -> Accuracy:
        """Score the forecasts made at a landmark, for those under observation then, against what happened.

        Args:
            data: New subjects, in any form that `forecast` takes. Left out, the fit's own, which flatters it.
            landmark: A time on the data's clock.
            horizon: How long after the landmark.
            folds: Instead of new data, split the subjects into this many parts, and forecast each from a refit to the
                rest by this fit's method.
            executor: Any `concurrent.futures` executor to run the refits on.
            level: The intervals' coverage.
            draws: How many draws a posterior's forecasts are averaged over. By default 100; or if that would be
                slow, 20 or 40 that are chosen to have the posterior's mean.
            seed: Seeds the folds, and the bootstrap behind the intervals.

        Returns:
            An `Accuracy`, with the AUC, the Brier score, calibration and the error of counts.

        Example:
            >>> estimate.accuracy(landmark=12, horizon=12, folds=2)
        """
        period = Period.of(landmark, horizon)
        return Accuracy(**vars(cross_validation.assess(self, data, period, folds, executor, level, draws, seed)))

    def project(
        self,
        horizons: Any,
        *,
        active: str | None = None,
        stop: float | str | None = None,
        recruits: int = 0,
        accrual: float = 0.0,
        dropout: float = 0.0,
        cut: Any = None,
        level: float = 0.95,
        replicates: int = 1000,
        seed: int | None = 0,
    ) -> Projection:
        """Continue the study from each living subject's own history and random effects, as at an interim look.

        Those who go on are alive and have not dropped out. Each goes on from their last row, with its covariates.

        Args:
            horizons: How long past the last rows: one length of time, or several.
            active: A column whose last row is 1 for those who are still followed, and 0 for the rest.
            stop: Each subject's planned end of follow-up, on the data's clock: a time, or a column of them.
            recruits: How many more subjects join. Each has the covariates and entry of one of the cohort.
            accrual: The time over which they join, evenly.
            dropout: The rate at which subjects are lost at random, besides any hazard of drop-out in the model.
            cut: The date of the last rows, such as "2026-03-31". Times are then given as dates too.
            level: The intervals' coverage.
            replicates: How many courses of the study are simulated.
            seed: Seeds them.

        Returns:
            A `Projection`, with a `table` of totals, `when` a total is reached, the chance of `success` and `plot()`.

        Example:
            >>> fit.project([6, 12], stop=60, recruits=20, accrual=6, cut="2026-03-31", replicates=100)
        """
        plan = Plan.of(self.data, active, stop, recruits, accrual, dropout)
        return Projection._of(self._draws, plan, horizons, cut, level, replicates, seed)

    def methods(self, *, labels: Mapping[str, Any] | None = None) -> str:
        """A paragraph for a paper: this fit's model, corrections, priors, method of fitting and versions.

        Args:
            labels: As for `report`.

        Returns:
            The paragraph, and after an empty line the works that it cites, a line each.

        Example:
            >>> print(fit.methods(labels={"number": "the number of tumours"}))
        """
        if isinstance(study := self._study, StudyWithoutRecords) and labels is None:
            return "\n".join([f"{study.remains.paragraph} {versions(self)}.", "", *study.remains.references]).strip()
        self._require_records("methods() with labels")
        methods = account_of(self, labels)
        return "\n".join([methods.paragraph, "", *methods.references]).strip()

    def report(
        self,
        path: str | os.PathLike,
        *,
        title: str | None = None,
        treatment: str | None = None,
        horizon: float | None = None,
        control: Any = None,
        alive_at: float | None = None,
        labels: Mapping[str, Any] | None = None,
        priors: PriorComparison | None = None,
        randomised: bool = False,
        ids: bool = False,
        threshold: float | Mapping[str, float] | None = None,
    ) -> Path:
        """Write a report for a co-author: findings, subjects, effects, curves, checks and methods, and an appendix.

        Args:
            path: A self-contained HTML file; or a Word file if it ends in .docx, which needs python-docx.
            title: The report's heading.
            treatment: A column of arms. The report then opens with their `contrasts`, and has curves by arm.
            horizon, control: As for `contrasts`.
            alive_at: The time from which all its contrasts and curves count. By default, the model's origin; or with
                no `treatment`, under delayed entry, the time from which enough are at risk.
            labels: Words for the names of columns, hazards and markers; for a level, as "sex[1]"; and for the time
                axis, as "time".
            priors: The result of this fit's `compare_priors`, for a section on the findings under each prior.
            randomised: Whether `treatment` was assigned at random. Only then does the report speak of its effect.
                Otherwise it speaks of associations, and warns of confounding.
            ids: Whether warnings name the subjects that they concern. By default they only count them.
            threshold: As for `effects`. The findings then give the probability that the treatment's ratios, or the
                coefficients that a mapping names, are below it.

        Returns:
            The file's path.

        Example:
            >>> estimate.report("report.html", title="Thiotepa in bladder cancer", labels={"number": "Tumours"})
        """
        from jfbayes.output import report
        from jfbayes.output.report.priors import require_of
        from jfbayes.output.report.trial import contrasts_of

        self._require_records("A report")
        require_choice("randomised", randomised, (False, True))
        if treatment is None and (horizon is not None or control is not None or randomised):
            raise ModelError("horizon=, control= and randomised= are for comparing arms. Give treatment= too.")
        report.writer_for(path)
        if priors is not None:
            require_of(self, priors)
        methods = account_of(self, labels)
        trial = None if treatment is None else Trial(treatment, control, horizon, alive_at)
        contrasts = trial and contrasts_of(self, trial, ids)
        options: dict[str, Any] = {"randomised": randomised, "ids": ids, "threshold": threshold}
        return report.write(report.compose(self, methods, title, contrasts, alive_at, priors, **options), path)

    def _effect_sections(self, summary: pd.DataFrame) -> display.Sections:
        study = self._study
        table = self._effects(summary)
        table = table[table["measure"] != effects.BASIS]
        sections: display.Sections = (
            {f"Effects{', at a given frailty' if study.frail else ''} (95% intervals)": table} if len(table) else {}
        )
        if curved := shapes.curved(study):
            heading = f"Curved effects, as ratios: see shape({curved[0][1]!r}) for the whole curve"
            ratios = shapes.headlines(self._draws)
            if len(ratios):
                sections[heading] = ratios.drop(columns="hazard")
            if unshown := [
                f"{process}[{name}]: shape({name!r}, hazard={process!r}) says why."
                for process, name in curved
                if not ratios.index.astype(str).str.startswith(f"{process}: {name} ").any()
            ]:
                sections["Curved effects that cannot be shown as ratios"] = unshown
        if len(weights := borrowing.table(self)):
            sections[f"Borrowing{'' if self._draws.point is None else ', by a normal approximation'}"] = weights
        if varying := [
            f"{process}[{name}]: see effect({name!r}, hazard={process!r})." for process, name in study.terms.varying()
        ]:
            sections["Effects that vary with time"] = varying
        return sections

    def _described(self, summary: pd.DataFrame) -> display.Sections:
        study = self._study
        counts = {
            name: f"{number:,.6g}" if number < 1e6 else f"{number:,.0f}" for name, number in study.data.counts().items()
        }
        if "time at risk" in counts and study.data.time_unit:
            counts["time at risk"] += f" {study.data.time_unit}"
        weighted = (
            {"weights": f"column {study.data.roles['weights']!r}; the intervals have the sandwich's spread"}
            if "weights" in study.data.roles
            else {}
        )
        method = study.remains.method if isinstance(study, StudyWithoutRecords) else self._method()
        notes = [*map(quoted, study.notes()), *study.findings(self._draws.typical())]
        return {
            "Estimates (95% intervals)": summary[[not parameter.nuisance for parameter, _ in study.rows.values()]],
            "Data": [", ".join(f"{name} {number}" for name, number in counts.items()), *notes],
            "Model": self.model.outline() | study.terms.placements() | weighted | method,
        } | self._prior_sections()

    def _prior_sections(self) -> display.Sections:
        heading = "Priors" if self._knows_priors else "Priors of the model, which the draws may not have had"
        return {heading: self._study.prior_outline()}

    def _baseline_sections(self, summary: pd.DataFrame) -> display.Sections:
        parameters, sections = [parameter for parameter, _ in self._study.rows.values()], display.Sections()
        if (
            len(table := summary[[p.nuisance and not (p.of_covariate or p.of_smooth) for p in parameters]])
            > _PRINTED_BASELINE_ROWS
        ):
            sections["Baselines"] = [f"{len(table):,} parameters: see summary() and baselines()."]
        elif len(table):
            sections["Baselines, at covariates of 0"] = table
        if len(table := summary[[p.of_covariate for p in parameters]]):
            many = [f"{len(table):,} parameters: see summary() and imputed()."]
            sections["Models of the covariates with blanks"] = many if len(table) > _PRINTED_BASELINE_ROWS else table
        return sections

    def _sections(self) -> display.Sections:
        summary, verdict = self.summary(), self.diagnose()
        judged: display.Sections = {f"Verdict: {verdict.headline}": list(map(quoted, verdict.details))}
        sections = self._effect_sections(summary) | judged | self._described(summary) | self._baseline_sections(summary)
        return sections | legend.of_fit(self, sections)

    def _text(self, ids: bool) -> str:
        with naming(ids):
            return display.text(f"{type(self).__name__} of a {type(self.model).__name__}", self._sections())

    def __repr__(self) -> str:
        return self._text(ids=True)

    def _repr_html_(self) -> str:
        return display.html(f"{type(self).__name__} of a {type(self.model).__name__}", self._sections())
