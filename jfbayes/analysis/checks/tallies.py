"""Statistics as sums over subjects, which is what lets a few replicates stand for thousands.

The other modules of the predictive check share these types.
"""

from typing import NamedTuple

import numpy as np

from jfbayes.binning import bins_of
from jfbayes.data.spans import Spans

OVERALL = "all"


class Probe(NamedTuple):
    """One row of a check, and the words for what it sees."""

    name: str
    kind: str  # The question that it asks. Rows of a kind share that kind's part of the false alarms.
    what: str  # What is summed; or, with no `where`, a sentence with {} for "more" or "less".
    remedy: str
    where: str = ""  # With {} for a range of the bins.
    edges: np.ndarray = np.empty(0)  # The bins are (edge, next edge], and the outer ones are open.
    whole: bool = False  # Whether the bins hold whole numbers.
    mean: bool = False  # Whether the sums are told as means over the exposure.
    level: bool = False  # Whether a shift that all bins share counts too.
    group: str = OVERALL
    axis: str = ""  # What the bins are of, for a figure.


class Tally(NamedTuple):
    """(blocks, bins). What is expected is the exposure, times the replicates' ratio of the two."""

    observed: np.ndarray
    exposure: np.ndarray | None = None


class Blocks(NamedTuple):
    """Fixed blocks of subjects, in each copy of a cohort."""

    place: np.ndarray
    weight: np.ndarray
    size: int

    @classmethod
    def of(cls, weights: np.ndarray, blocks: int, copies: int) -> "Blocks":
        place = np.arange(len(weights)) % blocks + blocks * np.arange(copies)[:, None]
        return cls(place.ravel(), np.tile(weights, copies), blocks * copies)

    def within(self, members: np.ndarray) -> "Blocks":
        return self._replace(weight=self.weight * np.resize(members, len(self.weight)))

    def sums(self, subject: np.ndarray, bins: np.ndarray, width: int, amounts: np.ndarray | float = 1.0) -> np.ndarray:
        cells, weights = self.place[subject] * width + bins, self.weight[subject] * amounts
        return self.in_cells(cells.ravel(), weights.ravel(), width)

    def in_cells(self, cells: np.ndarray, amounts: np.ndarray, width: int) -> np.ndarray:
        """Of amounts that are weighted already. A cell is its block's place times the width, plus its bin."""
        return np.bincount(cells, amounts, self.size * width).reshape(self.size, width).astype(float)

    def totals(self, columns: np.ndarray) -> np.ndarray:
        """Of an array with a row for each subject."""
        columns = columns.reshape(len(self.place), columns.size // len(self.place))
        return self.sums(np.arange(len(columns))[:, None], np.arange(width := columns.shape[1]), width, columns)

    def time_at_risk(self, spans: Spans, grid: np.ndarray) -> np.ndarray:
        """In each step of the grid, without cutting the spans."""
        subject, ends = np.tile(spans.subject, 2), np.append(spans.lower, spans.upper) - grid[0]
        signs, bins = np.repeat([1.0, -1.0], len(spans.row)), bins_of(grid - grid[0], ends)
        present, since = (
            self.sums(subject, bins, len(grid) + 1, amounts).cumsum(axis=1) for amounts in (signs, signs * ends)
        )
        return np.diff(present[:, :-1] * (grid - grid[0]) - since[:, :-1]).clip(0.0)

    def events(self, subject: np.ndarray, times: np.ndarray, grid: np.ndarray) -> np.ndarray:
        return self.sums(subject, bins_of(grid, times), len(grid) + 1)[:, 1:-1]
