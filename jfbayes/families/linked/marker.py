"""One marker as the user writes it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jfbayes.errors import ModelError, listing, require_choice
from jfbayes.families.linked.likelihood.responses import RESPONSES
from jfbayes.formulas import special
from jfbayes.formulas.design import check_formula, refuse_hazard_terms, split_response
from jfbayes.formulas.expressions import Apply, Learned, Node
from jfbayes.formulas.terms import parse_terms, require_text, split_at_tilde
from jfbayes.hazards.terms import Offset
from jfbayes.likelihood.defaults import DEFAULTS
from jfbayes.tables.cells import code_key

# Options that leave a transform nothing to learn.
_SETTLED = ({"raw"}, {"knots", "boundary_knots"})
_OPENINGS = {"offset": Offset.opening, "centre": r"\(\s*1\s*\|"}


class MarkerFormula(NamedTuple):
    response: str
    fixed: str
    offset: str | None  # A formula with one column.
    centre: str | None


@dataclass(frozen=True)
class Marker:
    """A mixed model for one repeated measurement. Its linear predictor is the trajectory that hazards link to.

    Args:
        formula: The response and its fixed effects, such as "log(bili) ~ ns(year, 3) + sex". A covariate may change
            from visit to visit. It may also have `(1 | centre)`, and `offset(expression)`, which belongs to the
            measurement and not to the trajectory.
        random: The random effects, such as "1 + year". They are correlated with those of every other marker.
        family: "normal" or "student" (Student's t); "binary" or "ordinal", on the log odds; "count" (Poisson) or
            "negative_binomial", on the log mean; or "beta", for shares, on the logit of the mean.
        below: For a normal marker, a 0/1 column. Where it is 1, the true value is at most the one given.
        grades: An ordinal marker's grades, lowest first. By default, those of the data.

    Example:
        >>> jf.Marker("ascites ~ year", family="binary")
    """

    formula: str
    random: str = "1"
    family: str = "normal"
    below: str | None = None
    grades: Sequence[float | str] | None = None

    def __post_init__(self) -> None:
        require_choice("family", self.family, RESPONSES)
        for role, formula in self.all_formulas.items():
            check_formula(formula, role)
            refuse_hazard_terms(formula, role)
        refuse_hazard_terms(response := f"I({self.response})", "marker")
        if any(map(_learns, parse_terms(response, "marker").factors.values())):
            raise ModelError(
                f"The response {self.response} would be scaled anew for each new patient. Write the numbers out, as "
                "in I((y - 50) / 10)."
            )
        if self.below is not None and not (isinstance(self.below, str) and self.family == "normal"):
            raise ModelError('below= names a 0/1 column of the visits, and needs family="normal".')
        if self.grades is not None:
            object.__setattr__(self, "grades", self._checked_grades())

    def _checked_grades(self) -> tuple[float | str, ...]:
        listed = isinstance(self.grades, Sequence | np.ndarray) and not isinstance(self.grades, str)
        grades = tuple(np.array(self.grades).tolist()) if listed else ()
        words = all(isinstance(grade, str) for grade in grades) and len(set(map(code_key, grades))) == len(grades)
        numbers = all(isinstance(grade, int | float) for grade in grades) and (np.diff(grades) > 0).all()
        if self.family != "ordinal" or len(grades) < 2 or not (numbers or (words and self.response_column)):
            raise ModelError(
                'grades= needs family="ordinal", and lists two or more rising numbers, or the words of a plain column '
                f"in order. It is {self.grades!r}."
            )
        return grades

    @cached_property
    def parsed(self) -> MarkerFormula:
        require_text(self.formula, "marker")
        left, right = split_at_tilde(self.formula) or ("", "1")
        fixed, found = special.take_out(right, _OPENINGS, may_multiply="")
        response, fixed = split_response(f"{left} ~ {fixed}" if left else self.formula)
        if len(centres := {argument.strip("`") for argument in found["centre"]}) > 1:
            raise ModelError(f"A marker can have the effects of one grouping, and not of {listing(sorted(centres))}.")
        offset = " + ".join(f"({argument})" for argument in dict.fromkeys(found["offset"]))
        return MarkerFormula(response, fixed, f"I({offset})" if offset else None, next(iter(centres), None))

    @property
    def response(self) -> str:
        return self.parsed.response

    @property
    def response_column(self) -> str | None:
        """The response, if it is a plain column."""
        text = self.response
        plain = text.replace(".", "_").isidentifier() or (text.count("`") == 2 and text[0] == text[-1] == "`")
        return text.strip("`") if plain else None

    @property
    def grade_names(self) -> tuple[str, ...]:
        """Grades that are text. They count from 1."""
        return tuple(grade for grade in self.grades or () if isinstance(grade, str))

    @property
    def formulas(self) -> dict[str, str]:
        """Those of the trajectory."""
        return {"marker": self.parsed.fixed, "random": self.random}

    @property
    def all_formulas(self) -> dict[str, str]:
        return self.formulas | {"offset": self.parsed.offset or "1"}

    @property
    def learned_factors(self) -> list[str]:
        """The factors whose columns depend on the data that they first meet."""
        factors = (parse_terms(formula, role).factors.items() for role, formula in self.all_formulas.items())
        return list(dict.fromkeys(text for nodes in factors for text, node in nodes if _learns(node)))

    def prior_rules(self, name: str) -> dict[str, str]:
        width, response = DEFAULTS.marker_sd, RESPONSES[self.family]
        level, unit = ("mean y", " sd y") if response.noisy else ("the pooled level", "")
        rules = {
            name: f"Normal({level}, {2 * width:g}{unit}) at the mean covariates; Normal(0, {width:g}{unit} / sd) for "
            "each column",
            f"{name}_sd": f"HalfNormal({width:g} times the effect that alone would move the marker by{unit or ' 1'})",
        }
        rules |= {f"{name}_sigma": f"HalfNormal({width:g} sd y)"} if response.noisy else {}
        rules |= {f"{name}_centre_sd": f"HalfNormal({DEFAULTS.centre_sd:g}{unit})"} if self.parsed.centre else {}
        return rules | {f"{name}_{suffix}": rule for suffix, rule in response.rules.items()}

    def outline(self) -> str:
        limit = f", at most its value where {self.below} is 1" if self.below else ""
        grades = f" ({' < '.join(map(str, self.grades))})" if self.grades else ""
        return f"{self.formula}; random {self.random or '1'}; {self.family}{grades}{limit}"


def _learns(node: Node) -> bool:
    if isinstance(node, Learned):
        given = {key for key, value in node.options if value is not False}
        return _learns(node.argument) or not any(settled <= given for settled in _SETTLED)
    return isinstance(node, Apply) and any(map(_learns, node.arguments))
