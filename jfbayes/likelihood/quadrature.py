"""A frailty's log integral by a trapezoid rule on a sinh-mapped grid. See "The integral" in docs/methods.md."""

import math
from functools import partial, reduce
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np

from jfbayes.forks import claim_compiler
from jfbayes.likelihood import common_nodes
from jfbayes.likelihood.arrays import BLOCK, ZERO, Array, asinh, constant, iterate, namespace, pad, take
from jfbayes.likelihood.integrand import Integrand, NoiseTable
from jfbayes.likelihood.nearby import Nearby


class Rule(NamedTuple):
    nodes: int
    drop: float  # The grid ends where the log integrand has fallen by this much.
    nearby: Nearby | None = None

    @property
    def is_standard(self) -> bool:
        return self[:2] == STANDARD[:2]

    def remembering(self) -> "Rule":
        """The same rule, for integrals that are made once, and then followed through small changes."""
        return self._replace(nearby=Nearby())

    def finer(self) -> "Rule":
        return Rule(3 * self.nodes, self.drop + 10.0)


STANDARD = Rule(24, 17.0)
_HOST_SIZE = 16 * BLOCK
# Integrals in one call from NumPy. Each further hazard brings more terms, and more calls.
_WORTH_COMPILING, _WORTH_COMPILING_ONCE = 20_000, 100_000


class SinhGrid(NamedTuple):
    """Nodes at w = centre + scale * sinh(first + step * j). It carries no derivative."""

    centre: Array
    scale: Array
    first: Array
    step: Array
    peak: Array  # The largest value of f.
    passes: Array  # How many interleaved copies of the grid the accuracy calls for.

    def nodes(self, count: int, shift: Array | float = 0.0) -> tuple[Array, Array]:
        """Nodes and their widths, both (nodes, subjects)."""
        rising = namespace(self).exp((np.arange(count, dtype=float)[:, None] + shift) * self.step + self.first)
        falling = 1 / rising
        return self.centre + self.scale / 2 * (rising - falling), self.step * self.scale / 2 * (rising + falling)


def grid(f: Integrand, rule: Rule, table: NoiseTable | None) -> SinhGrid:
    f, table = constant((f, table))
    xp = namespace(f, table)
    mode = f.mode(table)
    far_left, left, right, far_right = f.below_peak(mode, np.array([-rule.drop, -2.0, 2.0, rule.drop]), table)
    # Nodes crowd on the steeper side and spread out along the long tail, unless both sides are steep.
    steep, shallow = xp.minimum(left - far_left, far_right - right), xp.maximum(left - far_left, far_right - right)
    centre = xp.where(left - far_left < far_right - right, left, right)
    scale = 2 * steep + (right - left) * (steep / shallow) ** 2
    lower, upper = asinh((centre - far_left) / scale), asinh((far_right - centre) / scale)
    step = (lower + upper) / (rule.nodes - 1)
    # A power near or below 0 can make a cumulative-hazard term fall steeply far from the mode, between two nodes.
    least = reduce(xp.minimum, f.powers, 1.0)
    spacing = step * xp.maximum(-least * (scale + centre - far_left), scale + far_right - centre)
    passes = xp.clip(xp.nan_to_num(xp.ceil(xp.max(spacing / xp.where(least < 0, 1.3, 2.2)))), 1, 6)
    return SinhGrid(centre, scale, -lower, step, f.terms(mode, table)[0], passes)


def tabulate(spread: Array, rule: Rule) -> NoiseTable:
    """The death term averaged over a normal of variance `spread`: one table then serves every subject."""
    xp = namespace(spread)
    spread = spread + 1e-10
    sd = xp.sqrt(spread)
    cells = min(5 * rule.nodes, 240) - 1
    start, step = -20.0 - 6 * sd, (27.0 + 18 * sd) / cells
    x = start + step * np.arange(cells + 1)
    f = Integrand(0.0, 1 / spread, 0.0, (x,), (1.0,))
    placed = grid(f, Rule(rule.nodes + 16, 24.0), None)
    (w, width), peak = placed.nodes(rule.nodes + 16), placed.peak
    log_density, _, [(death, _, _)] = f.terms(w, None)
    weight = width * xp.exp(log_density - peak)
    total = weight.sum(axis=0)
    mean = (weight * death).sum(axis=0) / total
    variance = (weight * (death - mean) ** 2).sum(axis=0) / total
    value = peak + xp.log(total / (sd * np.sqrt(2 * np.pi)))
    slope, bend = step * mean, step**2 * (mean + variance)
    ends = xp.stack([value[:-1], slope[:-1], bend[:-1], value[1:], slope[1:], bend[1:]], axis=1)
    return NoiseTable(start, step, ends @ _QUINTIC)


# From the value, slope and curvature at both ends of a unit cell to the quintic that has them.
_QUINTIC = np.linalg.inv(
    [[np.polynomial.Polynomial.basis(k).deriv(order)(end) for end in (0, 1) for order in range(3)] for k in range(6)]
)


def _outputs(f: Integrand, table: NoiseTable | None) -> int:
    return 4 + 2 * len(f.powers) + (table is not None)


def with_scores(f: Integrand, rule: Rule, table: NoiseTable | None) -> Array:
    """The log integral, then its derivatives in each field of f and in the spread: means over the same nodes."""
    xp, placed = namespace(f, table), grid(f, rule, table)
    ones = np.ones(rule.nodes)  # XLA multiplies by a vector faster than it sums an axis.

    def add_pass(state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        done, sums = state
        w, width = placed.nodes(rule.nodes, done / placed.passes)
        log_density, frailty, hazards = f.terms(w, table)
        weight = width * xp.exp(log_density - placed.peak)
        slopes = [slope for _, slope, _ in hazards]
        scores = [1.0, w, -w * w / 2, 1 - frailty, *slopes, *(slope * w for slope in slopes)]
        if table is not None:
            scores.append((hazards[-1][2] + slopes[-1] ** 2) / 2)  # The heat equation.
        return (done + 1, sums + xp.stack([ones @ (weight * score) for score in scores])), done + 1 < placed.passes

    _, sums = iterate(add_pass, (xp.zeros(()), xp.zeros((_outputs(f, table), len(placed.peak)))), 6)
    return xp.concatenate([placed.peak + xp.log(sums[:1] / placed.passes), sums[1:] / sums[0]])


def _by_either_rule(f: Integrand, needed: Array, rule: Rule, table: NoiseTable | None) -> Array:
    return common_nodes.with_scores(f, needed) if f.has_common_powers else with_scores(f, rule, table)


def _in_blocks(f: Integrand, spread: Array | None, needed: Array, rule: Rule) -> Array:
    """The log integrals and their scores, a block at a time, so that memory stays flat and padding costs nothing."""
    table = None if spread is None else tabulate(spread, rule)
    if f.has_common_powers and len(needed) <= 4 * BLOCK:  # A loop would take longer to compile than it could save.
        return common_nodes.with_scores(f, needed)
    # Common nodes cost something to place, which wider blocks share.
    width = (
        math.gcd(len(needed), 4 * BLOCK if len(needed) > _HOST_SIZE else 2 * BLOCK) if f.has_common_powers else BLOCK
    )
    blocks, wanted = f.each_column(lambda field: field.reshape(-1, width)), needed.reshape(-1, width)
    skipped = np.zeros((_outputs(f, table), width))

    def integrate(i: Array) -> Array:
        return _by_either_rule(blocks.each_column(lambda field: take(field, i)), take(wanted, i), rule, table)

    def block(arguments: tuple[Array, Array]) -> Array:
        return jax.lax.cond(arguments[1], integrate, lambda _: skipped, arguments[0])

    results = jax.lax.map(block, (np.arange(len(wanted)), wanted.any(axis=1)))
    return results.transpose(1, 0, 2).reshape(len(skipped), -1)


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def _traced(f: Integrand, spread: Array | None, needed: Array, rule: Rule) -> Array:
    return _in_blocks(f, spread, needed, rule)[0]


@_traced.defjvp
def _traced_jvp(rule: Rule, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    f, spread, needed = primals
    value, *scores = _in_blocks(f, spread, needed, rule)
    changes = jax.tree.leaves(tangents[:2])
    return value, sum((score * change for score, change in zip(scores, changes, strict=True)), ZERO)


_compiled = jax.jit(_in_blocks, static_argnums=3)


def log_integral(f: Integrand, spread: Array | None, rule: Rule, needed: Array | None = None) -> Array:
    """One log integral for each element of f's fields. Elements that are not `needed` hold rubbish.

    A finer rule always has each subject's own nodes, so that it checks the common ones by another method.
    """
    xp, shape = namespace(f, spread), np.broadcast_shapes(*map(np.shape, jax.tree.leaves(f)))
    f = f.broadcast(xp, f.has_common_powers and spread is None and rule.is_standard).each_column(xp.ravel)
    size = np.size(f.linear)
    needed = np.ones(size, bool) if needed is None else needed.ravel()
    if xp is np:
        if rule.nearby is None:
            return _on_host(f, spread, needed, rule, 1).reshape(shape)
        fields = jax.tree.leaves((f, spread))
        integrate = partial(_on_host, f, spread, needed, rule, 1 + len(fields))
        return rule.nearby.integral(fields, needed, integrate).reshape(shape)
    extra = (0, -size % BLOCK)
    f = f.each_column(lambda field: xp.pad(field, extra, mode="edge")) if extra[1] else f
    return _traced(f, spread, xp.pad(needed, extra), rule)[:size].reshape(shape)


def _on_host(f: Integrand, spread: Array | None, needed: np.ndarray, rule: Rule, outputs: int) -> np.ndarray:
    """The first outputs of `with_scores`, for NumPy arrays of any length. If that is worth it, one size is compiled."""
    worth = _WORTH_COMPILING_ONCE if rule.nearby else _WORTH_COMPILING / max(len(f.powers), 1) ** 2
    compiled = rule.is_standard and (len(needed) >= worth or not f.has_common_powers)
    if compiled:
        claim_compiler()
    table, result = None if spread is None or compiled else tabulate(spread, rule), np.empty((outputs, len(needed)))
    for first in range(0, len(needed), _HOST_SIZE):
        rows = slice(first, first + _HOST_SIZE)
        part, wanted = f.each_column(itemgetter(rows)), needed[rows]
        if compiled:
            whole = part if len(wanted) == _HOST_SIZE else part.each_column(partial(pad, size=_HOST_SIZE))
            real = np.append(wanted, np.zeros(_HOST_SIZE - len(wanted), bool))
            found = _compiled(whole, None if spread is None else np.asarray(spread, float), real, STANDARD)
        else:
            with np.errstate(all="ignore"):  # As in compiled code, for the elements that are not needed.
                found = _by_either_rule(part, wanted, rule, table)
        result[:, rows] = np.asarray(found)[:outputs, : len(wanted)]
    return result
