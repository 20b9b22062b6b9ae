"""Each subject's frailty given their record, or given that they were selected. Every draw is exact."""

from collections.abc import Iterator
from operator import itemgetter

import numpy as np
from scipy.special import softmax

from jfbayes.errors import ModelError
from jfbayes.families.frailty.likelihood import FrailtyLikelihood
from jfbayes.hazards.likelihood.mixture import DISEASE, OTHER_CAUSES, Component
from jfbayes.hazards.likelihood.random_effects import EffectsDraw, PointPosterior, RandomEffects
from jfbayes.likelihood.arrays import Values
from jfbayes.likelihood.frailties import Frailty, History
from jfbayes.likelihood.quadrature import STANDARD


class Frailties(RandomEffects):
    def __init__(self, likelihood: FrailtyLikelihood) -> None:
        self.likelihood, self.count = likelihood, int(likelihood.real.sum())
        self._unpadded, self._no_markers = itemgetter(slice(self.count)), np.zeros((0, self.count))

    def posterior(self, values: Values, *, rough: bool = False) -> Iterator[PointPosterior]:
        likelihood, chances = self.likelihood, np.ones((1, self.count))
        components = likelihood.components(values, likelihood.history(values))
        if len(components) > 1:
            log_k = likelihood.integrals(values, components, STANDARD)
            chances = softmax([each.log_factor + log_k[name] for name, each in components.items()], axis=0)

        def conditioned() -> dict[str, np.ndarray]:
            window, given = self._selection(values)
            return dict(given.plus(totals=window).totals)

        yield PointPosterior(
            likelihood.frailty(values),
            {name: Component(each.history.each(self._unpadded), np.zeros(())) for name, each in components.items()},
            dict(zip(components, chances[:, None, : self.count], strict=True)),
            self._no_markers[:, None],
            conditioned,
            STANDARD.remembering() if rough else STANDARD,
        )

    def draw_posterior(self, values: Values, rng: np.random.Generator) -> EffectsDraw:
        frailty, components, chances, *_ = next(self.posterior(values))
        history = components[DISEASE].history
        if (excess := self.likelihood.excess) is not None:
            other = chances[OTHER_CAUSES][0] / np.maximum(chances[OTHER_CAUSES] + chances[DISEASE], 1e-300)[0]
            history = history.plus({excess: -1.0 * (rng.random(self.count) < other)})
        return EffectsDraw(self._no_markers, frailty.draw(rng, history))

    def _selection(self, values: Values) -> tuple[dict[str, np.ndarray], History]:
        """The window's cumulative rates, and what else is given."""
        given, window = self.likelihood.selection(values)
        nothing = self.likelihood.frailty(values).no_history(self.count)
        return {n: self._unpadded(w) for n, w in window.items()}, given.each(self._unpadded).plus(*nothing)

    def log_selected(self, values: Values) -> np.ndarray:
        frailty, (window, given) = self.likelihood.frailty(values), self._selection(values)
        return frailty.log_at_least_one(window, given) if window else frailty.log_k(given)

    def draw_selected(self, values: Values, rng: np.random.Generator, *, quick: bool = False) -> EffectsDraw:
        frailty, (window, given) = self.likelihood.frailty(values), self._selection(values)
        if window and frailty.dimensions:
            return EffectsDraw(self._no_markers, _given_an_event(rng, frailty, window, given))
        return EffectsDraw(self._no_markers, (frailty.draw_quickly if quick else frailty.draw)(rng, given))

    def draw_prior(self, values: Values, rng: np.random.Generator) -> EffectsDraw:
        frailty = self.likelihood.frailty(values)
        return EffectsDraw(self._no_markers, frailty.draw(rng, frailty.no_history(self.count)))


def _given_an_event(
    rng: np.random.Generator, frailty: Frailty, window: dict[str, np.ndarray], given: History
) -> np.ndarray:
    """Rejection under min(1, m) >= 1 - exp(-m), where m is the window's mean count, from the tighter of the two."""
    logs, waiting = np.zeros((frailty.dimensions, *given.shape)), np.arange(*given.shape)
    one = np.ones(())
    masses = np.array([np.log(total + 1e-300) + frailty.log_k(given.plus({n: one})) for n, total in window.items()])
    tilted = np.logaddexp.reduce(masses) < frailty.log_k(given)
    for _ in range(5000):
        kind = (masses[:, waiting] + rng.gumbel(size=(len(window), len(waiting)))).argmax(axis=0)
        counts = {name: 1.0 * (tilted[waiting] & (kind == index)) for index, name in enumerate(window)}
        drawn = frailty.draw(rng, given.of(waiting).plus(counts))
        factors = {name: np.exp(np.minimum(frailty.log_multiplier(name, drawn), 300.0)) for name in window}
        mean = np.maximum(sum(total[waiting] * factors[name] for name, total in window.items()), 1e-300)
        accepted = rng.random(len(waiting)) * np.where(tilted[waiting], mean, 1.0) < -np.expm1(-mean)
        logs[:, waiting[accepted]], waiting = drawn[:, accepted], waiting[~accepted]
        if not len(waiting):
            return logs
    raise ModelError("Selected subjects cannot be drawn at these parameter values, which are too extreme.")
