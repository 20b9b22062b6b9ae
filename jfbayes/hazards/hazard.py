"""One hazard as the user writes it."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from jfbayes.errors import ModelError, require_choice
from jfbayes.formulas import hierarchical, special
from jfbayes.formulas.expressions import derivation
from jfbayes.formulas.links import LINKS, Link
from jfbayes.formulas.terms import parse_terms, require_text
from jfbayes.hazards.terms import TERMS
from jfbayes.inference.programs.functions import PRIORS
from jfbayes.interface.spec import FrozenMapping, short_call
from jfbayes.likelihood import varying
from jfbayes.likelihood.baselines import Baseline, Piecewise, Spline
from jfbayes.likelihood.defaults import Defaults

COEFFICIENT_RULE = "Normal(0, {0:g} / sd) for each column, or Normal(0, {1:g} / range) if it has two values"
_OPENINGS = {"strata": r"strata\s*\("} | {kind: term.opening for kind, term in TERMS.items() if term.opening}
_RESERVED = {"strata", "offset", "previous", PRIORS, *LINKS}


class HazardFormula(NamedTuple):
    ordinary: str
    strata: tuple[str, ...]
    terms: tuple[tuple[str, Any], ...]  # The kind and argument of each special term.

    @property
    def formulas(self) -> list[str]:
        """Everything in it that reads columns, as plain formulas."""
        of_terms = (text for kind, argument in self.terms for text in TERMS[kind].formulas(argument))
        return [self.ordinary, *(f"I({text})" for text in self.strata), *of_terms]

    @property
    def derived(self) -> dict[str, tuple[str, str | None]]:
        """The columns that the model must derive, such as previous(stroke), with their function and argument."""
        names = (name for formula in self.formulas for name in parse_terms(formula, "hazard").names)
        return {name: found for name in names if (found := derivation(name))}

    @property
    def links(self) -> dict[str, Link]:
        """Those of the `derived` columns that come from a marker."""
        return {column: Link.of(*definition) for column, definition in self.derived.items() if definition[0] in LINKS}


@dataclass(frozen=True)
class Hazard:
    """The rate of one kind of event.

    Args:
        formula: The covariates. The baseline takes the intercept's place; "1" means none. It may also have
            `strata(column)`, `offset(expression)`, and `previous()` or `previous(type)`; groups' effects, as in
            `(1 + x | country/centre)`; and smooths, as in `s(age, by=sex, k=12)`.
            `x * strata(column)` also gives each stratum its own effect of x.
        baseline: `Exponential()`, `Weibull()`, `Gompertz()`, `Piecewise()`, `Spline()` or `Breslow()`.
        clock: "calendar" is the data's own time. "gap" restarts at each event of this kind, or in data from
            `read_states` at each move.
        varying: For terms of the formula whose effects change with time, a `Spline()` or `Piecewise()` each.
        once: True for an event that a unit can have only once, though it is not fatal.
        terms: NumPyro functions that the formula may call, by name. Each takes an array of the rows' values for each
            argument, may have sample sites, and returns what it adds to the log rate.

    Example:
        >>> jf.Hazard("treat + strata(inherit) + (1 | center)", jf.Weibull(), varying={"treat": jf.Spline()})
    """

    formula: str = "1"
    baseline: Baseline = field(default_factory=Spline)
    clock: str = "calendar"
    varying: Mapping[str, Spline | Piecewise] | None = field(default=None, hash=False)
    once: bool = False
    terms: Mapping[str, Callable[..., Any]] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        self._check_terms()
        for formula in self.parsed.formulas:
            parse_terms(formula, "hazard")
        require_choice("clock", self.clock, ("calendar", "gap"))
        require_choice("once", self.once, (False, True))
        if not isinstance(self.baseline, Baseline):
            raise ModelError(f"baseline must be an object such as jf.Weibull() or jf.Spline(), not {self.baseline!r}.")
        if self.varying is not None and not (
            isinstance(self.varying, Mapping)
            and all(
                isinstance(key, str) and isinstance(shape, Spline | Piecewise) for key, shape in self.varying.items()
            )
        ):
            raise ModelError(
                f'varying must give each term a jf.Spline or jf.Piecewise, as in {{"age": jf.Spline()}}, '
                f"not {self.varying!r}."
            )
        object.__setattr__(self, "varying", FrozenMapping(self.varying) if self.varying else None)

    def _check_terms(self) -> None:
        if not isinstance(self.terms, Mapping | None) or not all(map(callable, (self.terms or {}).values())):
            raise ModelError(f'terms must give each name a function, as in {{"emax": emax}}, not {self.terms!r}.')
        for name in self.terms or ():
            if not (isinstance(name, str) and name.isidentifier()) or name in _RESERVED:
                raise ModelError(f"{name!r} cannot name a term. Use one word that has no other meaning in a formula.")
        object.__setattr__(self, "terms", FrozenMapping(self.terms) if self.terms else None)

    @cached_property
    def parsed(self) -> HazardFormula:
        require_text(self.formula, "hazard")
        calls = {name: rf"{re.escape(name)}\s*\(" for name in self.terms or ()}
        ordinary, called = special.take_out(self.formula, calls, may_multiply="")
        for name, arguments in called.items():
            if len(set(arguments)) != 1:
                raise ModelError(
                    f"The formula must call the term {name!r} once, as in {name}(dose), and it calls it "
                    f"{len(set(arguments))} times. Each call needs a function with sites of its own."
                )
        ordinary, groups, smooths = hierarchical.take_out(ordinary)
        ordinary, found = special.take_out(ordinary, _OPENINGS, may_multiply="strata")
        found["user"] = [f"{name}({arguments[0]})" for name, arguments in called.items()]
        found["strata"] += [text.partition("(")[2][:-1] for text in parse_terms(ordinary, "hazard").strata]
        strata = [each for listed in found.pop("strata") for each in special.split_outside_brackets(listed, ",")]
        kinds: dict[str, list[Any]] = {**found, "centre": groups, "smooth": smooths}
        terms = [(kind, argument) for kind, arguments in kinds.items() for argument in dict.fromkeys(arguments)]
        return HazardFormula(ordinary, tuple(dict.fromkeys(strata)), tuple(terms))

    def prior_rules(self, name: str, defaults: Defaults) -> dict[str, str]:
        """The default priors in words, for all but the ordinary coefficients."""
        rules: dict[str, str] = {}
        for kind, argument in self.parsed.terms:
            rules |= TERMS[kind].prior_rules(name, argument)
        if any(getattr(shape, "smooth", False) for shape in (self.varying or {}).values()):
            rules[f"{name}_drift"] = f"HalfNormal({defaults.drift_sd:g})"
        if self.varying:
            rules[f"{name}_varying"] = varying.rule(defaults)
        return rules | {f"{name}_{key}": rule for key, rule in self.baseline.prior_rules(defaults).items()}

    def outline(self) -> str:
        text = f"{self.formula or '1'}; baseline {short_call(self.baseline)}"
        text += (", gap clock" if self.clock == "gap" else "") + (", once only" if self.once else "")
        return text + "".join(f"; {key} varies as {short_call(shape)}" for key, shape in (self.varying or {}).items())


def effect_rule(defaults: Defaults) -> str:
    rule, most = COEFFICIENT_RULE.format(defaults.effect_sd, 2 * defaults.effect_sd), defaults.widest_effect_sd
    if most > defaults.effect_sd:
        rule += f"; up to {most / defaults.effect_sd:g} times as wide if correlated"
    return rule
