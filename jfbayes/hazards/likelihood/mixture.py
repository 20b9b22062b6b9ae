"""A subject's record as a mixture: it came from the disease, from a death of other causes, or from one who is cured.

The excess hazard is that of Belot and others (2014). See "The frailty likelihood" in docs/methods.md. Each family
integrates these components over its random effects.
"""

from collections.abc import Mapping
from typing import NamedTuple, TypeVar

from jfbayes.likelihood.arrays import IMPOSSIBLE, ZERO, Array, namespace, pytree, static
from jfbayes.likelihood.frailties import History

DISEASE, OTHER_CAUSES, CURED = "disease", "other causes", "cured"
T = TypeVar("T")


class Component(NamedTuple):
    """One way in which a record can have come about."""

    history: History  # What it says of the frailty.
    log_factor: Array  # The rest of its log probability: the rates at its events, and any odds of cure.
    possible: Array | bool = True

    def log_given(self, log_multipliers: Mapping[str, Array | float]) -> Array:
        """The log probability at a frailty that adds these to the processes' log rates."""
        (counts, totals), xp = self.history, namespace(self, log_multipliers)
        survived = -sum(total * xp.exp(log_multipliers[name]) for name, total in totals.items())
        return sum((count * log_multipliers[name] for name, count in counts.items()), self.log_factor + survived)


@pytree
class RecordMixture:
    """The components that a model has, at given parameters. Arrays have an entry for each subject."""

    dropouts: tuple[str, ...] = static(default=())  # The cured can still drop out.
    excess: str | None = static(default=None)  # The cause to which the population's rate adds.
    log_population: Array | None = None  # That rate at exit.
    log_odds: Array | None = None  # Of cure. Both sides of the likelihood's ratio are divided by the chance of no cure.

    def never_ill(self, counts: Mapping[str, Array]) -> Array | bool:
        """Whether a record has none of the events that the cured cannot have."""
        return sum(count for name, count in counts.items() if name not in (self.excess, *self.dropouts)) == 0

    def log_cured(self, counts: Mapping[str, Array]) -> Array:
        """The log probability of the record for the cured, but for what concerns drop-out."""
        log_rate = self.log_population
        by_population = counts.get(self.excess, 0.0) * log_rate if self.excess and log_rate is not None else 0.0
        return self.log_odds + namespace(self).where(self.never_ill(counts), by_population, IMPOSSIBLE)

    def components(self, history: History, log_rates: Mapping[str, Array]) -> dict[str, Component]:
        """`log_rates` has the sum of each process's log rates at its events, at a frailty of 1."""
        found = {DISEASE: Component(history, sum(log_rates.values(), ZERO))}
        if self.excess is not None and self.excess in log_rates:
            assert self.log_population is not None
            died = history.counts[self.excess]
            others = sum(rates for name, rates in log_rates.items() if name != self.excess)
            log_factor = namespace(self, log_rates).where(died > 0, others + self.log_population, IMPOSSIBLE)
            spared = history._replace(counts={**history.counts, self.excess: 0 * died})
            found[OTHER_CAUSES] = Component(spared, log_factor, died > 0)
        if self.log_odds is not None:
            log_factor = sum(self.of_dropouts(log_rates).values(), self.log_cured(history.counts))
            found[CURED] = Component(
                History(*map(self.of_dropouts, history)), log_factor, self.never_ill(history.counts)
            )
        return found

    def of_dropouts(self, by_process: Mapping[str, T]) -> dict[str, T]:
        return {name: each for name, each in by_process.items() if name in self.dropouts}

    def log_selected(self, if_uncured: Array, earlier: Mapping[str, Array]) -> Array:
        """The log of the likelihood's denominator. `earlier` counts the events that it is conditional on."""
        if self.log_odds is None:
            return if_uncured
        xp = namespace(self, if_uncured)
        return xp.logaddexp(if_uncured, xp.where(self.never_ill(earlier), self.log_odds, IMPOSSIBLE))
