"""A complete grid of the population's rates, which `LifeTable` extends and `Paths` walk through."""

from dataclasses import dataclass

import numpy as np

from jfbayes.data.records import read_only
from jfbayes.errors import DataError


@dataclass(frozen=True, eq=False, repr=False)
class RateGrid:
    """Hazards of death per year.

    `rates[g, a, y]` holds for the strata `groups[g]`, from `ages[a]` to `ages[a + 1]` and from `years[y]` to
    `years[y + 1]`.
    """

    ages: np.ndarray
    years: np.ndarray
    strata: tuple[str, ...]
    groups: tuple[tuple[str, ...], ...]
    rates: np.ndarray
    bundled: str | None = None

    def __post_init__(self) -> None:
        for name in ("ages", "years", "rates"):
            object.__setattr__(self, name, read_only(np.array(getattr(self, name), dtype=float)))
        if not (
            self.rates.size
            and self.rates.shape == (len(self.groups), len(self.ages) - 1, len(self.years) - 1)
            and all(edges.ndim == 1 and (np.diff(edges) > 0).all() for edges in (self.ages, self.years))
            and all(len(group) == len(self.strata) for group in self.groups)
            and (np.isfinite(self.rates) & (self.rates >= 0)).all()
        ):
            raise DataError("The life table's rates do not fit its ages, years and strata. Use LifeTable.read.")

    def levels(self, stratum: str) -> list[str]:
        return sorted({group[self.strata.index(stratum)] for group in self.groups})
