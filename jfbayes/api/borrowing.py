"""`jf.borrow`, which turns earlier fits or published estimates into a prior."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

from jfbayes.analysis.comparison.borrowing import borrowed_priors
from jfbayes.analysis.estimands.effects import measures_of
from jfbayes.api.fits.fit import Fit
from jfbayes.errors import DataError, ModelError, listing, suggestion, warn
from jfbayes.inference.borrowed import UNIT_SD, Borrowed
from jfbayes.inference.layout import natural_range
from jfbayes.tables.columns import find_column, floats, fold
from jfbayes.tables.files import as_frame

_LOPSIDED = 0.3  # The difference between an interval's two arms, as a share of its length. Rounding gives less.
_LABEL = r"\w*[^\W\d]\w*\[.*[^\d\]].*\]"  # Such as recurrent[arm], and not a citation such as Smith[12].


def _label_of(fits: list[Fit], label: str | None) -> str:
    if label is None:
        if len(effects := dict.fromkeys(name for fit in fits for name in measures_of(fit._study))) != 1:
            raise ModelError(f"Say which effect to borrow, with label=. The choices are: {listing(effects, 25)}.")
        (label,) = effects
    for number, fit in enumerate(fits, 1):
        if not isinstance(label, str) or label not in fit._study.rows:
            raise ModelError(f"Earlier fit {number} has no {label!r}. {suggestion(label, fit._study.rows)}")
        if np.isfinite(natural_range(fit._study.rows[label][0])).any():
            raise ModelError(
                f"{label!r} has a bounded range, which a normal prior does not suit. Borrow a coefficient."
            )
    return label


def _levels_beside(fit: Fit, label: str) -> frozenset[str]:
    """The labels of a factor's coefficients, which are of all its levels but the reference."""
    factor, marker, _ = label.partition("[T.")
    return frozenset(other for other in fit._study.rows if marker and other.startswith(factor + marker))


def _from_fits(fits: list[Fit], label: str | None, robust: Any) -> np.ndarray:
    label, found = _label_of(fits, label), []
    for number, fit in enumerate(fits, 1):
        found.append(fit.summary().loc[label].iloc[:2].to_numpy(float))
        if not (np.isfinite(found[-1]).all() and found[-1][1] > 0):
            raise ModelError(f"Earlier fit {number} has no standard error for {label!r}. See its diagnose().")
        if not fit.diagnose().ok:
            warn(f"Earlier fit {number} has problems, which the prior inherits. See its diagnose().")
        if len(fits) > 1 and label in borrowed_priors(fit):
            warn(f"Earlier fit {number} itself borrowed for {label!r}. A study that it drew on must not be listed too.")
    if len({_levels_beside(fit, label) for fit in fits}) > 1:
        warn(
            f"The earlier fits have different levels of the factor in {label!r}, so it may not be against the same "
            "reference in each. Check that it is, or refit with C(column, ref=...)."
        )
    measure = fits[0]._study.rows[label][0].measure
    if robust and not (measure and measure.ratio):
        warn(f"{label!r} is not a log ratio. Check that Normal(0, {UNIT_SD:g}) is vague on its scale.")
    return np.transpose(found)


def _rows_of(table: pd.DataFrame, label: str | None) -> pd.DataFrame:
    """Of fits' summaries, whose labels may be in the index or in a column. A table of studies is kept whole."""
    levels = (table.index.get_level_values(level) for level in range(table.index.nlevels))
    candidates = [pd.Index(list(map(str, cells))) for cells in (*levels, *(column for _, column in table.items()))]
    for names in candidates:
        if label is not None and label in names:
            return table[names == label]
    for names in candidates:
        if names.str.fullmatch(_LABEL).any() and (label is not None or names.nunique() > 1):
            raise ModelError(
                "The table's rows are parameters, and not studies. Name one of them with label=. "
                + suggestion(label or "", names.unique())
            )
    return table


def _from_table(earlier: Any, label: str | None) -> np.ndarray:
    table = _rows_of(earlier if isinstance(earlier, pd.DataFrame) else as_frame(earlier), label)
    if not len(table):
        raise DataError("The table of earlier studies has no rows.")
    present = {fold(str(name)) for name in table.columns}
    if "ratio" in present and "se" not in present:
        return _from_ratios(table)
    if "se" not in present and {"lower", "upper"} <= present:
        raise DataError("For ratios with 95% intervals, name the columns ratio, lower and upper. Otherwise give se.")
    estimate = _column(table, "estimate", "an estimate, on the log scale for a ratio", positive=False)
    return np.array([estimate, _column(table, "se", "a standard error above 0, on the log scale for a ratio")])


def _column(table: pd.DataFrame, role: str, wanted: str, *, positive: bool = True) -> np.ndarray:
    values = floats(table[name := find_column(table, role, "the earlier studies")], role)
    if (bad := ~np.isfinite(values) | ((values <= 0) & positive)).any():
        raise DataError(
            f"Column {name!r} has {values[bad][0]:g} in row {listing(table.index[bad])}. Give each study {wanted}."
        )
    return values


def _from_ratios(table: pd.DataFrame) -> np.ndarray:
    wanted = "its ratio and the ends of its 95% interval, which are above 0 and not logs"
    ratio, lower, upper = (np.log(_column(table, role, wanted)) for role in ("ratio", "lower", "upper"))
    if (bad := (lower >= ratio) | (ratio >= upper)).any():
        raise DataError(f"The ratio is not between lower and upper in row {listing(table.index[bad])}. Correct it.")
    if (lopsided := np.abs(upper + lower - 2 * ratio) > _LOPSIDED * (upper - lower)).any():
        rows = listing(table.index[lopsided])
        warn(f"On the log scale, the ratio is far from the middle of its interval in row {rows}. Check for a typo.")
    return np.array([ratio, (upper - lower) / (2 * norm.ppf(0.975))])


def borrow(earlier: Any, label: str | None = None, heterogeneity: Any = 0.125, robust: float = 0.2) -> Borrowed:
    """A robust meta-analytic predictive prior for one coefficient, from earlier studies.

    It mixes what those studies predict for a new one with a vague Normal(0, 2), which takes over if the new data
    conflict with them. `fit.borrowing()` gives the weight that the borrowed part keeps.

    Args:
        earlier: A fit, a list of fits, or a table of studies. That has each one's `ratio` and the `lower` and `upper`
            ends of its 95% interval; or its coefficient, which is a ratio's log, as `estimate` and `se`.
        label: The coefficient in the fits, such as "recurrent[arm]". It may be left out if they have only one effect.
        heterogeneity: The sd of the true coefficient between studies, or a NumPyro distribution as its prior.
        robust: The weight of the vague part.

    Returns:
        A NumPyro distribution for `priors=`. It prints its effective sample size.

    Example:
        >>> prior = jf.borrow({"estimate": [-0.4, -0.25], "se": [0.2, 0.15]})
        >>> model.replace(priors={"recurrent[treatment[T.thiotepa]]": prior})
    """
    fits = list(earlier) if isinstance(earlier, list | tuple) else [earlier]
    if not any(isinstance(each, Fit) for each in fits):
        if not fits:
            raise ModelError("earlier is empty. Give a fit, a list of fits, or a table with estimate and se.")
        estimate, se = _from_table(earlier, label)
    elif all(isinstance(each, Fit) for each in fits):
        estimate, se = _from_fits(fits, label, robust)
    else:
        raise ModelError("earlier mixes fits with other things. Put every study in one table with estimate and se.")
    return Borrowed(estimate, se, heterogeneity, robust)
