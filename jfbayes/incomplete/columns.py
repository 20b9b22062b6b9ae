"""One covariate with blanks: the kind of model that suits it, that model's parameters, and its values as numbers."""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from keyword import iskeyword
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.errors import DataError, listing
from jfbayes.formulas import design as formulas
from jfbayes.formulas.factors import _position
from jfbayes.incomplete import densities, scales
from jfbayes.incomplete.densities import Density
from jfbayes.incomplete.scales import BoxCox, Fixed
from jfbayes.incomplete.uses import Uses
from jfbayes.interface.binding import moments
from jfbayes.interface.mixed_models import regression
from jfbayes.interface.spec import IMPUTE
from jfbayes.likelihood.parameters import POSITIVE, REAL, Parameter, coefficients, part, scalar
from jfbayes.tables.cells import distinct, is_text, label, spread
from jfbayes.tables.columns import floats

NOMINAL, ORDINAL = "logistic", "ordinal logistic"
_WIDTH = 2.5  # Of the priors, in sds of the covariate, or in log odds.
_FEW_VALUES, _EACH = 10, 3  # Numbers are levels if there are so few, with so many subjects each on average.
# Ranges past the largest value seen, at which a skewed one is held. A rate that is exponential in a long tail would
# otherwise explain any early death by an absurd value, and have no mean.
_REACH, _REACH_UNDER_LOG = 0.5, 10.0


def _plain(text: Any) -> str:
    """The text as part of a parameter's name, which is also a variable's in a saved fit."""
    return re.sub(r"[^\w.]+", "_", label(text)).strip("_")


def quoted(name: str) -> str:
    return name if name.isidentifier() and not iskeyword(name) else f"`{name}`"


class Covariate(ABC):
    levels: pd.Series | None = None
    typical = 0.0
    held = ""  # The limits of its imputed values, in words.
    numeric = True  # Whether a new subject may have a value that the fit did not see.

    def __init__(self, name: str, kind: str) -> None:
        self.name, self.kind, self.key = name, kind, IMPUTE + _plain(name)

    @abstractmethod
    def read(self, column: pd.Series) -> np.ndarray:
        """Values that are not blank, as the numbers that are modelled."""

    @abstractmethod
    def written(self, numbers: np.ndarray) -> pd.Series: ...

    @abstractmethod
    def predictor(self) -> str:
        """Its term in the default model of another column."""

    @abstractmethod
    def parameters(self, labels: Sequence[str], x: np.ndarray, y: np.ndarray) -> list[Parameter]:
        """The model's parameters, scaled to the subjects who have the covariate. `x` starts with a column of ones."""

    @abstractmethod
    def density(self, x: np.ndarray, y: np.ndarray) -> Density: ...


class Continuous(Covariate):
    def __init__(self, name: str, scale: Fixed | BoxCox, seen: pd.Series, uses: Uses) -> None:
        super().__init__(name, next((kind for kind, fixed in scales.FIXED.items() if fixed == scale), scales.BOX_COX))
        values, width = floats(seen, "to impute"), np.ptp(floats(seen, "to impute"))
        self.scale, self.typical = scale, float(scale.forward(values).mean())
        breaks = [number for number in uses.breaks(name) if number > scale.least]
        reach = np.inf if self.kind == scales.NORMAL else _REACH_UNDER_LOG if uses.as_positive(name) else _REACH
        self._range = [scale.least, values.max() + reach * width]
        if isinstance(scale, BoxCox):
            breaks += scale.heaps
            lowest = values.min() - (0.0 if scale.floor or uses.as_positive(name) else reach * width)
            self._range = [lowest, values.max() if scale.ceiling else self._range[1]]
        self.breaks = np.unique(scale.forward(np.array(breaks)))
        far = max(values.min() - 10 * width, scale.least + 1e-9 * width), values.max() + 10 * width
        for end, value in enumerate(far):
            # A user's function is known to be defined only where it was tried, and may have a pole beyond.
            if name in uses.in_functions or not _defined(uses.alone(name), seen, value):
                self._range[end] = (values.min(), values.max())[end]
        limits = [f"at least {self._range[0]:.4g}"] if self._range[0] > scale.least else []
        self.held = " and ".join(limits + ([f"at most {self._range[1]:.4g}"] if self._range[1] < far[1] else []))

    def read(self, column: pd.Series) -> np.ndarray:
        if ((values := floats(column, "to impute")) <= self.scale.least).any():
            raise DataError(f"Column {self.name!r} was modelled as {self.kind}, but has {values.min():g}. Correct it.")
        return self.scale.forward(values)

    def written(self, numbers: np.ndarray) -> pd.Series:
        return pd.Series(np.clip(self.scale.back(numbers), self._range[0], self._range[1]))

    def predictor(self) -> str:
        return self.scale.term.format(quoted(self.name))

    def as_predictor(self, people: pd.DataFrame) -> np.ndarray:
        """What its term reads, if that cannot be written as a formula."""
        return self.scale.forward(floats(people[self.name], "to impute"))

    def pilot(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
        """Rough coefficients, and the residual sd."""
        if not isinstance(self.scale, BoxCox) or not self.scale.heaps:
            return least_squares(x, y)
        fit = scales.tobit(x, y[:, None], self.scale.censored(y))
        return fit.coefficients[:, 0], float(fit.sd[0])

    def parameters(self, labels: Sequence[str], x: np.ndarray, y: np.ndarray) -> list[Parameter]:
        sd = float(y.std())
        noise = scalar(f"{self.key}_sd", POSITIVE, "HalfNormal", _WIDTH * sd, scale=least_squares(x, y)[1])
        return [regression(self.key, labels, x, float(y.mean()), sd, _WIDTH), noise]

    def density(self, x: np.ndarray, y: np.ndarray) -> densities.NormalDensity:
        return densities.NormalDensity(
            self.key, x, y, self.scale.censored(y) if isinstance(self.scale, BoxCox) else None
        )


class Discrete(Covariate):
    levels: pd.Series

    def __init__(self, name: str, kind: str, seen: pd.Series) -> None:
        super().__init__(name, kind)
        self.levels = seen.take(np.unique(pd.factorize(seen, sort=True)[0], return_index=True)[1]).reset_index(
            drop=True
        )
        self.numeric = kind == ORDINAL and pd.api.types.is_numeric_dtype(seen)
        names = [_plain(level) for level in self.levels[1:]]
        names = names if len(set(names)) == len(names) else [str(k) for k in range(2, len(names) + 2)]
        self._keys = tuple(f"{self.key}_{suffix}" for suffix in names) if len(names) > 1 else (self.key,)

    def read(self, column: pd.Series) -> np.ndarray:
        if self.numeric:
            return np.abs(floats(column, "to impute")[:, None] - self.levels.to_numpy(float)).argmin(axis=1)
        (codes, values), levels = distinct(column), self.levels.tolist()
        return spread([_position(value, levels, self.name) for value in values], codes, np.nan, float)

    def written(self, numbers: np.ndarray) -> pd.Series:
        return self.levels.take(numbers.astype(int)).reset_index(drop=True)

    def predictor(self) -> str:
        coded = self.kind == NOMINAL and len(self.levels) > 2 and pd.api.types.is_numeric_dtype(self.levels)
        return f"C({quoted(self.name)})" if coded else quoted(self.name)

    def parameters(self, labels: Sequence[str], x: np.ndarray, y: np.ndarray) -> list[Parameter]:
        counts = np.bincount(y.astype(int))
        odds = np.log(counts[1:] / counts[0])
        if self.kind == NOMINAL:
            return [regression(key, labels, x, start, 1.0, _WIDTH) for key, start in zip(self._keys, odds, strict=True)]
        self._mean, sd, prior_sd = moments(x[:, 1:], np.ones(len(x)))
        means = part(f"{self.key}_level", REAL, "Normal", 0.0, 2 * _WIDTH, offset=odds)
        text = f"Normal(the log odds among those seen, {2 * _WIDTH:g}) at the mean covariates"
        found = [Parameter(means.name, tuple(map(label, self.levels[1:])), (means,), (text,))]
        if len(sd):
            found.append(coefficients(self.key, labels[1:], _WIDTH / prior_sd, 1 / sd / y.std()))
        return found

    def density(self, x: np.ndarray, y: np.ndarray) -> Density:
        if self.kind == NOMINAL:
            return densities.Nominal(self._keys, x, y)
        return densities.OrdinalDensity(self.key, len(self.levels), x[:, 1:] - self._mean, y)


def least_squares(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
    """The coefficients and the residual sd."""
    found = np.linalg.lstsq(x, y)[0]
    return found, max(float(np.sqrt(((y - x @ found) ** 2).sum() / max(len(y) - len(found), 1))), 1e-6 * y.std())


def _defined(factors: list[str], seen: pd.Series, value: float) -> bool:
    """Whether these factors have a value there, as bs() has none outside the data's range."""
    design = formulas.learn(" + ".join(factors), seen.to_frame(), role="imputation", intercept=False)[0]
    try:
        design.matrix(pd.DataFrame({seen.name: [value]}))
    except DataError:
        return False
    return True


def discrete_kind(name: str, seen: pd.Series, uses: Uses) -> str | None:
    """None for a continuous column."""
    if (count := seen.nunique()) < 2:
        raise DataError(f"Column {name!r} is {listing(seen[:1])} wherever it is filled in. Leave it out.")
    if isinstance(seen.dtype, pd.CategoricalDtype):
        return ORDINAL if seen.dtype.ordered and count > 2 else NOMINAL
    if count == 2 or is_text(seen) or uses.as_category(name):
        return NOMINAL
    return ORDINAL if count <= min(_FEW_VALUES, len(seen) / _EACH) else None
