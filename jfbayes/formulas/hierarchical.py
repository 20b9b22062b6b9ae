"""The syntax of hierarchical terms, (1 + x | group) and s(x), which a hazard takes out of its formula."""

import ast
import re
from typing import NamedTuple

from jfbayes import limits
from jfbayes.errors import ModelError
from jfbayes.formulas.special import is_closed, split_outside_brackets
from jfbayes.formulas.terms import parse_terms

_NAME = re.compile(r"[\w.]+|`[^`]+`")
_CALL = re.compile(r"\w+\([^()]*\)")
_USUAL_KNOTS = 10


class GroupTerm(NamedTuple):
    """The effects of one grouping. A nested term makes one of these for each of its levels."""

    name: str
    columns: tuple[str, ...]  # Whose combinations are the groups, the outermost first.
    intercept: bool
    slopes: str  # A formula.
    correlated: bool


class SmoothTerm(NamedTuple):
    expression: str
    by: str | None
    size: int  # How many knots.
    knots: tuple[float, ...] | None
    text: str  # As it stands in the formula.

    @property
    def label(self) -> str:
        return f"s({self.expression}{f', by={self.by}' if self.by else ''})"

    @property
    def factor(self) -> str:
        """The expression as one factor of a formula."""
        plain = _NAME.fullmatch(self.expression) or _CALL.fullmatch(self.expression)
        return self.expression if plain else f"I({self.expression})"

    @property
    def lines(self) -> str:
        """The ordinary terms that are its straight part."""
        return f"{self.factor} * {self.by}" if self.by else self.factor


def take_out(text: str) -> tuple[str, list[GroupTerm], list[SmoothTerm]]:
    """The rest of a formula, with each smooth's straight line in its place, and the hierarchical terms."""
    kept, groups, smooths = [], list[GroupTerm](), list[SmoothTerm]()
    summands = split_outside_brackets(text.strip().removeprefix("~"), "+")
    for summand in summands:
        if _is_wrapped(summand) and len(sides := split_outside_brackets(summand[1:-1], "|")) > 1:
            groups += [term for term in _groups(summand, sides) if term not in groups]
        elif (opening := re.match(r"s\s*(?=\()", summand)) and _is_wrapped(summand[opening.end() :]):
            smooths.append(_smooth(summand, split_outside_brackets(summand[opening.end() + 1 : -1], ",")))
            kept.append(smooths[-1].lines)
        elif re.search(r"(?<![\w.`'\"])s\s*\(", summand):
            raise ModelError(
                f"In {summand[:80]!r}, s() must stand alone, joined to the rest by +. For a curve in each group, "
                "write s(age, by=sex)."
            )
        elif re.search(r"\(\s*[01]\s*(\||\+[^()]*\|)", summand) and not summand.startswith("I("):
            raise ModelError(f"In {summand[:80]!r}, the centre term must stand alone, joined to the rest by +.")
        else:
            kept.append(summand)
    if len({term.label for term in smooths}) < len(smooths):
        raise ModelError("The formula has the same smooth twice. Keep one.")
    return (" + ".join(kept) or "1" if groups or smooths else text), groups, smooths


def _is_wrapped(text: str) -> bool:
    """Whether the text is one pair of brackets and what lies in them."""
    return text.startswith("(") and text.endswith(")") and is_closed(text[1:-1] or " ")


def _groups(summand: str, sides: list[str]) -> list[GroupTerm]:
    effects, *bars, grouping = sides
    if bars not in ([], [""]) or not (effects and grouping):
        raise ModelError(f"{summand[:80]!r} cannot be used. Write (1 | centre), (1 + x | centre) or (1 + x || centre).")
    terms = parse_terms(effects, "group's") if effects != "0" else None
    if terms is None or not (terms.intercept or terms.products):
        raise ModelError(f"{summand[:80]!r} has no effect in it. Write (1 | centre), or (0 + x | centre) for a slope.")
    slopes = " + ".join(part for part in split_outside_brackets(effects, "+") if part not in ("0", "1", "-1")) or "1"
    slopes = re.sub(r"\s*-\s*1$", "", slopes)
    found, columns = [], tuple[str, ...]()
    for level in split_outside_brackets(grouping, "/"):
        names = tuple(name.strip("`") for name in split_outside_brackets(level, ":"))
        columns += names
        found.append(GroupTerm(":".join(names), columns, terms.intercept, slopes, not bars))
    if "" in columns or len(set(columns)) < len(columns):
        raise ModelError(f"In {summand[:80]!r}, name each grouping column once, as in (1 | country/centre).")
    return found


def _smooth(summand: str, arguments: list[str]) -> SmoothTerm:
    expression, *rest = arguments
    options = {key.strip(): value.strip() for key, _, value in (argument.partition("=") for argument in rest)}
    if not expression or options.keys() - {"by", "k", "knots"} or "" in options.values():
        raise ModelError(
            f"{summand[:80]!r} cannot be used. A smooth takes one column, and then by=, k= or knots=, as in "
            "s(age, by=sex, k=12)."
        )
    try:
        size = ast.literal_eval(options.get("k", str(_USUAL_KNOTS)))
        knots = tuple(map(float, ast.literal_eval(options["knots"]))) if "knots" in options else None
    except (ValueError, SyntaxError, TypeError):
        size, knots = None, None
    size = len(knots) if knots else size
    if type(size) is not int or not 4 <= size <= limits.SMOOTH_KNOTS or (knots and list(knots) != sorted(set(knots))):
        raise ModelError(
            f"In {summand[:80]!r}, k must be a whole number from 4 to {limits.SMOOTH_KNOTS}, and knots a list of so "
            "many increasing numbers."
        )
    return SmoothTerm(expression, options.get("by"), size, knots, summand)
