"""The one frailty likelihood, over a list of processes.

Delayed entry, excess hazard, cure and ascertainment are terms of it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jfbayes.likelihood.arrays import IMPOSSIBLE, Array, Values, namespace, pad, pytree, static, sum_by, take
from jfbayes.likelihood.frailties import Frailty, History, Loading
from jfbayes.likelihood.population import Background
from jfbayes.likelihood.process import Process, Rows
from jfbayes.likelihood.quadrature import STANDARD, Rule


class Counted(NamedTuple):
    """The rows that hold events at unknown times."""

    pieces: Rows  # Summed into rows.
    events: Array
    subject: Array
    log_factorials: Array  # Summed for each subject.


@pytree
class Observed:
    """What the data hold of one process. A term that the model lacks is None."""

    process: Process
    terminal: bool = static()
    count: Array
    at_risk: Rows | None
    at_events: Rows | None = None
    counted: Counted | None = None
    given: Rows | None = None  # The time at risk that selection is conditional on,
    given_count: Array | None = None  # and the events in it, if it need not have been free of them.
    window: Rows | None = None  # The time in which selection needed an event.

    def log_rates(self, values: Values, size: int) -> Array:
        if self.counted is None:
            return self.process.total(values, self.at_events, size)
        pieces, events, subject, log_factorials = self.counted
        xp, means = namespace(values), self.process.total(values, pieces, len(events))
        return sum_by(events * xp.log(xp.where(events > 0, means, 1.0)), subject, size) - log_factorials


class Sums(NamedTuple):
    """Each subject's statistics at a frailty of 1, by process. docs/methods.md calls them (n, A, B), R, V and W."""

    history: History
    log_rates: dict[str, Array]
    given: History
    window: dict[str, Array]


@pytree
class JointLikelihood:
    """The data as arrays, padded to a standard size."""

    family: type[Frailty] = static()
    loadings: tuple[Loading, ...] = static()
    real: Array  # False for padding.
    observed: tuple[Observed, ...]
    excess: str | None = static(default=None)  # The cause to which the population's rate adds.
    background: Background | None = None
    cure: Array | None = None  # The design of the log odds of cure.
    originals: "tuple[JointLikelihood, Array] | None" = None  # For copies: the subjects, and which each is a copy of.

    def copies_of(self, subjects: "JointLikelihood", whose: np.ndarray) -> "JointLikelihood":
        """The same terms, but with each denominator computed once for all the copies of a subject's record."""
        observed = tuple(replace(each, given=None, given_count=None, window=None) for each in self.observed)
        return replace(self, observed=observed, originals=(subjects, pad(whose.astype(np.int32), len(self.real))))

    def frailty(self, values: Values) -> Frailty:
        return self.family(values, self.loadings)

    @property
    def dropouts(self) -> list[str]:
        return [loading.process for loading in self.loadings if loading.apart]

    def _totals(self, values: Values, field: str) -> dict[str, Array]:
        wanted = (each for each in self.observed if getattr(each, field) is not None or field == "at_risk")
        return {each.process.name: each.process.total(values, getattr(each, field), len(self.real)) for each in wanted}

    def history(self, values: Values) -> History:
        return History({each.process.name: each.count for each in self.observed}, self._totals(values, "at_risk"))

    def sums(self, values: Values) -> Sums:
        log_rates = {each.process.name: each.log_rates(values, len(self.real)) for each in self.observed}
        return Sums(self.history(values), log_rates, *self.selection(values))

    def selection(self, values: Values) -> tuple[History, dict[str, Array]]:
        """The `given` and the `window` of `Sums`."""
        earlier = {each.process.name: each.given_count for each in self.observed if each.given_count is not None}
        return History(earlier, self._totals(values, "given")), self._totals(values, "window")

    def pointwise(self, values: Values, rule: Rule = STANDARD) -> Array:
        """Each subject's log-likelihood, with the frailty integrated out."""
        sums = self.sums(values)
        return self._combine(values, sums, self._integrals(values, sums, rule, numerator=True), rule)

    def by_other_causes(self, history: History) -> History:
        """The history, had a death under excess hazard been the population's."""
        assert self.excess is not None
        return history._replace(counts={**history.counts, self.excess: 0 * history.counts[self.excess]})

    def if_cured(self, history: History) -> History:
        """What a history says of the frailty of the cured, who can still drop out."""
        return History(*({name: side[name] for name in self.dropouts} for side in history))

    def _histories(self, history: History) -> dict[str, tuple[History, Array]]:
        """For each route to a record that involves the frailty: its history, and whose route it may be."""
        found = {"disease": (history, self.real)}
        if self.excess is not None:
            found["other"] = (self.by_other_causes(history), self.real & (history.counts[self.excess] > 0))
        if self.cure is not None and self.dropouts:
            found["cured"] = (self.if_cured(history), self.real & self.never_ill(history))
        return found

    def _integrals(self, values: Values, sums: Sums, rule: Rule, numerator: bool) -> dict[str, Array]:
        """Every K in one call, so that the quadrature is compiled once."""
        xp, frailty, zero = namespace(values), self.frailty(values), np.zeros(len(self.real))
        wanted, found = self._histories(sums.history) if numerator else {}, {}
        if sums.window:
            found["selected"] = frailty.log_some(sums.window, sums.given, rule)
        elif sums.given.totals:
            wanted["selected"] = (sums.given, self.real & (sum(sums.given.totals.values()) > 0))
        if wanted:
            histories, needed = [history for history, _ in wanted.values()], xp.stack([n for _, n in wanted.values()])
            stacked = (
                {
                    name: xp.stack([each.get(name, zero) for each in side])
                    for name in dict.fromkeys(k for s in side for k in s)
                }
                for side in zip(*histories, strict=True)
            )
            found |= dict(
                zip(wanted, xp.where(needed, frailty.log_k(History(*stacked), rule, needed), 0.0), strict=True)
            )
        return found

    def never_ill(self, history: History) -> Array:
        """Whether a history has none of the events that the cured cannot have."""
        return sum(count for name, count in history.counts.items() if name not in (self.excess, *self.dropouts)) == 0

    def _routes(self, values: Values, sums: Sums, log_k: dict[str, Array]) -> dict[str, Array]:
        """The log probability of each way to the subject's record: by the disease, by another cause, or cured."""
        xp, by_population = namespace(values), 0.0
        routes = {"disease": sum(sums.log_rates.values()) + log_k["disease"]}
        if self.excess is not None and self.background is not None:
            died, others = sums.history.counts[self.excess], (r for n, r in sums.log_rates.items() if n != self.excess)
            by_population = died * self.background.log_rate(values)
            routes["other"] = xp.where(died > 0, sum(others) + by_population + log_k["other"], IMPOSSIBLE)
        if self.cure is not None:
            record = sum((sums.log_rates[name] for name in self.dropouts), by_population + log_k.get("cured", 0.0))
            routes["cured"] = self.cure @ values["cure"] + xp.where(self.never_ill(sums.history), record, IMPOSSIBLE)
        return routes

    def _combine(self, values: Values, sums: Sums, log_k: dict[str, Array], rule: Rule = STANDARD) -> Array:
        xp = namespace(values)
        total, *others = self._routes(values, sums, log_k).values()
        for route in others:
            total = xp.logaddexp(total, route)
        if self.background is not None:
            total = total + self.background.log_survival(values)
        if self.originals is None:
            return xp.where(self.real, total - self._log_selected(values, sums, log_k), 0.0)
        subjects, whose = self.originals
        theirs = Sums(History({}, {}), {}, *subjects.selection(values))
        selected = subjects._log_selected(values, theirs, subjects._integrals(values, theirs, rule, numerator=False))
        return xp.where(self.real, total - take(selected + np.zeros(len(subjects.real)), whose), 0.0)

    def _log_selected(self, values: Values, sums: Sums, log_k: dict[str, Array]) -> Array:
        xp, selected = namespace(values), log_k.get("selected", 0.0)
        if self.cure is None:
            return selected
        # Both sides of the ratio are divided by 1 - p.
        return xp.logaddexp(selected, xp.where(self.never_ill(sums.given), self.cure @ values["cure"], IMPOSSIBLE))

    def route_probabilities(self, values: Values, sums: Sums) -> dict[str, np.ndarray]:
        """Given each subject's record, the chances that they are cured, died of another cause, or neither."""
        routes = self._routes(values, sums, self._integrals(values, sums, STANDARD, numerator=True))
        total = np.logaddexp.reduce(list(routes.values()))
        return {name: np.exp(route - total) for name, route in routes.items()}

    @property
    def latent_dimensions(self) -> int:
        return self.family.dimensions

    def latent(self, values: Values, noise: Array, like: Array | None = None) -> tuple[Array, Array]:
        """Each subject's log density jointly with `noise` (dimensions, subjects), and the frailties it stands for.

        The selection probability stays marginal: conditioning inside the integral is the naive model. `like` says
        for each subject whose history places their noise, if not their own.
        """
        xp, sums, frailty = namespace(values), self.sums(values), self.frailty(values)
        effects, log_density = frailty.latent(noise, sums.history.of(like))
        logs = {name: frailty.log_multiplier(name, effects) for name in sums.history.counts}
        log_k = self._integrals(values, sums, STANDARD, numerator=False)
        for route, ((counts, totals), _) in self._histories(sums.history).items():
            survived = -sum(total * xp.exp(logs[name]) for name, total in totals.items())
            log_k[route] = sum((count * logs[name] for name, count in counts.items()), survived)
        return self._combine(values, sums, log_k) + xp.where(self.real, log_density, 0.0), xp.exp(effects)
