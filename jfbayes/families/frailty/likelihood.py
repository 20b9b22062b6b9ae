"""The likelihood of a `FrailtyModel`, in which each term is one integral K over the frailty.

See "The frailty likelihood" and "The integral" in docs/methods.md.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import jax
import numpy as np

from jfbayes.hazards.likelihood.base import EventLikelihood
from jfbayes.hazards.likelihood.mixture import Component
from jfbayes.likelihood.arrays import IMPOSSIBLE, Array, Values, namespace, pad, pytree, sum_by, take
from jfbayes.likelihood.frailties import History
from jfbayes.likelihood.process import Process, Rows
from jfbayes.likelihood.quadrature import STANDARD, Rule

_SELECTED = "selected"


class CountedRows(NamedTuple):
    """The intervals that hold events at unknown times."""

    pieces: Rows  # Summed into intervals.
    events: Array
    subject: Array
    log_factorials: Array  # Summed for each subject.


@pytree
class ProcessRows:
    """One process's `RiskSet` as arrays. A term that the model lacks is None."""

    process: Process
    at_risk: Rows | None
    at_events: Rows | None
    counted: CountedRows | None
    given: Rows | None
    window: Rows | None
    exposed: Array  # Whether each subject has any time at risk.

    def log_rates(self, values: Values, size: int) -> Array:
        if self.counted is None:
            return self.process.total(values, self.at_events, size)
        pieces, events, subject, log_factorials = self.counted
        xp, means = namespace(values), self.process.total(values, pieces, len(events))
        return sum_by(events * xp.log(xp.where(events > 0, means, 1.0)), subject, size) - log_factorials

    def totalled(self, subjects: int) -> "ProcessRows":
        """With everyone's events as one mean row that all the subjects share, where the log rate is linear."""
        if (rows := self.at_events) is None or not self.process.is_linear:
            return self
        events = rows.weight.sum(keepdims=True)
        covariates, times = jax.tree.map(lambda column: rows.weight[None] @ column / events, rows[:2])
        return replace(self, at_events=Rows(covariates, times, events / subjects, None))


@pytree
class FrailtyLikelihood(EventLikelihood):
    processes: tuple[ProcessRows, ...]
    originals: "tuple[FrailtyLikelihood, Array] | None" = None  # For copies: the subjects, and which each is a copy of.

    def copies_of(self, subjects: "FrailtyLikelihood", whose: np.ndarray) -> "FrailtyLikelihood":
        """The same terms, but with each denominator computed once for all the copies of a subject's record."""
        processes = tuple(replace(each, given=None, window=None) for each in self.processes)
        return replace(self, processes=processes, originals=(subjects, pad(whose.astype(np.int32), len(self.real))))

    def totalled(self) -> "FrailtyLikelihood":
        if self.excess is not None or self.cure is not None:  # A mixture needs each subject's own rates.
            return self
        return replace(self, processes=tuple(each.totalled(int(self.real.sum())) for each in self.processes))

    def _totals(self, values: Values, field: str) -> dict[str, Array]:
        wanted = (each for each in self.processes if getattr(each, field) is not None or field == "at_risk")
        return {each.process.name: each.process.total(values, getattr(each, field), len(self.real)) for each in wanted}

    def history(self, values: Values) -> History:
        """Each subject's events and cumulative rates: (n, A, B) in docs/methods.md."""
        return History(self.counts, self._totals(values, "at_risk"))

    def selection(self, values: Values) -> tuple[History, dict[str, Array]]:
        """What selection is conditional on, and the cumulative rates in a window that needs an event: V and W."""
        return History(self.earlier, self._totals(values, "given")), self._totals(values, "window")

    def components(self, values: Values, history: History) -> dict[str, Component]:
        log_rates = {each.process.name: each.log_rates(values, len(self.real)) for each in self.processes}
        powered = {each.process for each in self.loadings if self.family.dimensions and each.known not in (0.0, 1.0)}
        for each in (each for each in self.processes if each.process.name in powered):
            # Far out, rounding can make a cumulative rate 0. The frailty's power would then reward an event.
            name = each.process.name
            lost = each.exposed & (history.counts[name] > 0) & (history.totals[name] <= 0)
            log_rates[name] = namespace(values).where(lost, IMPOSSIBLE, log_rates[name])
        return self.mixture(values).components(history, log_rates)

    def integrals(self, values: Values, components: Mapping[str, Component], rule: Rule) -> dict[str, Array]:
        """log K of each component and of the selection, in one call, so that the quadrature is compiled once."""
        xp, frailty, zero = namespace(values), self.frailty(values), np.zeros(len(self.real))
        wanted = {
            name: (each.history, self.real & each.possible) for name, each in components.items() if each.history.totals
        }
        found, (given, window) = dict.fromkeys([*components, _SELECTED], zero), self.selection(values)
        if window:
            found[_SELECTED] = frailty.log_at_least_one(window, given, rule)
        elif given.totals:
            wanted[_SELECTED] = (given, self.real & (sum(given.totals.values()) > 0))
        if not wanted:
            return found

        def stacked(sides: tuple[Mapping[str, Array], ...]) -> dict[str, Array]:
            names = dict.fromkeys(name for side in sides for name in side)
            return {name: xp.stack([side.get(name, zero) for side in sides]) for name in names}

        histories, needed = zip(*wanted.values(), strict=True)
        log_k = frailty.log_k(History(*map(stacked, zip(*histories, strict=True))), rule, xp.stack(needed))
        return found | dict(zip(wanted, xp.where(xp.stack(needed), log_k, 0.0), strict=True))

    def _denominator(self, values: Values, integrals: Mapping[str, Array], rule: Rule) -> Array:
        if self.originals is None:
            return self.mixture(values).log_selected(integrals[_SELECTED], self.earlier)
        subjects, whose = self.originals
        return take(subjects._denominator(values, subjects.integrals(values, {}, rule), rule), whose)

    def pointwise(self, values: Values, rule: Rule = STANDARD) -> Array:
        components = self.components(values, self.history(values))
        integrals = self.integrals(values, components, rule)
        terms = [each.log_factor + integrals[name] for name, each in components.items()]
        return self.log_ratio(
            values, reduce(namespace(values).logaddexp, terms), self._denominator(values, integrals, rule)
        )

    @property
    def latent_dimensions(self) -> int:
        return self.family.dimensions

    def latent(self, values: Values, noise: Array, like: Array | None = None) -> tuple[Array, Array]:
        xp, history, frailty = namespace(values), self.history(values), self.frailty(values)
        effects, log_density = frailty.latent(noise, history.of(like))
        logs = {name: frailty.log_multiplier(name, effects) for name in self.counts}
        record = reduce(xp.logaddexp, [each.log_given(logs) for each in self.components(values, history).values()])
        denominator = self._denominator(values, self.integrals(values, {}, STANDARD), STANDARD)
        return self.log_ratio(values, record + log_density, denominator), xp.exp(effects)
