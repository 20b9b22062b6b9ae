"""The draws of a curve, an effect or a contrast, by chain and draw. This is what `summary=False` returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from jfbayes import limits
from jfbayes.analysis.draws import Draws
from jfbayes.errors import ModelError, require_count
from jfbayes.randomness import generator

if TYPE_CHECKING:
    import xarray as xr


def wanted(summary: Any, threshold: Any) -> bool:
    """Whether a call asks for the draws instead of a table."""
    if not isinstance(summary, bool | np.bool_):
        raise ModelError(f"summary must be True or False, not {summary!r}.")
    if not summary and threshold is not None:
        raise ModelError("threshold= adds a column to a summary. With summary=False, use (draws < threshold).mean().")
    return not summary


class ByChain:
    """All of a fit's draws, or evenly spaced ones from each chain. The choice never depends on what they are for."""

    def __init__(self, draws: Draws, count: int | None = None) -> None:
        self._all, length = draws, len(draws) // draws.chains
        if count is not None:
            require_count("draws", count, 2, limits.DRAWS)
        kept = length if count is None else int(np.clip(count // draws.chains, 1, length))
        self.numbers = np.linspace(0, length - 1, kept).astype(int)
        self._places = (length * np.arange(draws.chains)[:, None] + self.numbers).ravel()

    def __len__(self) -> int:
        return len(self._places)

    def draws(self, unseen: tuple[str, ...] = ()) -> Draws:
        """The chosen draws. An unseen effect, such as a new centre's, has the same value in a draw at every call."""
        total = len(self._all)
        normals = {name: ndtri((generator(0, name).permutation(total) + 0.5) / total) for name in unseen}
        stack = {name: array[self._places] for name, array in (self._all.stack | normals).items()}
        return replace(self._all, stack=stack, unseen=unseen)

    def labelled(self, results: np.ndarray, name: str, axes: Mapping[str, Any], **about: Any) -> xr.DataArray:
        """`results` has one entry for each chosen draw, and `axes` has the labels of its further dimensions."""
        import xarray as xr

        axes = {"chain": np.arange(self._all.chains), "draw": self.numbers, **axes}
        if self._all.point is not None:
            about["note"] = "These are draws from the normal approximation at the estimate."
        values = results.reshape(self._all.chains, len(self.numbers), *results.shape[1:])
        return xr.DataArray(values, axes, list(axes), name, about)
