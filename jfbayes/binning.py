"""The bin of each of many values, on which checks and simulations spend much of their time."""

from typing import Literal

import numpy as np

_FEW_EDGES, _MANY_VALUES, _AT_ONCE = 128, 1000, 16_384


def bins_of(edges: np.ndarray, values: np.ndarray, side: Literal["left", "right"] = "left") -> np.ndarray:
    """As `np.searchsorted`. Among few edges, it is several times quicker to compare each value with them all."""
    if len(edges) > _FEW_EDGES or np.size(values) < _MANY_VALUES:
        return np.searchsorted(edges, values, side)
    flat, under = np.ravel(values), np.less_equal if side == "left" else np.less
    found = np.full(len(flat), len(edges))
    for first in range(0, len(flat), _AT_ONCE):
        some = slice(first, first + _AT_ONCE)
        found[some] -= under(flat[some], edges[:, None]).view(np.uint8).sum(axis=0, dtype=np.uint8)
    return found.reshape(np.shape(values))
