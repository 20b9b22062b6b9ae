"""A fit with the user's words for its parts, which every section reads from."""

import re
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from jfbayes import display
from jfbayes.analysis import wording
from jfbayes.analysis.comparison import borrowing
from jfbayes.data.records import RECURRENT
from jfbayes.errors import DataError, ModelError, quietly
from jfbayes.forks import ForkError
from jfbayes.formulas import reading
from jfbayes.formulas.reading import Factor
from jfbayes.interface.methods_text import MethodsText
from jfbayes.output.report.document import Block, note

TIMES = " \N{MULTIPLICATION SIGN} "
# By a parameter's name, or else by what follows its hazard's or marker's name.
_PARAMETERS = {
    "theta": "variance of the frailty (theta)",
    "theta_terminal": "variance of the frailty for death",
    "gamma": "power of the frailty (gamma)",
    "sigma_marker": "residual sd of the marker",
    "sigma_survival": "residual sd of survival time, as transformed",
    "sigma_random": "sd of the random effect",
    "rho": "correlation of the two frailties (rho)",
}
_OWN_PARAMETERS = {
    "sd": "sd of the random effect",
    "sigma": "residual sd",
    "df": "degrees of freedom",
    "width": "width of the grade",
}


def capital(text: str) -> str:
    """With a capital first letter, unless it starts with a name such as pH, rx or log(bili)."""
    return wording.sentence(text) if re.match(r"[a-z]{3,}(?![\w(])", text) else text


def interval(estimate: float, lower: float, upper: float) -> tuple[str, str]:
    """An estimate and its interval, with the decimals that it takes to tell the ends apart."""
    with np.errstate(all="ignore"):
        needed = 1 - np.floor(np.log10(upper - lower))
    least = 0 if abs(estimate) >= 100 or lower <= -10 else 2
    decimals = int(np.clip(np.nan_to_num(needed, nan=2, posinf=2), least, 7))

    def shown(value: float) -> str:
        if np.isnan(value):
            return "unknown"
        text = f"{value:,.{decimals}f}" if value == 0 or 0.5 * 10.0**-decimals <= abs(value) < 1e6 else f"{value:.1g}"
        return text.replace("inf", "infinity")

    return shown(estimate), "not estimable" if np.isnan([lower, upper]).all() else f"{shown(lower)} to {shown(upper)}"


def shortened(items: list[str], most: int) -> list[str]:
    return [*items[:most], f"{len(items) - most} more"] if len(items) > most else items[:most]


def attempt(make: Callable[[], list[Block]], source: "Source") -> list[Block]:
    """Part of the report, with its warnings; or why it cannot be made for this fit."""
    with quietly() as notes:
        try:
            blocks = make()
        except ForkError:
            raise
        except (ModelError, DataError) as error:
            blocks = [note(f"Not shown. {error}")]
    return [*blocks, *(note(f"Note: {source.relabelled(text)}") for text in dict.fromkeys(notes))]


class Source:
    def __init__(self, fit: Any, methods: MethodsText, randomised: bool = False) -> None:
        self.randomised = randomised  # Unless the treatment was, nothing is worded as a cause.
        self.arm = "arm" if randomised else "group"
        self.fit, self.study, self.data = fit, fit._study, fit.data
        self.methods, self.labels = methods, methods.labels
        self.summary = fit.summary().rename(columns={"mean": "estimate"})
        self.verdict, self.sampled = fit.diagnose(), fit._draws.point is None
        self.findings: list[str] = []  # Each section adds what the opening should say.
        self.omissions: list[str] = []  # Why something could not be computed, for the analyst, in the appendix.

    def title(self, name: str) -> str:
        return next(regression.title for regression in self.methods.regressions if regression.parameter == name)

    def direction(self, below: float, draws: int | None = None) -> tuple[str, str]:
        """Whether a quantity is more probably lower or higher, and that probability."""
        text = display.probability(max(below, 1 - below), draws or len(self.fit._draws), in_sentence=True)
        return "lower" if below >= 0.5 else "higher", text

    def prior(self, label: str) -> str:
        """The prior of one parameter, as the appendix states it."""
        if not self.fit._knows_priors:
            return "not known"
        if label in borrowing.borrowed_priors(self.fit):
            return "one borrowed from earlier studies"
        outline = self._prior_outline
        return outline.get(label) or outline.get(self.study.rows[label][0].name) or "as in the appendix"

    @cached_property
    def _prior_outline(self) -> dict[str, str]:
        return self.study.prior_outline()

    def since(self, start: float) -> str:
        when = self.labels.when(start)
        return f"among those alive at {when} and counting from then" if start else f"counting from {when}"

    def variable(self, factor: Factor) -> str:
        return self.methods.variable(factor.text, factor.node)

    def _is_flag(self, column: str | None) -> bool:
        return column in self.data.frame and set(self.data.frame[column].dropna().unique()[:3]) == {0, 1}

    def levels(self, factor: Factor) -> tuple[str, str | None]:
        """A factor's level and its reference, in words. A number has neither, unless it is only ever 0 or 1."""
        level, reference = factor.level, factor.reference
        if factor.basis is not None:
            return f"term {factor.basis}", None
        if level is None and self._is_flag(factor.column):
            level, reference = ("True", "False") if self.data.frame[factor.column].dtype.kind == "b" else ("1", "0")
        elif level is None:
            return ("yes", "no") if factor.compares else ("", None)
        return self.labels.level(factor.column, level), reference and self.labels.level(factor.column, reference)

    def term(self, factors: Sequence[Factor]) -> str:
        """One coefficient, on one line."""
        named = [(self.variable(factor), self.levels(factor)[0]) for factor in factors]
        return TIMES.join(f"{name} ({level})" if level else name for name, level in named)

    @cached_property
    def _coefficients(self) -> dict[str, str]:
        found = {}
        for regression in self.methods.regressions:
            for name in regression.design.names:
                term = self.term(reading.factors(regression.design, name)) or name
                found[f"{regression.parameter}[{name}]"] = f"{regression.title}: {term}"
        return found

    def parameter(self, label: str) -> str:
        """A summary's label in words, or as it is if there are none."""
        if label in self._coefficients:
            return self._coefficients[label]
        name, _, element = label.removesuffix("]").partition("[")
        study, element = self.study, (f", {self.relabelled(self.labels.expression(element))}" if element else "")
        owner, _, kind = name.rpartition("_")
        if name == "rho" and study.markers:
            return f"correlation of survival time with the random effect{element}"
        if name in _PARAMETERS:
            return _PARAMETERS[name] + element
        for process in sorted(self._processes, key=len, reverse=True):
            if name.startswith(f"{process}_") or name == process:
                rest = _OWN_PARAMETERS.get(kind) if owner == process else None
                if any(p.of_smooth and p.name == name for p in study.parameters):
                    rest = f"spline weights for {self.labels.expression(name[len(process) + 3 :])}"
                rest = rest or name[len(process) + 1 :].replace("_", " ") or "coefficients"
                return f"{self.labels.process(process)}: {rest}{element}"
        return name.replace("_", " ") + element if name in {p.name for p in study.parameters} else label

    @cached_property
    def _processes(self) -> list[str]:
        return [*self.study.event_types, *self.study.causes, *self.study.dropouts, *self.study.markers]

    @cached_property
    def _known(self) -> tuple[re.Pattern[str], dict[str, str]]:
        words = {name: self.labels.process(name) for name in self._processes}
        quoted = {str(name): text for name in self.data.frame.columns if (text := self.labels.given(name))} | words
        words |= {repr(name): text for name, text in quoted.items()} | self._coefficients
        if named := self.labels.given(RECURRENT):
            words |= {"recurrences": f"events ({named})", "Recurrences": f"Events ({named})"}
        either = "|".join(map(re.escape, sorted(words, key=len, reverse=True)))
        return re.compile(rf"(?<![\w=({{\"])(?:{either})(?![\w=])"), words

    def relabelled(self, text: str) -> str:
        """One of the library's own messages, with the user's words for what it names."""
        pattern, words = self._known
        return pattern.sub(lambda match: words[match[0]], text)

    def heading(self, text: str) -> str:
        return capital(self.relabelled(text))
