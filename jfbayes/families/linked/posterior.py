"""The posterior of subjects' random effects under one draw of the parameters, as weighted points; and draws of them.

Residuals, forecasts and the simulator use it. See "Methods" in docs/models/linked-markers.md.
"""

from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import softmax

from jfbayes.families.linked.likelihood import rules
from jfbayes.families.linked.likelihood.affine import Affine, Axes, bounded_exp
from jfbayes.families.linked.likelihood.algebra import contract
from jfbayes.families.linked.likelihood.joint import LinkedLikelihood
from jfbayes.families.linked.likelihood.placement import Placement, place
from jfbayes.families.linked.likelihood.record_terms import LikelihoodTerms
from jfbayes.hazards.likelihood.mixture import CURED, DISEASE, OTHER_CAUSES
from jfbayes.hazards.likelihood.random_effects import EffectsDraw, PointPosterior, RandomEffects
from jfbayes.likelihood.arrays import Values
from jfbayes.likelihood.frailties import Frailty, History
from jfbayes.likelihood.quadrature import Rule

_PROPOSALS, _WIDER = 128, 1.2
_CELLS = 20_000  # Points times subjects that are held at once.
_ROUNDS, _TRIES = 200, 20_000  # Of rejection sampling.
ROUGH = 0.4  # The share of a rule's nodes that a score needs, since it need not be as accurate as a likelihood.


def of_subjects(tree: Any, chosen: Any) -> Any:
    """Some subjects' part of arrays whose last axis is the subjects."""
    return jax.tree.map(lambda array: array[..., chosen], tree)


class PosteriorInputs(NamedTuple):
    """Axes along which the effects are standard normal, and the terms by which they are still to be weighted."""

    axes: Axes
    terms: LikelihoodTerms
    frailty: Frailty

    @classmethod
    def of(cls, likelihood: LinkedLikelihood, values: Values, chosen: Any = None) -> "PosteriorInputs":
        chosen = slice(int(likelihood.real.sum())) if chosen is None else chosen
        axes, terms = of_subjects((likelihood.conditional(values).axes, likelihood.terms(values)), chosen)
        return cls(axes, terms, likelihood.frailty(values))


class EffectsPosterior(NamedTuple):
    axes: Axes  # From the points to the effects.
    placed: Placement
    terms: LikelihoodTerms  # At the points.
    frailty: Frailty
    points: rules.Points

    @classmethod
    def of(cls, inputs: PosteriorInputs, wanted: Sequence[Affine] = (), most: int | None = None) -> "EffectsPosterior":
        """The posterior, with points enough for the terms, and for functions of the `wanted` log rates."""
        shape, ahead = inputs.axes.centre.shape, [each.along(inputs.axes).slopes for each in wanted]
        placed_by = standard = inputs.terms.along(inputs.axes)
        if standard.mixture.log_odds is not None:  # The points must also reach where the cured are.
            placed_by, ahead = standard.cured_where_possible(), [*ahead, *standard.bending(inputs.frailty.values)]
        placed = place(placed_by, inputs.frailty, shape, shape[0], ahead)
        axes, terms = inputs.axes.then(placed.axes), standard.along(placed.axes)
        slopes = [*terms.bending(inputs.frailty.values), *(each.along(axes).slopes for each in wanted)]
        reach = np.max([np.zeros(shape[0]), *(np.abs(each).max(axis=(1, 2)) for each in slopes)], axis=0)
        return cls(axes, placed, terms, inputs.frailty, rules.fitted(reach, most))

    def blocks(self) -> Iterator[tuple[slice, "EffectsPosterior"]]:
        width = max(_CELLS // len(self.points.x), 1)
        for start in range(0, self.axes.centre.shape[1], width):
            rows = slice(start, start + width)
            yield rows, EffectsPosterior._make((*of_subjects(self[:3], rows), *self[3:]))

    def at_points(self) -> PointPosterior:
        terms, frailty, x = self.terms, self.frailty, self.points.x
        components = terms.components(x)
        shared = self.placed.log_weights(self.points) + terms.log_measured(frailty.values, x)
        logs = [shared + rest + (frailty.log_k(each) if each.totals else 0.0) for each, rest, _ in components.values()]
        chances = dict(zip(components, softmax(logs, axis=(0, 1)), strict=True))
        return PointPosterior(frailty, components, chances, self.axes.at(x).swapaxes(0, 1))

    def draw(self, rng: np.random.Generator) -> EffectsDraw:
        """Draw the effects by importance resampling, from a little wider than the normal approximation."""
        half, found = rng.standard_normal((_PROPOSALS // 2, len(self.axes.centre))), []
        # Everyone shares the proposals, so an error in their first two moments would shift the whole cohort.
        noise = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), np.vstack([half, -half]).T).T
        points = rules.Points(_WIDER * noise, (1 - _WIDER**2) * (noise**2).sum(axis=1) / 2)
        for _, part in self._replace(points=points).blocks():
            _, components, chances, *_ = part.at_points()
            stacked, (counts, totals) = np.vstack(list(chances.values())), components[DISEASE].history
            who = np.arange(stacked.shape[1])
            kind, point = np.divmod((stacked.cumsum(axis=0)[:-1] < rng.random(len(who))).sum(axis=0), _PROPOSALS)
            history = History(counts, {name: total[point, who] for name, total in totals.items()})
            if OTHER_CAUSES in chances:  # So did the cured die, and the frailty is drawn as if they were not cured.
                history = history.plus({(excess := str(self.terms.mixture.excess)): -counts[excess] * (kind > 0)})
            effects = part.axes.centre + contract(points.x[point].T[:, None], part.axes.steps)
            found.append((effects, part.frailty.draw(rng, history)))
        return EffectsDraw(*map(np.hstack, zip(*found, strict=True)))

    def frailty_nodes(self) -> int:
        return int(np.clip(12 * self.frailty.log_rate_sd(), 20, 120)) if self.frailty.dimensions else 1

    def nodes(self, names: Sequence[str], count: int) -> list[np.ndarray]:
        """The weights of the living, and then these processes' multipliers, as (frailty's nodes, points, people).

        The cured are one more node of the frailty.
        """
        frailty, components, chances, *_ = self.at_points()
        history, weights = components[DISEASE].history, chances[DISEASE]
        found = [weights[None], *[np.ones((1, 1, 1))] * len(names)]
        if frailty.dimensions:
            shape = weights.shape if history.totals else (1, 1)
            flat = (
                history.each(lambda each: np.broadcast_to(each, shape).ravel()) if history.totals else History({}, {})
            )
            flat = flat.plus(*frailty.no_history(shape[0] * shape[1]))
            logs, multipliers = frailty.multipliers_at_nodes(flat, Rule(count, 15.0), names)
            shares, *others = (each.reshape(-1, *shape) for each in (softmax(logs, axis=1), *multipliers.values()))
            found = [weights * shares, *others]
        if CURED not in chances:
            return found
        cured = [chances[CURED][None], *(np.zeros(each[:1].shape) for each in found[1:])]
        return [np.concatenate(pair) for pair in zip(found, cured, strict=True)]


class LinkedEffects(RandomEffects):
    def __init__(self, likelihood: LinkedLikelihood) -> None:
        self.likelihood, self.count = likelihood, int(likelihood.real.sum())

    def posterior(self, values: Values, *, rough: bool = False) -> Iterator[PointPosterior]:
        likelihood = self.likelihood
        posterior = EffectsPosterior.of(PosteriorInputs.of(likelihood, values))
        if rough:
            points = rules.fixed("normal" if likelihood.closed else "other", likelihood.effects, ROUGH)
            posterior = posterior._replace(points=points)
        selection = cache(lambda: of_subjects(likelihood.selection(values), slice(self.count)))

        def conditioned(rows: slice, part: EffectsPosterior) -> dict[str, np.ndarray]:
            terms, x = of_subjects(selection(), rows).along(part.axes), part.points.x
            return dict(terms.history(x).plus(totals=terms.window_totals(x)).totals)

        for rows, part in posterior.blocks():
            yield part.at_points()._replace(conditioned=partial(conditioned, rows, part))

    def draw_posterior(self, values: Values, rng: np.random.Generator) -> EffectsDraw:
        return EffectsPosterior.of(PosteriorInputs.of(self.likelihood, values)).draw(rng)

    def log_selected(self, values: Values) -> np.ndarray:
        return self.likelihood.log_selected_if_uncured(values)[: self.count]

    def draw_prior(self, values: Values, rng: np.random.Generator, count: int | None = None) -> EffectsDraw:
        root, frailty, count = self.likelihood.root(values), self.likelihood.frailty(values), count or self.count
        if np.isnan(root).any():
            raise FloatingPointError("The correlations are not those of any distribution.")
        return EffectsDraw(root @ rng.standard_normal((len(root), count)), frailty.draw(rng, frailty.no_history(count)))

    def draw_selected(self, values: Values, rng: np.random.Generator, *, quick: bool = False) -> EffectsDraw:
        """Exact draws by rejection from the prior, unless a history of events is given too."""
        likelihood, waiting = self.likelihood, np.arange(self.count)
        frailty, selection = likelihood.frailty(values), likelihood.selection(values)
        if selection.counts:
            inputs = PosteriorInputs(likelihood.prior(values, self.count), of_subjects(selection, waiting), frailty)
            return EffectsPosterior.of(inputs, most=1).draw(rng)

        def any_event(rates: dict[str, Affine], who: np.ndarray, drawn: EffectsDraw) -> np.ndarray:
            logs = (
                of_subjects(r, who).of(drawn.markers) + frailty.log_multiplier(n, drawn[1]) for n, r in rates.items()
            )
            return rng.exponential(size=len(who)) < sum(bounded_exp(each).sum(axis=0) for each in logs)

        found = EffectsDraw(np.zeros((likelihood.effects, self.count)), np.zeros((frailty.dimensions, self.count)))
        for attempt in range(_ROUNDS):
            who = np.repeat(waiting, max(1, min(2**attempt, _TRIES // len(waiting))))
            drawn = self.draw_prior(values, rng, len(who))
            kept = ~any_event(selection.exposures, who, drawn)
            if selection.window:
                kept &= any_event(selection.window, who, drawn)
            for whole, part in zip(found, drawn, strict=True):
                whole[:, who[kept]] = part[:, kept]
            if not len(waiting := np.setdiff1d(waiting, who[kept])):
                return found
        raise FloatingPointError("Hardly anyone lives to entry and is selected.")
