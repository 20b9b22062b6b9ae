"""A user's function of columns as a part of the log rate, for compiled code and for predictions in NumPy."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfbayes.errors import ModelError
from jfbayes.inference.programs import tracing
from jfbayes.inference.programs.functions import Absent, shape_of
from jfbayes.inference.programs.source import TermSource
from jfbayes.inference.programs.tracing import BLOCK, Site, Traced
from jfbayes.likelihood.arrays import Array, Values, is_jax, pad

_SIZES = (16, *(BLOCK * 8**power for power in range(6)))  # Few, since each compiles.


@jax.tree_util.register_static
class TermCode:
    """The function is traced for one row and mapped over the rest, so that no row's value can depend on another's."""

    def __init__(self, source: TermSource) -> None:
        self.source, self.digest = source, source.key
        self.sites: dict[str, tuple[int, ...]] = {}
        if isinstance(source.function, Absent):
            return
        with tracing.blamed_on(f"The term {source.key!r}"):
            jax.eval_shape(lambda: self._run(self._note, jnp.zeros((1, source.columns))))
            self._one = self._traced(1)
        self.digest = self._one.digest(self.sites)

    def _note(self, site: Site) -> Any:
        self.sites[site["name"]] = shape_of(site)
        return jnp.zeros(shape_of(site))

    def _run(self, choose: Any, rows: Any) -> Any:
        added = tracing.run(lambda: self.source.function(*rows.T), choose)[0]
        if not hasattr(added, "shape") or added.shape not in ((len(rows),), ()):
            found = f"the shape {added.shape}" if hasattr(added, "shape") else type(added).__name__
            raise ModelError(
                f"The term {self.source.key!r} must return one number a row, but for {len(rows)} it returns {found}."
            )
        return jnp.broadcast_to(added, len(rows)).astype(float)

    def _traced(self, count: int) -> Traced:
        def at(values: Values, rows: Array) -> Array:
            def choose(site: Site) -> Array:
                if shape_of(site) != self.sites.get(name := site["name"]):
                    raise ModelError(
                        f"The site {name!r} of the term {self.source.key!r} has a shape that follows the number of "
                        "rows, which changes from one prediction to the next. Give it a fixed shape."
                    )
                return values[name]

            return self._run(choose, rows)

        return Traced(
            at, {n: np.zeros(shape) for n, shape in self.sites.items()}, np.zeros((count, self.source.columns))
        )

    def mapped(self, values: Values, rows: Array) -> Array:
        shaped = {name: jnp.asarray(values[name], float).reshape(shape) for name, shape in self.sites.items()}
        return jax.vmap(lambda row: self._one(shaped, row[None])[0])(rows)

    def __call__(self, values: Values, column: Array) -> Array:
        rows = column  # Of all the function's arguments.
        if isinstance(self.source.function, Absent):
            self.source.function()
        used = {name: values[name] for name in self.sites}
        if is_jax(used, rows):
            return self.mapped(used, rows)
        size = next((size for size in _SIZES if size >= len(rows)), len(rows))
        added = tracing.evaluated(_mapped, self, used, pad(np.asarray(rows, float), size))[: len(rows)]
        if np.isnan(added).any() and all(np.isfinite(value).all() for value in used.values()):
            raise ModelError(
                f"The term {self.source.key!r} gives NaN for {_shown(rows[np.isnan(added)][0])}, at {at_sites(used)}. "
                "Keep its columns and its sites within the ranges where it is defined."
            )
        return added

    @cached_property
    def _block(self) -> Traced:
        with tracing.blamed_on(f"The term {self.source.key!r}"):
            return self._traced(BLOCK)

    def tried(self, values: Values, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's value, its derivative along the sites, and its value when the function sees many rows at once."""
        used = {name: np.reshape(values[name], shape) for name, shape in self.sites.items()}
        return tracing.in_blocks(lambda block: _tried(self, used, block), rows)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TermCode) and self.digest == other.digest

    def __reduce__(self) -> tuple:
        return TermCode, (self.source,)


@jax.jit
def _mapped(code: TermCode, values: Values, rows: Array) -> Array:
    return code.mapped(values, rows)


@jax.jit
def _tried(code: TermCode, values: Values, rows: Array) -> tuple[Array, Array, Array]:
    def slope(row: Array) -> Any:
        gradient = jax.grad(lambda sites: code.mapped(sites, row[None])[0])(values)
        return sum((jnp.sum(each) for each in gradient.values()), jnp.zeros(()))

    return code.mapped(values, rows), jax.vmap(slope)(rows), code._block(values, rows)


def _shown(numbers: Any) -> str:
    return ", ".join(f"{number:.4g}" for number in np.ravel(numbers)[:6])


def at_sites(values: Mapping[str, Any]) -> str:
    return "; ".join(f"{name} = {_shown(value)}" for name, value in values.items())
