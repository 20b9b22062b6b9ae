"""A planned study: who joins it, for how long they are followed, and the tests by which it succeeds.

`model.power` calls it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import binomtest

from jfbayes.analysis import groups
from jfbayes.analysis.draws import Draws, tails
from jfbayes.analysis.estimands import contrasts
from jfbayes.errors import ModelError, suggestion
from jfbayes.inference.layout import natural_range
from jfbayes.interface.spec import require_time
from jfbayes.interface.study import Study
from jfbayes.tables.columns import fold, numbers

END = "planned_end"  # The column of times at which follow-up ends.
_DRAWS = 200  # For an estimand's standard error.


@dataclass(frozen=True)
class TrialDesign:
    """`Model.power` describes the fields."""

    follow_up: float
    accrual: float
    dropout: float
    covariates: pd.DataFrame | None
    treatment: str | None
    allocation: Mapping[Any, float] | None
    entry: float | str

    def __post_init__(self) -> None:
        for name in ("follow_up", "accrual"):
            require_time(name, getattr(self, name))
        if None in (self.follow_up, self.accrual) or not self.follow_up + self.accrual:
            raise ModelError("Give follow_up, the time from the end of accrual to the end of the study.")
        if not isinstance(self.dropout, Real) or not 0 <= self.dropout < np.inf:
            raise ModelError(f"dropout must be a rate of 0 or more for each unit of time, not {self.dropout!r}.")
        if (shares := self.allocation) is not None and not (
            isinstance(self.treatment, str)
            and isinstance(shares, Mapping)
            and len(shares) > 1
            and all(isinstance(share, Real) and 0 < float(share) < np.inf for share in shares.values())
        ):
            raise ModelError(
                "treatment must name a column, and allocation give two or more arms a positive share each."
            )

    def subjects(self, size: int, rng: np.random.Generator) -> pd.DataFrame:
        frame = pd.DataFrame(index=range(size))
        if self.covariates is not None:
            frame = self.covariates.iloc[rng.integers(len(self.covariates), size=size)].reset_index(drop=True)
        if self.allocation is not None:
            shares = np.cumsum(list(self.allocation.values()))
            arm = np.searchsorted(shares / shares[-1], (rng.permutation(size) + 0.5) / size)
            frame = frame[[name for name in frame if fold(name) != fold(self.treatment)]].copy()
            frame[self.treatment] = pd.Series(list(self.allocation)).array.take(arm)
        followed = self.follow_up + self.accrual * rng.random(size)
        if self.dropout:
            followed = np.minimum(followed, rng.exponential(1 / self.dropout, size))
        entry = numbers(frame, self.entry, "entry") if isinstance(self.entry, str) else self.entry
        return frame.assign(**{END: entry + followed})


def equal_shares(covariates: pd.DataFrame | None, treatment: str) -> dict[Any, float]:
    """Among the arms that the covariates have, or else between 0 and 1."""
    found = [name for name in (() if covariates is None else covariates) if fold(name) == fold(treatment)]
    arms = groups.split(covariates[found[0]].dropna(), "treatment=")[1] if found and covariates is not None else (0, 1)
    return dict.fromkeys(arms, 1.0)


def require_testable(study: Study, tests: list[str], trial: contrasts.Trial | None) -> None:
    signed = [label for label, (p, _) in study.rows.items() if natural_range(p)[0] < 0 and not p.nuisance]
    known = [*signed, *(lines := contrasts.lines_of(study))]
    for test in tests:
        if test not in known:
            raise ModelError(f"test={test!r} is no coefficient or estimand of this model. {suggestion(test, known)}")
        if test in lines:
            if trial is None or len(groups.Arms.of(study, trial.treatment).levels) != 2:
                raise ModelError(f"test={test!r} compares two arms. Give treatment=, with two of them.")
            contrasts.Comparison(Draws(study, {}), trial).require(lines[test])


def contrast_interval(draws: Draws, trial: contrasts.Trial, test: str, level: float) -> np.ndarray:
    """The estimate and Wald's interval, a ratio on the log scale. Quantiles of a few draws would reject too often."""
    line, comparison = contrasts.lines_of(draws.study)[test], contrasts.Comparison(draws, trial)
    plan = comparison.planned([line], draws, _DRAWS)
    scale = np.log if line.contrast == "ratio" else np.asarray
    with np.errstate(all="ignore"):
        values = scale(plan.evaluate()[:, 0, -1, 0, 0])
        centre = values.mean() if draws.point is None else scale(plan.draws.mean(plan.full)[0, -1, 0, 0])
        return centre + np.append(0.0, ndtri(tails(level))) * values.std(ddof=1)


def power_table(results: pd.DataFrame, tests: list[str], replicates: int) -> pd.DataFrame:
    """A study that could not be analysed has failed to show an effect."""
    rows = []
    for size, studies in results.groupby("size", sort=False):
        for test in tests:
            done = studies[studies["test"] == test].dropna(subset=["lower", "upper"])
            successes = int(((done["lower"] > 0) | (done["upper"] < 0)).sum())
            power, bounds = successes / replicates, binomtest(successes, replicates).proportion_ci(method="wilson")
            rows.append(
                {"test": test, "size": size, "power": power, "mc_error": np.sqrt(power * (1 - power) / replicates)}
                | {"lower": bounds.low, "upper": bounds.high, "failed": replicates - len(done)}
                | {"events": studies["events"].mean(), "deaths": studies["deaths"].mean()}
            )
    return pd.DataFrame(rows).sort_values("test", key=pd.Index(tests).get_indexer, kind="stable", ignore_index=True)
