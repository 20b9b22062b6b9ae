"""Predictive checks: replicate the study under its own design, and see whether the real one stands out.

`fit.check` and the model's prior check call it.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfbayes.analysis.checks import calibration, evidence, findings
from jfbayes.analysis.checks.calibration import Test
from jfbayes.analysis.checks.curves import Statistic, Subgroup
from jfbayes.analysis.checks.evidence import Evidence
from jfbayes.analysis.checks.findings import Finding
from jfbayes.analysis.checks.replicates import Replicates
from jfbayes.analysis.checks.residuals import PROPORTIONALITY
from jfbayes.analysis.checks.stays import StayStatistics
from jfbayes.analysis.checks.tallies import OVERALL, Probe, Tally
from jfbayes.analysis.draws import Draws, tails
from jfbayes.errors import DataError, require_count, warn
from jfbayes.randomness import generator
from jfbayes.tables.columns import find_column
from jfbayes.threads import one_blas_thread

FALSE_ALARMS = 0.05  # The chance that the true model has any flag.
LEAST_REPLICATES = 100
PRIOR = "Prior"
_MOST_GROUPS = 12
_MOST_LIVES, _ALWAYS = 20_000_000, 200  # More would refine only a large cohort's bands, which are hairlines.
_MANY_SUBJECTS = 2000


class AtMost(int):
    """A number of replicates that the user did not choose, so that a large cohort's bands may have fewer."""


USUAL_REPLICATES = AtMost(500)


@dataclass(frozen=True)
class CheckResult:
    curves: pd.DataFrame
    table: pd.DataFrame
    labels: dict[str, tuple[str, str]]  # The axes of each statistic.
    replicates: int
    level: float
    kind: str
    remedies: dict[str, str]  # By statistic, whether or not it is flagged.
    findings: tuple[str, ...]
    examined: tuple[str, ...]
    _has_verdict: bool  # Whether there were enough replicates to flag anything.
    _units: dict[str, str]  # Of each curve's residuals.
    _flags: tuple[Finding, ...]  # The findings, before they were made text.
    _evidence: tuple[Evidence, ...]  # For each flag, with the strongest first.


def first_values(data: Any, name: str) -> pd.Series:
    return data.frame[find_column(data.frame, name, "the covariate")].iloc[data.first_rows]


def _groups(data: Any, by: str | None) -> dict[str, np.ndarray]:
    groups = {OVERALL: np.ones(data.n_subjects, bool)}
    if by is None:
        return groups
    column, name = first_values(data, by), by
    if column.nunique() > _MOST_GROUPS:
        if not pd.api.types.is_numeric_dtype(column):
            raise DataError(f"Column {name!r} has {column.nunique():,} levels; by= takes at most {_MOST_GROUPS}.")
        column = pd.qcut(column, 3, duplicates="drop", precision=2)
    codes, levels = pd.factorize(column, sort=True, use_na_sentinel=False)
    return groups | {f"{name} = {level}": codes == code for code, level in enumerate(levels)}


def _for_bands(replicates: int, again: Replicates, level: float, fitted: bool) -> int:
    """A fit's verdict has replicates of its own. The fewest for a band are those whose range has its coverage."""
    subjects = again.study.data.n_subjects
    most = min(int(replicates), max(_MOST_LIVES // subjects, _ALWAYS))
    if not (fitted and isinstance(replicates, AtMost)):
        return most
    in_proportion = replicates * _MANY_SUBJECTS // max(subjects, again.records // 2)
    return min(most, max(in_proportion, round(2 / (1 - max(level, 0.95))) - 1))


def _curve(statistic: Statistic, seen: np.ndarray, replicated: np.ndarray, gaps: np.ndarray, level: float) -> Any:
    some = ~np.isnan(replicated).all(axis=0)
    # These positions give a new replicate the right chance of lying inside, however few there are.
    quantiles = np.nanquantile(np.where(some, replicated, 0.0), [0.5, *tails(level)], axis=0, method="weibull")
    median, lower, upper = np.where(some, quantiles, np.nan)
    columns = {"statistic": statistic.probe.name, "group": statistic.probe.group, "x": statistic.grid, "observed": seen}
    columns |= {"median": median, "lower": lower, "upper": upper}
    columns |= {"residual": gaps[0], "residual_limit": calibration.simultaneous_band(gaps, level)}
    return pd.DataFrame(columns).dropna(subset="x")


def _along(statistic: Statistic, real: Tally, residuals: np.ndarray) -> np.ndarray:
    """The bins' residuals at the curve's own points: accumulated over time, or as means."""
    assert statistic.grid is not None
    if len(statistic.grid) > residuals.shape[1]:
        return np.pad(residuals.cumsum(axis=1), ((0, 0), (1, 0)))
    return residuals if real.exposure is None else residuals / np.where(real.exposure > 0, real.exposure, np.inf)


class Verdict(NamedTuple):
    """The curves come first."""

    probes: list[Probe]
    tests: list[Test]
    real: list[Tally]  # Summed over the subjects. A prior check has none.

    def table(self) -> pd.DataFrame:
        """Indexed by the place of each probe. Curves and coefficients have their rows even if nothing is left."""
        probes, tests = self.probes, self.tests
        rows = pd.DataFrame({"statistic": [p.name for p in probes], "group": [p.group for p in probes], "p_value": 1.0})
        rows = rows.assign(flagged=False, overall_p_value=1.0, surprise=-np.inf)
        if live := [i for i, test in enumerate(tests) if test.distances is not None]:
            found = calibration.tail_probabilities([probes[i] for i in live], [tests[i] for i in live])
            rows.loc[live, ["p_value", "overall_p_value", "surprise"]] = np.transpose(found)
        always = np.array([p.kind in ("curves", "groups", "counts", "stays", PROPORTIONALITY) for p in probes])
        return rows.assign(flagged=rows["overall_p_value"] <= FALSE_ALARMS)[always | rows.index.isin(live)]


class Checker:
    def __init__(self, draws: Draws, by: str | None, stop: str | None, seed: int | None) -> None:
        self.draws, self.again, self.rngs = draws, Replicates(draws.study, stop), generator(seed, "check").spawn(3)
        shared = (self.again.real, draws.typical(), by)
        self.statistics: list[Statistic] = []
        for name, members in _groups(draws.study.data, by).items():
            group = Subgroup(draws.study, name, members, *shared)
            self.statistics += [*group.statistics(), *(StayStatistics(group) if draws.study.terms.graph else ())]

    def after_fitting(self, effort: float = 1.0) -> Verdict:
        probes, tallies, scores, unweighted = self.again.scored(self.draws, self.statistics, effort, self.rngs[0])
        pool = calibration.Pool(scores, unweighted, self.rngs[1])
        real = [Tally._make(sums if sums is None else sums[0].sum(axis=0) for sums in tally) for tally in tallies]
        return Verdict(probes, self.again.shared_out(pool.test, probes, tallies), real)


def check(
    draws: Draws, by: str | None, stop: str | None, replicates: int, level: float, seed: int | None, kind: str
) -> CheckResult:
    tails(level)
    require_count("replicates", replicates, 10, 100_000)
    with np.errstate(all="ignore"), one_blas_thread():
        checker, fitted = Checker(draws, by, stop, seed), kind != PRIOR
        statistics = checker.statistics
        observed = [each.compute(checker.again.real) for each in statistics]
        wanted = _for_bands(replicates, checker.again, level, fitted)
        replicated = checker.again.curves(draws, statistics, wanted, checker.rngs[2], batched=fitted)
        if fitted:
            verdict = checker.after_fitting(min(replicates / LEAST_REPLICATES, 1.0))
        else:
            verdict = Verdict(
                [s.probe for s in statistics], list(map(calibration.plain_test, observed, replicated)), []
            )
    (probes, tests, real), table, bands = verdict, verdict.table(), []
    count = len(replicated[0])
    if not (has_verdict := (replicates if fitted else count) >= LEAST_REPLICATES):
        warn(f"{count} replicates are too few to flag anything. Use at least {LEAST_REPLICATES}.")
        table = table.assign(flagged=False)
    drawn = {i: each for i, each in enumerate(statistics) if each.grid is not None}
    for i, each in drawn.items():
        gaps = _along(each, real[i], tests[i].residuals()) if fitted else tests[i].residuals()
        bands.append(_curve(each, observed[i], replicated[i], gaps, level))
    flagged = table[table["flagged"]].sort_values("surprise", ascending=False).index
    flags = tuple(findings.finding(probes[i], real[i], tests[i].residuals()) for i in flagged if fitted)
    return CheckResult(
        pd.concat(bands, ignore_index=True),
        table.drop(columns="surprise").reset_index(drop=True),
        {each.probe.name: each.axes for each in drawn.values()},
        count,
        level,
        kind,
        {probes[i].name: probes[i].remedy for i in table.index[::-1] if fitted},
        tuple(map(str, flags)),
        findings.examined(probes[i] for i in table.index),
        has_verdict,
        {each.probe.name: each.probe.what if fitted and not each.probe.mean else "" for each in drawn.values()},
        flags,
        tuple(evidence.of_flag(probes[i], tests[i], fitted, level) for i in flagged),
    )
