"""A study whose blanks are imputed within the model."""

from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, Self

import numpy as np

from jfbayes.errors import KEEP_SUBJECTS, DataError, ModelError, listing, subjects
from jfbayes.formulas.factors import missing_in
from jfbayes.hazards.unknown_times.completions import Completions
from jfbayes.incomplete import missing_values
from jfbayes.incomplete.chain import CovariateModels
from jfbayes.incomplete.copies import Copier
from jfbayes.incomplete.likelihood import Given, Imputed
from jfbayes.incomplete.mixed import MixedStudy, Mixer
from jfbayes.incomplete.nodes import GRIDS, ImputationRule
from jfbayes.incomplete.uses import Uses
from jfbayes.inference.compiling import Objective, compiled
from jfbayes.inference.optimisation import modes
from jfbayes.inference.sampling.hmc import path_objective
from jfbayes.inference.target import Likelihood, Purpose
from jfbayes.interface.design import StudyDesign
from jfbayes.interface.study import Forecaster, Study
from jfbayes.likelihood.arrays import Quantity, Values, pad
from jfbayes.tables.columns import find_column

# Standard errors by which the rule may move the fit. Three blanks or more in one subject get the second.
_NEGLIGIBLE, _HARMLESS = 0.02, 0.1
_TRIALS, _FINEST = 8, 4
_AFFORDABLE = 4_000_000  # Rows that a finer rule may add.
_ASSUMED = (
    "Whether a value is blank is taken to depend only on what was seen, outcomes included. The data cannot test this. "
    "The log-likelihood includes that of the imputed columns."
)
_NOT_OUTCOMES = ("id", "entry", "start", "weights", "unit")


def _unchanged(data: Any) -> Any:
    return data


def bind(
    kind: Callable[..., Study], spec: Any, data: Any, design: StudyDesign, uses: Uses, gather: Callable = _unchanged
) -> Study:
    """`gather` puts every covariate of some subjects on their rows, as it has for `data`."""
    named = _named(spec, data, uses)
    for name, reason in uses.barred.items():
        if name in named or missing_in(data.frame[name]).any():
            lacking = data.ids[data.subject[missing_in(data.frame[name])]]
            raise DataError(
                f"Column {name!r} cannot be imputed: {reason}. Fill it in for {subjects(lacking)}. {KEEP_SUBJECTS}"
                if len(lacking)
                else f"Column {name!r} cannot be imputed: {reason}. Leave it out of missing=."
            )
    gaps = [name for name in uses.factors if name in named or missing_in(data.frame[name]).any()]
    lacking = {name: missing_values.source_rows(data, name) < 0 for name in gaps}
    filled, first = missing_values.with_placeholders(data, gaps), data
    if partly := [n for n in gaps if (missing_in(data.frame[n]) & ~lacking[n][data.subject]).any()]:
        note = f"In {listing(partly)}, a value on some of a subject's rows is taken to hold on their blank ones too."
        per_subject = {n: filled.frame[n].iloc[data.first_rows].mask(lacking[n]) for n in partly}
        first = replace(missing_values.with_columns(data, per_subject), notes=(*data.notes, note))
    if not (lacking := {name: blank for name, blank in lacking.items() if name in named or blank.any()}):
        return kind(spec, first, design)
    complete = kind(spec.complete_data_spec, replace(filled, notes=first.notes), design)
    chain = CovariateModels(filled, lacking, uses, named, complete.design)
    return ImputedStudy(spec, first, complete, chain, gather)


def _named(spec: Any, data: Any, uses: Uses) -> dict[str, str]:
    named = {find_column(data.frame, name, "missing="): text for name, text in spec.imputation_formulas.items()}
    roles = (*data.roles.items(), *(data.reading or {}).get("columns", {}).items())
    outcomes = {column for role, column in roles if role not in _NOT_OUTCOMES}
    for name, text in named.items():
        if taken := outcomes.intersection(uses.add(text)):
            raise ModelError(
                f"missing= predicts {name!r} from {listing(sorted(taken))}, which the model is of. The outcomes inform "
                "the blanks through the hazards already, so leave them out."
            )
    if idle := [name for name in named if name not in uses.factors]:
        raise ModelError(f"missing= names {listing(idle)}, which no formula has. Leave it out.")
    return named


class ImputedStudy(MixedStudy):
    def __init__(self, spec: Any, data: Any, complete: Study, chain: CovariateModels, gather: Callable) -> None:
        super().__init__(spec, data, complete)
        self.chain, self._gather = chain, gather
        self.imputed = {covariate.name: covariate.levels for covariate in chain.covariates}
        added = self.design.with_priors([p._replace(nuisance=True, of_covariate=True) for p in chain.parameters])
        self._declare(sorted([*complete.parameters, *added], key=lambda p: p.random))
        if twice := [name for name, count in Counter(p.name for p in self.parameters).items() if count > 1]:
            raise ModelError(f"{listing(twice)} would name two parameters. Rename one of the columns with blanks.")

    @property
    def level(self) -> int:
        """How fine the rule for the missing values is."""
        return int(self.design.imputation.get("level", 0))

    def _at_level(self, level: int) -> Self:
        return self._replaced(design=replace(self.design, imputation=self.design.imputation | {"level": level}))

    def _completed(self, data: Any, dense: bool = False) -> tuple[Completions, Mixer]:
        copier = Copier(self.chain, self._gather(data))
        completions, numbers = copier.completions(ImputationRule(max(self.level - 2 * dense, 0), dense))
        densities = tuple(copier.densities(completions.owner, numbers))
        return completions, lambda copies: replace(
            Imputed.of(copies, completions), densities=pad(densities, len(copies.real))
        )

    def _has_blanks(self, data: Any) -> bool:
        frame = self._gather(data).frame
        needed = {*self.terms.columns(net=False, markers=True), *self.terms.dropout_columns()}
        for name in (column for column in needed - self.imputed.keys() if column in frame):
            if (blank := missing_in(frame[name])).any():
                raise DataError(
                    f"Column {name!r} is blank for {subjects(data.ids[data.subject[blank]])}, but the fit has no model "
                    "for it, since its own data had no blank there. Fill it in, or refit with it named in missing=."
                )
        used = needed & self.imputed.keys()
        return any(missing_in(frame[find_column(frame, name, "the model")]).any() for name in used)

    def forecasts(self, data: Any, landmark: np.ndarray, ahead: np.ndarray, net: bool) -> Forecaster:
        if getattr(self.spec, "ascertainment", None) and self._has_blanks(data):
            raise ModelError(
                "Under ascertainment=, a subject with a blank has no forecast: the covariates' model is of those who "
                "were selected, which a record up to a landmark need not show. Fill it in, or choose others by ids=."
            )
        return super().forecasts(data, landmark, ahead, net)

    def of_covariates(self, data: Any) -> Likelihood:
        completions, mixed = self._completed(data)
        return mixed(Given.of(np.zeros(len(completions.owner))))

    def coarse_and_fine(self, data: Any, latent: bool) -> tuple[Quantity, Quantity]:
        """The likelihood under two rules for the random effects, over the same copies. `tuned` judges those."""
        completions, mixed = self._completed(data)

        def summed(each: Quantity) -> Quantity:
            return lambda values: mixed(Given.of(each(values)[: len(completions.owner)])).pointwise(values)

        coarse, fine = self.complete.coarse_and_fine(completions.data, latent)
        return summed(coarse), summed(fine)

    def tuned(self, purpose: Purpose) -> tuple[Self, list[str]]:
        """The study with as many nodes as it takes for more to leave the fit where it is.

        The spread of the log-likelihood's error over draws is the distance that it moves them, in standard errors.
        """
        copier, study = Copier(self.chain, self.data), self
        if not copier.most_axes:
            return self, []
        allowed, who = _NEGLIGIBLE if copier.most_axes < len(GRIDS) else _HARMLESS, copier.blank.any(axis=1)
        target = self.target("marginal" if self.layout.random else purpose)
        # The sampler then finds this compiled, unless it needs more nodes.
        objective = path_objective(target) if purpose == "marginal" and not self.layout.random else Objective(target)
        objective.trace()
        with compiled(objective.compile) if purpose == "marginal" else nullcontext():
            centre, root, *_ = modes.normal(objective, target.layout, self.data.n_subjects, rough=True)
        points = centre + np.random.default_rng(0).standard_normal((_TRIALS, len(centre))) @ root.T
        trials: list[Values] = [target.forward(z)[0] for z in points]
        some, weights = self.data.subset(who), np.ones(who.sum()) if self.weights is None else self.weights[who]

        def totals(version: Self) -> np.ndarray:
            likelihood = version.likelihood_for(some)
            with np.errstate(all="ignore"):
                return np.array([likelihood.pointwise(values)[: len(weights)] @ weights for values in trials])

        coarse, moved = totals(study), np.inf
        while study.level <= _FINEST and copier.added_rows(ImputationRule(study.level + 1)) <= _AFFORDABLE:
            fine = totals(finer := study._at_level(study.level + 1))
            if (moved := np.std(fine - coarse, ddof=1)) <= allowed or study.level == _FINEST:
                break
            study, coarse = finer, fine
        size = f"about {moved:.1g} standard errors" if np.isfinite(moved) else "an amount that could not be measured"
        text = (
            f"The sum over the blanks is coarse, and may move the estimates by {size}. Impute fewer columns, drop "
            "sharp transforms of them, or compare with a list of completed data sets."
        )
        return study, [] if moved <= _HARMLESS else [text]

    def screen(self) -> list[str]:
        return super().screen() + self.chain.cautions

    def notes(self) -> list[str]:
        return [*super().notes(), *self.chain.notes(), _ASSUMED]
