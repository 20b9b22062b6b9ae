"""What a check examined and what it saw, in plain words. `predictive` calls it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jfbayes.analysis import wording
from jfbayes.analysis.checks.residuals import PROPORTIONALITY
from jfbayes.analysis.checks.tallies import OVERALL, Probe, Tally

_CLOSE = 0.9
_QUESTIONS = {
    "curves": "the observed curves",
    "groups": "those in each group",
    "counts": "the numbers of events that subjects have",
    "stays": "the lengths of stays",
    "baselines": "the shape of each rate over time",
    "gaps": "the time since the last event",
    "association": "how each rate goes with earlier events",
    "shapes": "the shape of each continuous covariate's term",
    "entry": "the time of entry",
    PROPORTIONALITY: "whether ratios are constant in time",
    "interactions": "interactions of the covariates",
    "columns": "the data's other columns",
    "groupings": "groups that the model leaves out",
    "slopes": "whether ratios differ between its groups",
    "dispersion": "the spread of counts in each level of a factor",
    "frailty": "a frailty",
    "cure": "a cured fraction",
    "links": "other links to a marker",
    "trajectories": "a marker's course over time and before death",
    "spread": "a marker's spread",
}


class Finding(NamedTuple):
    """A flagged statistic, a sentence on what was seen, and one on what to try."""

    statistic: str
    seen: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.statistic}: {self.seen} {self.remedy}"


def examined(probes: Iterable[Probe]) -> tuple[str, ...]:
    kinds = {probe.kind for probe in probes}
    return tuple(words for kind, words in _QUESTIONS.items() if kind in kinds)


def worst_run(residuals: np.ndarray, level: bool) -> slice:
    """The neighbouring bins whose sum is the most standard deviations from 0, or the fewest that come close.

    A fit matches the total, so an excess in one bin is also a lack in all the others, which says less.
    """
    totals = np.pad(residuals.cumsum(axis=1), ((0, 0), (1, 0)))
    products = totals[1:].T @ totals[1:] / (len(totals) - 1)
    variances = np.diag(products) + np.diag(products)[:, None] - 2 * products
    z = np.triu(np.abs(totals[0] - totals[0, :, None]) / np.sqrt(variances.clip(0) + 0.05 * variances.max() + 1e-300))
    z[0, -1] *= level
    runs = np.argwhere(np.triu(~(z < _CLOSE * z.max()), 1))
    return slice(*min(runs, key=lambda run: (run[1] - run[0], -z[tuple(run)])))


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _range(probe: Probe, run: slice) -> str:
    lower, upper = np.concatenate([[-np.inf], probe.edges, [np.inf]])[[run.start, run.stop]]
    if probe.whole:
        first = max(lower + 1, 0)
        if upper == np.inf:
            return f"{first:.0f} or more"
        if first == 0:
            return f"at most {upper:.0f}" if upper else "no"
        return f"{first:.0f} to {upper:.0f}" if upper > first else f"{first:.0f}"
    if lower == -np.inf:
        return "of any size" if upper == np.inf else f"up to {_number(upper)}"
    return f"over {_number(lower)}" if upper == np.inf else f"{_number(lower)} to {_number(upper)}"


def _where(probe: Probe, run: slice) -> str:
    if run == slice(0, len(probe.edges) + 1):
        return ""
    text = probe.where.replace("{}", bins := _range(probe, run))
    return " " + (text.removesuffix("s") if probe.whole and bins in ("1", "at most 1") else text)


def finding(probe: Probe, real: Tally, residuals: np.ndarray) -> Finding:
    """`real` has the sums over all subjects, and `residuals` the real study's and then the replicates'."""
    group = "" if probe.group == OVERALL else f"where {probe.group}, "
    if not probe.where:
        seen = probe.what.replace("{}", "more" if residuals[0, 0] > 0 else "less")
        return Finding(probe.name, f"{wording.sentence(group + seen)}.", probe.remedy)
    run = worst_run(residuals, probe.level)
    where = _where(probe, run)
    observed, excess = real.observed[run].sum(), residuals[0, run].sum()
    if probe.kind == PROPORTIONALITY:
        seen = f"{probe.what} is {'above' if excess > 0 else 'below'} its overall estimate{where}"
    elif probe.mean:
        assert real.exposure is not None
        mean, expected = np.array([observed, observed - excess]) / (real.exposure[run].sum() + 1e-300)
        seen = f"{probe.what}{where} is {_number(mean)}, against {_number(expected)} expected"
    else:
        seen = f"there were {observed:,.0f} {probe.what}{where}, against {max(observed - excess, 0):,.1f} expected"
    return Finding(probe.name, f"{wording.sentence(group + seen)}.", probe.remedy)
