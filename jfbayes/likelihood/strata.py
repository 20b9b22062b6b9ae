"""Any baseline as a stratified hazard takes it: with parameters in each stratum, and the same knots in all."""

import dataclasses
from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from jfbayes.likelihood.arrays import BLOCK, Array, Values, is_jax, pytree, static, take
from jfbayes.likelihood.baselines import Curve, Exposure
from jfbayes.likelihood.parameters import Parameter, Part


class _Blocks(NamedTuple):
    """Times sorted into blocks of one stratum each, so that the inner curve needs no word of strata."""

    stratum: Array
    at: Any
    place: Array  # Of each original time, in the blocks laid end to end.


@pytree
class Stratified(Curve):
    inner: Curve
    strata: tuple[str, ...] = static()
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = static()  # Of one stratum's parameters.

    @classmethod
    def of(cls, inner: Curve, strata: tuple[str, ...], exposure: Exposure) -> "Stratified":
        shapes = {
            p.name.removeprefix(f"{exposure.process}_"): () if p.labels is None else (len(p.labels),)
            for p in inner.parameters(exposure)
            if not p.smoothing
        }
        return cls(inner, strata, tuple(shapes.items()))

    def parameters(self, exposure: Exposure) -> list[Parameter]:
        inner = self.inner.parameters(exposure)
        repeated = {p.name for p in inner if not p.smoothing}  # The strata share a spline's roughness.
        return [self._repeat(p, repeated) if p.name in repeated else p for p in inner]

    def _repeat(self, parameter: Parameter, repeated: set[str]) -> Parameter:
        count, (part,) = len(self.strata), parameter.parts
        labels = [f"{level}, {label}" for level in self.strata for label in parameter.labels or ()] or self.strata
        return parameter._replace(labels=tuple(labels), parts=(_tiled(part, count, repeated),))

    def located(self, times: np.ndarray, stratum: np.ndarray | None, rate: bool) -> _Blocks:
        assert stratum is not None
        times, stratum = np.broadcast_arrays(times, stratum)
        sizes = np.bincount(stratum.ravel(), minlength=len(self.strata))
        blocks = -(-sizes // BLOCK)
        shift = BLOCK * (np.cumsum(blocks) - blocks) - (np.cumsum(sizes) - sizes)
        place = np.empty(times.size, np.int32)
        place[np.argsort(stratum.ravel(), kind="stable")] = np.arange(times.size) + np.repeat(shift, sizes)
        most = times.size // BLOCK + len(sizes)  # However the times fall, so that similar data share compiled code.
        laid = np.full(most * BLOCK, times.max(initial=0.0))
        laid[place] = times.ravel()
        owner = np.pad(np.repeat(np.arange(len(sizes), dtype=np.int32), blocks), (0, most - int(blocks.sum())))
        return _Blocks(owner, self.inner.located(laid.reshape(most, BLOCK), None, rate), place.reshape(times.shape))

    def _by_stratum(self, p: Values) -> dict[str, Array]:
        return {name: p[name].reshape(len(self.strata), *shape) for name, shape in self.shapes}

    def _apply(self, function: Callable[[Values, Any], Array], p: Values, blocks: _Blocks) -> Array:
        p, at = self._by_stratum(p), blocks.at
        if is_jax(p):
            found = jax.vmap(function)({name: take(value, blocks.stratum) for name, value in p.items()}, at)
        else:
            found = np.empty((len(blocks.stratum), BLOCK))
            for level in np.unique(blocks.stratum):
                chosen = blocks.stratum == level
                found[chosen] = function(*(jax.tree.map(itemgetter(i), x) for i, x in ((level, p), (chosen, at))))
        return take(found.ravel(), blocks.place)

    def log_rate(self, p: Values, at: _Blocks) -> Array:
        return self._apply(self.inner.log_rate, p, at)

    def cumulative(self, p: Values, at: _Blocks) -> Array:
        return self._apply(self.inner.cumulative, p, at)

    def inverse(self, p: Values, cumulative: np.ndarray) -> np.ndarray:
        raise TypeError("A stratified curve has an inverse in each stratum.")

    def reached(self, p: Values, cumulative: np.ndarray, stratum: np.ndarray | None) -> np.ndarray:
        assert stratum is not None
        p, times = self._by_stratum(p), np.empty(len(cumulative))
        for level in np.unique(stratum):
            chosen = stratum == level
            times[chosen] = self.inner.inverse(jax.tree.map(itemgetter(level), p), cumulative[chosen])
        return times

    @property
    def singular_at_zero(self) -> bool:  # type: ignore[override]
        return self.inner.singular_at_zero

    def knots(self) -> np.ndarray:
        return self.inner.knots()

    def breaks(self) -> np.ndarray:
        return self.inner.breaks()

    def joints(self) -> np.ndarray:
        return self.inner.joints()


def _tiled(part: Part, count: int, repeated: set[str]) -> Part:
    """One part for all strata, since each further part would lengthen the compilation."""
    each = np.eye(count)
    return dataclasses.replace(
        part,
        arguments=tuple(np.tile(argument, count) for argument in part.arguments),
        scale=np.tile(part.scale, count),
        offset=np.tile(part.offset, count),
        links={
            n: np.kron(each, np.outer(w, np.ones(part.size))) if n in repeated else w for n, w in part.links.items()
        },
        basis=None if part.basis is None else np.kron(each, part.basis),
    )
