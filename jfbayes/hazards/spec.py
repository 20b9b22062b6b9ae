"""What `FrailtyModel` and `JointModel` specify alike: hazards, a frailty, cure and selection, and which combine."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from jfbayes import limits
from jfbayes.data.life_tables import Population
from jfbayes.data.records import DROPOUT, RECURRENT, TERMINAL
from jfbayes.errors import ModelError, listing, require_choice, suggestion
from jfbayes.formulas.design import refuse_hazard_terms
from jfbayes.hazards.hazard import COEFFICIENT_RULE, Hazard, effect_rule
from jfbayes.hazards.selection.rules import SelectionRule
from jfbayes.hazards.terms import UserTerm
from jfbayes.inference.programs.source import TermSource
from jfbayes.interface.spec import FrozenMapping, Priors, Spec, require_time, short_call
from jfbayes.likelihood.baselines import Breslow
from jfbayes.likelihood.defaults import NAMED, POPULATION_SD, Defaults
from jfbayes.likelihood.frailties import FAMILIES, Loading
from jfbayes.likelihood.population import POPULATION

Hazards = Hazard | str | Mapping[str, Hazard | str] | None
Rates = Population | str

# Names of parameters, of ArviZ's dimensions, of the two parts of an excess hazard, and of a hazard's keys in a spec.
_TAKEN = {"cure", "theta", "gamma", "rho", "theta_terminal", "frailty", "chain", "draw", "subject", "effect"}
_TAKEN |= {"excess", "population", "saved", *(item.name for item in fields(Hazard) if item.name != "terms")}


def _checked(argument: str, given: Any) -> Hazards:
    def one(item: Any, where: str) -> Hazard:
        if not isinstance(item, Hazard | str):
            raise ModelError(f"{where} must be a formula, a jf.Hazard, a dict of these by name, or None, not {item!r}.")
        return Hazard(item) if isinstance(item, str) else item

    if not isinstance(given, Mapping):
        return None if given is None else one(given, argument)
    for name in given:
        if not isinstance(name, str) or not re.fullmatch(r"[^\[\]/`\s]([^\[\]/`]*[^\[\]/`\s])?", name):
            raise ModelError(f"{name!r} cannot name a hazard. Use text with no square brackets, slash or backtick.")
        if name in _TAKEN | {RECURRENT, TERMINAL} - {argument}:
            raise ModelError(f"{name!r} cannot name a hazard, since it has another meaning in a fit. Rename it.")
    return FrozenMapping({name: one(item, f"{argument}[{name!r}]") for name, item in given.items()}) or None


def _by_name(argument: str, given: Any) -> dict[str, Hazard]:
    return {} if given is None else dict(given) if isinstance(given, Mapping) else {argument: given}


def regression_rule(level_sd: float, effect_sd: float) -> str:
    return f"Normal(0, {level_sd:g}) at the mean covariates; {COEFFICIENT_RULE.format(effect_sd, 2 * effect_sd)}"


class _PositionalHazards(Spec):
    """Each family makes these its fields, in the order in which its users give them."""

    recurrent: Hazards
    terminal: Hazards


@dataclass(frozen=True, repr=False, kw_only=True)
class HazardsSpec(_PositionalHazards):
    frailty: str | None = "gamma"
    population: Rates | Mapping[str, Rates] | None = None
    delayed_entry: str = "adjust"
    origin: float | None = None
    fixed: Mapping[str, Any] = field(default_factory=dict)
    priors: Priors = field(default_factory=dict)
    missing: str | Mapping[str, str] = "error"
    default_priors: str = "plausible"
    dropout: Hazards = None
    population_ratio: str | None = None
    cure: str | None = None
    ascertainment: SelectionRule | None = None

    def __post_init__(self) -> None:
        for name in (RECURRENT, TERMINAL, DROPOUT):
            object.__setattr__(self, name, _checked(name, getattr(self, name)))
        if len(self.hazards) > limits.HAZARDS:
            raise ModelError(
                f"The model has {len(self.hazards):,} hazards, and the limit is {limits.HAZARDS}. Merge the types or "
                "causes into a few groups."
            )
        require_choice("frailty", self.frailty, FAMILIES)
        require_choice("default_priors", self.default_priors, NAMED)
        require_time("origin", self.origin)
        self._check_population()
        if self.cure is not None:
            refuse_hazard_terms(self.cure, "cure")
        if not isinstance(self.ascertainment, SelectionRule | None):
            raise ModelError("ascertainment must be jf.AtLeastOneEvent(...), jf.NoEventBefore(...) or None.")
        for refused, reason in self._refusals():
            if refused:
                raise ModelError(reason)
        self._check_shared()

    @property
    def event_types(self) -> tuple[str, ...]:
        return tuple(_by_name(RECURRENT, self.recurrent))

    @property
    def causes(self) -> tuple[str, ...]:
        return tuple(_by_name(TERMINAL, self.terminal))

    @property
    def dropouts(self) -> tuple[str, ...]:
        return tuple(_by_name(DROPOUT, self.dropout))

    @property
    def endings(self) -> tuple[str, ...]:
        """The processes that end follow-up."""
        return (*self.causes, *self.dropouts)

    @property
    def hazards(self) -> dict[str, Hazard]:
        """Every process by name: the recurrent ones, the terminal ones, and then those of drop-out."""
        return _by_name(RECURRENT, self.recurrent) | _by_name(TERMINAL, self.terminal) | _by_name(DROPOUT, self.dropout)

    def functions_of(self, hazard: str) -> dict[str, TermSource]:
        """A hazard's user terms by name. A name that two hazards have is told apart as "hazard.name"."""
        found, given = {}, self.hazards[hazard]
        for call in (argument for kind, argument in given.parsed.terms if kind == "user"):
            name = UserTerm.name_in(call)
            shared = sum(name in (other.terms or ()) for other in self.hazards.values()) > 1
            key = f"{hazard}.{name}" if shared else name
            found[name] = TermSource(key, (given.terms or {})[name], len(UserTerm.formulas(call)))
        return found

    @property
    def term_sources(self) -> tuple[TermSource, ...]:
        return tuple(term for hazard in self.hazards for term in self.functions_of(hazard).values())

    @property
    def excess_cause(self) -> str | None:
        """The cause to which the population's mortality adds."""
        if self.population is None:
            return None
        return next(iter(self.population)) if isinstance(self.population, Mapping) else self.causes[0]

    @property
    def population_rates(self) -> Rates | None:
        return next(iter(self.population.values())) if isinstance(self.population, Mapping) else self.population

    def previous_counts(self, names: tuple[str, ...] | None = None) -> dict[str, tuple[str, ...]]:
        """Each count of previous events that some of these hazards use, with the types that it counts."""
        return {
            column: self.event_types if argument is None else (argument,)
            for name in (self.hazards if names is None else names)
            for column, (function, argument) in self.hazards[name].parsed.derived.items()
            if function == "previous"
        }

    @property
    def centre_columns(self) -> set[str]:
        """The columns in terms such as (1 | centre)."""
        terms = (argument for h in self.hazards.values() for kind, argument in h.parsed.terms if kind == "centre")
        return {column for term in terms for column in term.columns}

    @property
    def counted_types(self) -> frozenset[str]:
        """The types of event on whose number some hazard depends."""
        return frozenset(name for types in self.previous_counts().values() for name in types)

    def affected_by(self, name: str) -> list[str]:
        """The hazards that depend on the number of events of this type."""
        return [
            process
            for process in self.hazards
            if any(name in types for types in self.previous_counts((process,)).values())
        ]

    @property
    def loadings(self) -> tuple[Loading, ...]:
        first, *others = self.hazards
        leaving, others = [n for n in others if n in self.dropouts], [n for n in others if n not in self.dropouts]
        plain, held = [first, *others] == [RECURRENT, TERMINAL], self.fixed.get("gamma")
        found = [Loading(first, 1.0)]  # Death stays last, where a second frailty looks for it.
        found += [Loading(name, self.fixed.get(f"gamma[{name}]"), has_own_power=True) for name in leaving]
        for element, name in enumerate(others):
            known = self.fixed.get(f"gamma[{name}]", held[element % len(held)] if isinstance(held, tuple) else held)
            second_frailty = self.frailty == "correlated" and name in self.causes
            found.append(Loading(name, None if second_frailty else known, None if plain else element))
        return tuple(found)

    @property
    def frailty_processes(self) -> tuple[str, ...]:
        """For each frailty, the process whose rate it multiplies as it is."""
        return (self.loadings[0].process, self.loadings[-1].process)[: FAMILIES[self.frailty].dimensions]

    @property
    def selected_types(self) -> tuple[str, ...]:
        return () if self.ascertainment is None else tuple(self.ascertainment.event or self.event_types)

    @property
    def selects_survivors(self) -> bool:
        """Whether the likelihood needs survival to entry. It cancels unless subjects differ in some unseen way."""
        return self.delayed_entry == "adjust" and (self.frailty is not None or self.cure is not None)

    @property
    def event_formulas(self) -> list[str]:
        """Everything about the events that reads columns, as plain formulas."""
        texts = [text for hazard in self.hazards.values() for text in hazard.parsed.formulas]
        return [*texts, self.population_ratio or "1", self.cure or "1"]

    def _check_population(self) -> None:
        if isinstance(self.population, Mapping):
            object.__setattr__(self, "population", FrozenMapping(self.population))
        named = isinstance(self.population, Mapping)
        if (named and len(self.population) != 1) or not isinstance(self.population_rates, Population | str | None):  # type: ignore[arg-type]
            raise ModelError(
                "population must be a column of rates at exit, or the result of life_table.match(...); with several "
                "causes, a dict that gives one of these to one cause."
            )
        if self.population_ratio is not None:
            refuse_hazard_terms(self.population_ratio, "population_ratio")
            if self.population is None:
                raise ModelError("population_ratio= is a factor on the population's rates, so it needs population=.")
        if self.population is not None and not self.causes:
            raise ModelError("population= splits the hazard of death, so it needs terminal=.")
        if self.population is not None and not named and len(self.causes) > 1:
            raise ModelError(
                f"Say which cause the population's mortality adds to: population={{{self.causes[-1]!r}: ...}}."
            )
        if named and self.excess_cause not in self.causes:
            raise ModelError(
                f"population names the cause {self.excess_cause!r}. {suggestion(self.excess_cause, self.causes)}"
            )

    def _refusals(self) -> Iterator[tuple[Any, str]]:
        """Each test may rely on those before it having passed."""
        hazards, types, causes = self.hazards, self.event_types, self.causes
        yield not hazards, 'Give recurrent=, terminal= or both. The formula "1" means no covariates.'
        yield (
            set(types) & set(causes),
            f"{listing(set(types) & set(causes))} names both an event and a cause. Rename one.",
        )
        twice = set(self.dropouts) & {*types, *causes}
        yield twice, f"{listing(twice)} names both a reason for drop-out and another hazard. Rename one."
        yield (
            any(hazards[name].clock == "gap" or hazards[name].once for name in self.dropouts),
            "A subject drops out once, on the data's own clock. Leave clock= and once= out of that hazard.",
        )
        yield (
            TERMINAL in causes and hazards[TERMINAL].clock == "gap",
            "Death happens once, so the terminal hazard has no gap clock. For the time since entering a state, in data "
            'from read_states, name the move: terminal={"death": ...}.',
        )
        yield any(hazards[c].once for c in causes), "A terminal event happens once anyway. Leave out once=."
        if self.frailty == "correlated":
            yield (
                not (types and causes),
                'Correlated frailties tie recurrence to death. With one of the two, use frailty="lognormal".',
            )
            yield (
                len(causes) > 1,
                (
                    "Correlated frailties are not supported with competing causes: one death a subject cannot tell a "
                    'second frailty from the powers of the causes. Use frailty="lognormal".'
                ),
            )
        yield (
            self.excess_cause and isinstance(hazards[self.excess_cause].baseline, Breslow),
            "An excess hazard cannot have a Breslow baseline: a jump cannot be added to the population's rate, "
            "and every death would be put down to the disease. Use Piecewise() or Spline().",
        )
        for column, counted in self.previous_counts().items():
            yield not types, f"{column} counts recurrences, so it needs recurrent=."
            yield (
                counted[0] not in types,
                f"{column} names no type of event in the model. {suggestion(counted[0], types)}",
            )
        if self.ascertainment is not None:
            yield from self._selection_refusals(self.ascertainment)
        yield self.cure is not None and not (types or causes), "cure= needs recurrent= or terminal=, to be cured of."

    def _selection_refusals(self, rule: SelectionRule) -> Iterator[tuple[Any, str]]:
        types, name = self.event_types, type(rule).__name__
        yield not types, "Ascertainment selects on recurrences, so it needs recurrent=."
        for kind in self.selected_types:
            yield kind not in types, f"The rule selects on {kind!r}, which the model lacks. {suggestion(kind, types)}"
        selected = [self.hazards[kind] for kind in self.selected_types]
        allows_events = rule.needs_event or rule.window[0]
        yield (
            self.previous_counts() and (allows_events or len(selected) < len(types)),
            "previous() is not supported under this rule: the chance of selection would depend on every path "
            "through the window. It combines with NoEventBefore on all types of event.",
        )
        yield (
            rule.needs_event and self.cure is not None,
            f"cure= is not identified under {name}: a cured subject is never selected, so the "
            "probability of cure cancels from the likelihood. Remove cure=.",
        )
        yield (
            allows_events and any(hazard.clock == "gap" for hazard in selected),
            f"{name} is not supported on the gap clock, where the chance of an event in the window "
            'depends on every history that could have preceded it. Use clock="calendar".',
        )
        yield (
            allows_events and any(hazard.once for hazard in selected),
            f"{name} is not supported for a once-only event: its chance needs each unit's time at risk "
            "through the whole window, which the event cuts short.",
        )

    @property
    def defaults(self) -> Defaults:
        return NAMED[self.default_priors]

    def recurs(self, name: str) -> bool:
        return name in self.event_types and not self.hazards[name].once

    def prior_rules(self) -> dict[str, str]:
        defaults = self.defaults
        by_process = {name: defaults.of_process(self.recurs(name)) for name in self.hazards}
        rules = {name: effect_rule(each) for name, each in by_process.items()}
        if self.cure is not None:
            rules["cure"] = regression_rule(defaults.cure_level_sd, defaults.cure_effect_sd)
        if self.population_ratio is not None:
            rules[POPULATION] = regression_rule(POPULATION_SD, POPULATION_SD)
        names = sorted(self.hazards, key=lambda name: name in self.causes and self.frailty == "correlated")
        loadings = [Loading(name, None, None, name in self.dropouts) for name in names]
        rules |= {p.row_labels[0]: p.default[0] for p in FAMILIES[self.frailty].parameters(loadings, defaults)}
        for name, hazard in self.hazards.items():
            rules |= hazard.prior_rules(name, by_process[name])
        return rules

    def outline(self) -> dict[str, str]:
        lines = {name: hazard.outline() for name, hazard in self.hazards.items()}
        lines["frailty"] = self.frailty or "none"
        if (rates := self.population_rates) is not None:
            lines["population"] = f"column {rates!r}" if isinstance(rates, str) else repr(rates)
            if len(self.causes) > 1:
                lines["population"] += f", added to {self.excess_cause}"
        if self.population_ratio is not None:
            lines["population ratio"] = self.population_ratio or "1"
        if self.cure is not None:
            lines["cure"] = self.cure or "1"
        if self.ascertainment is not None:
            lines["ascertainment"] = short_call(self.ascertainment)
        if self.terminal is not None:
            lines["delayed entry"] = (
                "adjusted" if self.delayed_entry == "adjust" else "naive: survivor selection ignored"
            )
        if self.default_priors != "plausible":
            lines["default priors"] = self.default_priors
        if self.origin is not None:
            lines["origin"] = f"{self.origin:g}"
        return lines
