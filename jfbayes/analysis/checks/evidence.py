"""The numbers behind a flag, for the figure that shows why a check failed. `predictive` collects them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jfbayes.analysis.checks import findings
from jfbayes.analysis.checks.calibration import Test
from jfbayes.analysis.checks.omitted import BETWEEN_GROUPS
from jfbayes.analysis.checks.residuals import PROPORTIONALITY
from jfbayes.analysis.checks.tallies import Probe
from jfbayes.analysis.draws import tails

_MOST_BINS = 14


class Evidence(NamedTuple):
    """What one row of a check tested.

    Attributes:
        tested: The test's statistic in the real study, and then in its replicates.
        signed: Whether that is one score in standard errors, and not a distance from the model.
        bins: For a row with several: observed less expected as `residual`, the replicates' range `lower upper`,
            each bin's upper `edge`, and whether it is among the `worst`, of which the finding speaks.
        up: What the residuals are in.
    """

    probe: Probe
    tested: np.ndarray
    signed: bool
    bins: pd.DataFrame | None = None
    up: str = ""


def _ranges(residuals: np.ndarray, level: float) -> pd.DataFrame:
    lower, upper = np.quantile(residuals[1:], tails(level), axis=0)
    return pd.DataFrame({"residual": residuals[0], "lower": lower, "upper": upper})


def _bins(probe: Probe, residuals: np.ndarray, level: float) -> tuple[pd.DataFrame, str]:
    """A curve's many steps are merged into a few bins, none of which straddles an end of the worst run."""
    run, count = findings.worst_run(residuals, probe.level), residuals.shape[1]
    step = -(-count // _MOST_BINS)
    parts = ((0, run.start), (run.start, run.stop), (run.stop, count))
    starts = np.concatenate([np.linspace(a, b, -(-(b - a) // step), endpoint=False) for a, b in parts]).astype(int)
    merged, up = np.add.reduceat(residuals, starts, axis=1), f"Observed less expected {probe.what}"
    if probe.kind == PROPORTIONALITY or probe.mean:  # In its own unit, the mean of a thin bin would flatten the rest.
        sd = merged[1:].std(axis=0)
        merged, up = merged / np.where(sd > 1e-9 * sd.max(), sd, np.inf), "Observed less expected (standard errors)"
    edges = np.append(probe.edges[starts[1:] - 1], np.inf)
    return _ranges(merged, level).assign(edge=edges, worst=(starts >= run.start) & (starts < run.stop)), up


def of_flag(probe: Probe, test: Test, fitted: bool, level: float) -> Evidence:
    """Only a `fitted` model's test has residuals in bins. A prior's is of the curve itself."""
    assert test.distances is not None
    if test.score is not None and not probe.where:
        return Evidence(probe, test.score, signed=True)
    found = Evidence(probe, np.sqrt(test.distances - test.distances.min()), signed=False)
    if probe.kind in BETWEEN_GROUPS:
        levels = _ranges(test.residuals(), level).sort_values("residual", ignore_index=True)
        return found._replace(bins=levels.assign(edge=np.nan, worst=False), up="Observed less expected events")
    if not fitted or not probe.where:
        return found
    bins, up = _bins(probe, test.residuals(), level)
    return found._replace(bins=bins, up=up)
