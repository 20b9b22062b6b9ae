"""The parameters that are linear in their coordinates and have normal priors, taken together as one matrix.

Part by part, each costs the compiler a dozen small kernels. `Target.compact` makes these.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jfbayes.inference.layout import Layout
from jfbayes.likelihood.arrays import Array, namespace, pytree, static
from jfbayes.likelihood.parameters import REAL, Part

_MOST = 200  # Coordinates. The matrix is dense.

Ranges = tuple[tuple[int, int], ...]


@pytree
class NormalParts:
    """The values of the parameters in `places` are slices of offset + matrix @ their coordinates."""

    others: Layout  # Of the other coordinates, to which these parameters are as if fixed.
    places: tuple[tuple[str, int, int], ...] = static()
    coordinates: Ranges = static()
    other_coordinates: Ranges = static()
    offset: Array
    matrix: Array
    mean: Array  # The prior of the coordinates.
    precision: Array
    log_constant: Array

    def split(self, z: Array) -> tuple[Layout, Array, Array]:
        """The other parameters' layout and coordinates, and the log prior density of these coordinates."""
        xp = namespace(z)
        taken, left = (
            xp.concatenate([z[:0], *(z[first:last] for first, last in ranges)])
            for ranges in (self.coordinates, self.other_coordinates)
        )
        values = self.offset + self.matrix @ taken
        template = self.others.template | {name: values[first:last] for name, first, last in self.places}
        log_density = self.log_constant - (self.precision * (taken - self.mean) ** 2).sum() / 2
        return replace(self.others, template=template), left, log_density


def _names(layout: Layout) -> list[str]:
    """The parameters whose parts are all plain normals, and lean only on each other or on fixed values."""
    found: list[str] = []
    barred = {*layout.random, *(tie.name for tie in layout.ties), *(site.name for site in layout.sites)}
    for name in dict.fromkeys(part.name for part in layout.parts):
        parts = [part for part in layout.parts if part.name == name]
        plain = all(type(p) is Part and (p.support, p.family, p.custom) == (REAL, "Normal", None) for p in parts)
        leaning = {link for part in parts for link in part.links} - {name, *found}
        size = sum(len(layout.template[each]) for each in (*found, name))
        if plain and size <= _MOST and name not in barred and not leaning & {*barred, *layout.names}:
            found.append(name)
    return found


def _ranges(chosen: Sequence[bool]) -> Ranges:
    edges = np.flatnonzero(np.diff(np.r_[0, chosen, 0])).tolist()
    return tuple(zip(edges[::2], edges[1::2], strict=True))


def of(layout: Layout) -> NormalParts | None:
    if not (names := _names(layout)):
        return None
    parts = tuple(part for part in layout.parts if part.name in names)
    alone = replace(layout, parts=parts, scalars=frozenset(), program=None, ties=())
    values = alone.forward(np.eye(alone.size + 1, alone.size, -1))[0]
    offset, *moved = np.hstack([values[name] for name in names])
    ends = np.cumsum([0, *(len(layout.template[name]) for name in names)]).tolist()
    chosen = [False] * layout.site_size + [part.name in names for part in layout.parts for _ in range(part.size)]
    mean, sd = (np.concatenate([part.arguments[i] / part.scale for part in parts]) for i in (0, 1))
    return NormalParts(
        replace(layout, parts=tuple(part for part in layout.parts if part.name not in names)),
        tuple(zip(names, ends[:-1], ends[1:], strict=True)),
        _ranges(chosen),
        _ranges([not each for each in chosen]),
        offset,
        (np.array(moved) - offset).T,
        mean,
        sd**-2,
        -np.log(np.sqrt(2 * np.pi) * sd).sum(),
    )
