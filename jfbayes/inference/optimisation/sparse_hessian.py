"""The Hessian of a target in the effects of its groups, from a few differences of its gradient.

Two effects interact only if a subject has both, so many can be moved at once and still be told apart: a colouring of
the graph of groups (Curtis, Powell and Reid). Effects that no chain of subjects connects are in separate blocks.
`integrated` and `grouped` use it. See "Hierarchical terms" in docs/methods.md.
"""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jfbayes.inference.layout import Layout
from jfbayes.inference.optimisation.optimizer import Function
from jfbayes.likelihood.arrays import Array, namespace

_STEP = 1e-3


class Probe(NamedTuple):
    """Moving every one of `columns` changes the gradient at each of `rows` through that row's column alone."""

    rows: np.ndarray
    columns: np.ndarray
    mirrored: bool  # Whether no other probe gives the transposed entries.


class _Grouping(NamedTuple):
    members: np.ndarray  # Each subject's level.
    firsts: list[int]  # The coordinate at which each of its effects starts.
    levels: int


def _groupings(layout: Layout, memberships: Mapping[str, np.ndarray]) -> list[_Grouping]:
    found, first = list[_Grouping](), 0
    for part in (part for part in layout.parts if part.name in layout.random):
        members = memberships[part.name]
        same = [each for each in found if each.levels == part.size and np.array_equal(each.members, members)]
        if not same:
            found.append(_Grouping(members, [], part.size))
        (same or found[-1:])[0].firsts.append(first)
        first += part.size
    return found


def _colours(moved: np.ndarray, read: np.ndarray) -> np.ndarray:
    """For pairs of levels in the order of `moved`, colours such that no level of `read` meets one colour twice."""
    taken: dict[int, set[int]] = {}
    colours = np.empty(len(moved), int)
    for pairs in np.split(np.arange(len(moved)), np.flatnonzero(np.diff(moved)) + 1):
        sets = [taken.setdefault(level, set()) for level in read[pairs].tolist()]
        used = set().union(*sets)
        colours[pairs] = colour = min(set(range(len(used) + 1)) - used)
        for each in sets:
            each.add(colour)
    return colours


def _within(grouping: _Grouping) -> Iterator[Probe]:
    levels = np.arange(grouping.levels)
    for first in grouping.firsts:
        yield Probe(np.add.outer(grouping.firsts, levels).ravel(), np.tile(first + levels, len(grouping.firsts)), False)


def _between(one: _Grouping, other: _Grouping) -> Iterator[Probe]:
    pairs = np.unique(np.column_stack([one.members, other.members]), axis=0)
    if np.bincount(pairs[:, 1]).max() > np.bincount(pairs[:, 0]).max():
        one, other, pairs = other, one, np.unique(pairs[:, ::-1], axis=0)
    colours = _colours(*pairs.T)
    for colour in range(colours.max() + 1):
        moved, read = pairs[colours == colour].T
        for first in one.firsts:
            yield Probe(np.add.outer(other.firsts, read).ravel(), np.tile(first + moved, len(other.firsts)), True)


def times(blocks: Array, places: Array, slots: Array, vectors: Array) -> Array:
    """A block-diagonal matrix times vectors along a last axis. `places` and `slots` are a `Pattern`'s."""
    xp = namespace(blocks, vectors)
    products = xp.einsum("bij,...bj->...bi", blocks, vectors[..., places], **({"optimize": True} if xp is np else {}))
    return products.reshape(*vectors.shape[:-1], -1)[..., slots]


class Pattern:
    """The effects lie in blocks of one size. `slots` has each one's flat place in them, and `places` the reverse."""

    def __init__(self, layout: Layout, memberships: Mapping[str, np.ndarray], largest: float = np.inf) -> None:
        """If subjects tie more than `largest` effects together, the ties between groupings are left out."""
        groupings = _groupings(layout, memberships)
        self.size = sum(each.levels * len(each.firsts) for each in groupings)
        self.probes = within = [probe for each in groupings for probe in _within(each)]
        self.probes = within + [probe for pair in combinations(groupings, 2) for probe in _between(*pair)]
        components = self._components()
        self.is_whole = np.bincount(components).max() <= largest
        if not self.is_whole:
            self.probes = within
            components = self._components()
        self._pack(components)

    def _components(self) -> np.ndarray:
        rows, columns = (np.concatenate([probe[axis] for probe in self.probes]) for axis in (0, 1))
        return connected_components(coo_array((np.ones(len(rows)), (rows, columns)), (self.size,) * 2), False)[1]

    def _pack(self, components: np.ndarray) -> None:
        sizes = np.bincount(components)
        self.width, starts, used = int(sizes.max()), np.empty(len(sizes), int), 0
        for component in np.argsort(-sizes, kind="stable"):
            if used % self.width + sizes[component] > self.width:
                used += -used % self.width
            starts[component], used = used, used + sizes[component]
        order = np.argsort(components, kind="stable")
        self.slots = np.empty(self.size, int)
        self.slots[order] = (
            starts[components[order]] + np.arange(self.size) - (sizes.cumsum() - sizes)[components[order]]
        )
        self.places = np.zeros((-(-used // self.width), self.width), int)  # A spare slot's entries are all 0.
        self.places.flat[self.slots] = np.arange(self.size)

    def entries(self, probe: Probe) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where a probe's entries lie in the blocks."""
        return *np.divmod(self.slots[probe.rows], self.width), self.slots[probe.columns] % self.width

    def along(self, function: Function, z: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The whole gradient's derivative along a direction of the effects, which are the last coordinates."""
        step = _STEP / max(np.abs(direction).max(), 1e-100)
        move = np.pad(step * direction, (len(z) - self.size, 0))
        return (function(z + move)[1] - function(z - move)[1]) / (2 * step)

    def roots(self, function: Function, z: np.ndarray) -> tuple[np.ndarray, float]:
        """The blocks of a root of the Hessian's inverse, and the log of its determinant."""
        blocks, spare = np.zeros((*self.places.shape, self.width)), np.ones(self.places.shape, bool)
        for probe in self.probes:
            direction = np.zeros(self.size)
            direction[probe.columns] = 1.0
            change = self.along(function, z, direction)[-self.size :]
            blocks[self.entries(probe)] = change[probe.rows] * (2 if probe.mirrored else 1)
        spare.flat[self.slots] = False
        blocks = (blocks + blocks.swapaxes(1, 2)) / 2 + spare[..., None] * np.eye(self.width)
        try:
            factors = np.linalg.cholesky(blocks)
        except np.linalg.LinAlgError:  # Far from the peak, a curvature may be negative.
            curvatures, directions = np.linalg.eigh(blocks)
            mended = directions * np.maximum(np.abs(curvatures), 1e-6)[:, None] @ directions.swapaxes(1, 2)
            factors = np.linalg.cholesky(mended + 1e-9 * np.abs(curvatures).max() * np.eye(self.width))
        roots = np.linalg.inv(factors).swapaxes(1, 2) * ~spare[:, None]
        return roots, -float(np.log(np.diagonal(factors, axis1=1, axis2=2)).sum())

    def times(self, blocks: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return times(blocks, self.places, self.slots, vectors)

    def solve(self, roots: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """The Hessian's inverse times these."""
        return self.times(roots, self.times(roots.swapaxes(1, 2), vectors))

    def coupling(self, function: Function, z: np.ndarray, roots: np.ndarray) -> np.ndarray:
        """How the effects' peak moves with each of the other coordinates: (others, effects)."""
        moves = _STEP * np.eye(len(z) - self.size, len(z))
        forces = np.array([(function(z - move)[1] - function(z + move)[1])[-self.size :] for move in moves])
        return self.solve(roots, forces.reshape(len(moves), self.size) / (2 * _STEP))
