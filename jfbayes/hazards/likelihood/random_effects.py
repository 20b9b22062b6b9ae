"""What a family says of its subjects' random effects: their posterior, and how they are drawn.

The simulator, the residuals and `frailties()` are written once against this interface.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jfbayes.hazards.likelihood.mixture import CURED, DISEASE, Component
from jfbayes.likelihood.arrays import Values
from jfbayes.likelihood.frailties import Frailty
from jfbayes.likelihood.quadrature import STANDARD, Rule


class EffectsDraw(NamedTuple):
    """One value of each subject's random effects, with subjects on the last axis."""

    markers: np.ndarray  # A row for each of the markers' effects, if there are any.
    log_frailty: np.ndarray  # A row for each frailty.

    def where(self, chosen: np.ndarray, otherwise: "EffectsDraw") -> "EffectsDraw":
        return EffectsDraw(*(np.where(chosen, *pair) for pair in zip(self, otherwise, strict=True)))


class PointPosterior(NamedTuple):
    """Some subjects' posterior, as weighted points of the markers' effects. At each, the frailty is integrated out.

    Arrays end in (points, subjects). A model with no marker has one point.
    """

    frailty: Frailty
    components: Mapping[str, Component]
    chances: Mapping[str, np.ndarray]  # Of each component at each point.
    effects: np.ndarray  # (effects, points, subjects)
    conditioned: Callable[[], Mapping[str, np.ndarray]] = dict  # The part of each cumulative rate that selected them.
    rule: Rule = STANDARD

    @property
    def weights(self) -> np.ndarray:
        return np.sum(list(self.chances.values()), axis=0)

    def _means(self, component: str, names: Sequence[str], power: float) -> np.ndarray:
        if not self.frailty.dimensions:
            return np.ones((len(names), 1, 1))
        steps = power * np.eye(len(names) + 1)[1:, :, None, None]
        history = self.components[component].history.plus(dict(zip(names, steps, strict=True)))
        log_k = self.frailty.log_k(history, self.rule)
        return np.exp(log_k[1:] - log_k[0])

    def multipliers_if_uncured(self, names: Sequence[str], power: float = 1.0) -> np.ndarray:
        """The mean of a power of the frailty's factor on each of these processes' rates, at each point."""
        chances = {kind: each for kind, each in self.chances.items() if kind != CURED and each.any()}
        chances[DISEASE] = self.chances[DISEASE] + 1e-300  # It stands alone for someone who is surely cured.
        total = np.sum([each * self._means(kind, names, power) for kind, each in chances.items()], axis=0)
        return total / sum(chances.values())

    def weighted_multipliers(self, names: Sequence[str], power: float = 1.0) -> np.ndarray:
        """The same times each point's chance, where the cured have no rate but that of drop-out."""
        uncured = sum(chance for kind, chance in self.chances.items() if kind != CURED)
        found = uncured * self.multipliers_if_uncured(names, power)
        if CURED in self.chances and (left := [n for n in names if n in self.components[CURED].history.counts]):
            found[[names.index(name) for name in left]] += self.chances[CURED] * self._means(CURED, left, power)
        return found


class RandomEffects(ABC):
    """The random effects of the subjects of one likelihood. Results leave out its padding."""

    @abstractmethod
    def posterior(self, values: Values, *, rough: bool = False) -> Iterator[PointPosterior]:
        """The posterior given the whole records, a block of subjects at a time. If `rough`, few points will do."""

    @abstractmethod
    def draw_posterior(self, values: Values, rng: np.random.Generator) -> EffectsDraw:
        """Draw the effects given the whole records. The frailty is that of someone who is not cured."""

    @abstractmethod
    def log_selected(self, values: Values) -> np.ndarray:
        """The log chance that someone who is not cured is alive at entry, and meets any rule of selection."""

    @abstractmethod
    def draw_selected(self, values: Values, rng: np.random.Generator, *, quick: bool = False) -> EffectsDraw:
        """Draw the effects given only that the subject was selected. A `quick` way may take other random numbers."""

    @abstractmethod
    def draw_prior(self, values: Values, rng: np.random.Generator) -> EffectsDraw: ...
