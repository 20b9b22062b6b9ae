"""What is known of people's random effects under one draw, as weighted points."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import softmax

from jfbayes.families.linked.likelihood import rules
from jfbayes.families.linked.likelihood.affine import Affine, Axes
from jfbayes.families.linked.likelihood.algebra import contract, gram
from jfbayes.families.linked.likelihood.joint import LinkedLikelihood
from jfbayes.families.linked.likelihood.placement import Placement, place
from jfbayes.families.linked.likelihood.record_terms import Evidence
from jfbayes.likelihood.arrays import Values
from jfbayes.likelihood.frailties import Frailty, History
from jfbayes.likelihood.quadrature import Rule
from jfbayes.prediction import frailty_nodes

_PROPOSALS, _WIDER = 128, 1.2
_CELLS = 20_000  # Points times subjects that are held at once.


def some(tree: Any, rows: Any) -> Any:
    """Of arrays that end in people."""
    return jax.tree.map(lambda array: array[..., rows], tree)


class Known(NamedTuple):
    """Axes along which the effects are standard normal, and the evidence that is still to be weighed."""

    axes: Axes
    evidence: Evidence
    frailty: Frailty

    @classmethod
    def of(cls, likelihood: LinkedLikelihood, values: Values) -> "Known":
        own = (likelihood.conditional(values).axes, likelihood.evidence(values))
        return cls._make((*some(own, slice(int(likelihood.real.sum()))), likelihood.frailty(values)))


class Belief(NamedTuple):
    axes: Axes  # From the points to the effects.
    placed: Placement
    evidence: Evidence  # At the points.
    frailty: Frailty
    points: rules.Points

    @classmethod
    def of(cls, known: Known, wanted: Sequence[Affine] = (), most: int | None = None) -> "Belief":
        """With points enough for the evidence, and for functions of the `wanted` log rates."""
        size, ahead = known.axes.centre.shape, [own.along(known.axes).slopes for own in wanted]
        towards = sum(gram(own) / own.shape[1] for own in ahead) if ahead else None
        standard = known.evidence.along(known.axes)
        placed = place(standard, known.frailty, size, size[0], towards)
        axes, evidence = known.axes.then(placed.axes), standard.along(placed.axes)
        slopes = [*evidence.bending(known.frailty.values), *(own.along(axes).slopes for own in wanted)]
        reach = np.max([np.zeros(size[0]), *(np.abs(own).max(axis=(1, 2)) for own in slopes)], axis=0)
        return cls(axes, placed, evidence, known.frailty, rules.fitted(reach, most))

    def blocks(self, width: int | None = None) -> Iterator[tuple[slice, "Belief"]]:
        width = width or max(_CELLS // len(self.points.x), 1)
        for start in range(0, self.axes.centre.shape[1], width):
            rows = slice(start, start + width)
            yield rows, Belief._make((*some(self[:3], rows), *self[3:]))

    def routes(self) -> tuple[list[History], np.ndarray]:
        """Each way to the record, and the chance of each at each point: (routes, points, people)."""
        evidence, x = self.evidence, self.points.x
        routes = evidence.routes(evidence.history(x), x)
        shared = self.placed.log_weights(self.points) + evidence.log_measured(self.frailty.values, x)
        logs = [shared + rates + (self.frailty.log_k(own) if own.totals else 0.0) for own, rates in routes]
        return [own for own, _ in routes], softmax(logs, axis=(0, 1))

    def multiplier(self, histories: list[History], chances: np.ndarray, name: str, power: float = 1.0) -> np.ndarray:
        """From the `routes`: each point's chance, times the mean there of a power of a process's multiplier."""
        log_k, routes = self.frailty.log_k, zip(histories, chances, strict=True)
        return np.sum([chance * np.exp(log_k(own.plus({name: power})) - log_k(own)) for own, chance in routes], axis=0)

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The effects and the log frailty, resampled from a little wider than the normal approximation."""
        half, found = rng.standard_normal((_PROPOSALS // 2, len(self.axes.centre))), []
        # Everyone shares the proposals, so an error in their first two moments would shift the whole cohort.
        noise = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), np.vstack([half, -half]).T).T
        points = rules.Points(_WIDER * noise, (1 - _WIDER**2) * (noise**2).sum(axis=1) / 2)
        for _, part in self._replace(points=points).blocks():
            histories, chances = part.routes()
            below = chances.reshape(-1, chances.shape[-1]).cumsum(axis=0)[:-1] < rng.random(chances.shape[-1])
            (route, point), who = np.divmod(below.sum(axis=0), _PROPOSALS), np.arange(chances.shape[-1])
            effects = part.axes.centre + contract(points.x[point].T[:, None], part.axes.steps)
            counts = {n: np.choose(route, [own.counts[n] for own in histories]) for n in histories[0].counts}
            history = History(counts, {name: total[point, who] for name, total in histories[0].totals.items()})
            found.append((effects, part.frailty.draw(rng, history)))
        return np.hstack([effects for effects, _ in found]), np.hstack([logs for _, logs in found])

    def frailty_nodes(self) -> int:
        return int(np.clip(12 * frailty_nodes.spread_of(self.frailty), 20, 120)) if self.frailty.dimensions else 1

    def particles(self, names: Sequence[str], count: int) -> list[np.ndarray]:
        """For the living: weights, and then these processes' multipliers, as (frailty's nodes, points, people)."""
        (history, *_), (weights, *_) = self.routes()
        if not self.frailty.dimensions:
            return [weights, *[np.ones(1)] * len(names)]
        shape = weights.shape if history.totals else (1, 1)
        flat = history.each(lambda own: np.broadcast_to(own, shape).ravel()) if history.totals else History({}, {})
        flat = flat.plus(totals={self.frailty.loadings[0].process: np.zeros(shape).ravel()})
        logs, multipliers = frailty_nodes.weighted(self.frailty, flat, Rule(count, 15.0), names)
        shares, *others = (own.reshape(-1, *shape) for own in (softmax(logs, axis=1), *multipliers.values()))
        return [weights * shares, *others]
