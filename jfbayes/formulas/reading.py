"""A design's columns read back as the variables and levels that made them."""

import operator
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from jfbayes.formulas.design import FormulaDesign
from jfbayes.formulas.expressions import (
    FUNCTIONS,
    Apply,
    Category,
    Column,
    Equals,
    Learned,
    Node,
    Strata,
    column_names,
    derivation,
)
from jfbayes.tables.cells import label

_COMPARISONS = (operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne)
_LINKS = {"value": "underlying {}", "slope": "slope of {}", "area": "area under {}", "mean": "mean of {}"}


class Factor(NamedTuple):
    """One factor's part in one column of a design."""

    text: str
    node: Node
    level: str | None = None
    reference: str | None = None  # The level that it is compared with, if it is.
    basis: str | None = None  # Which of a spline's or a polynomial's columns it is.

    @property
    def column(self) -> str | None:
        """The data's column, if the factor is no more than that."""
        node = self.node.name if isinstance(self.node, Category) else self.node
        return node.name if isinstance(node, Column) and not derivation(node.name) else None

    @property
    def reads(self) -> list[str]:
        return column_names(self.node)

    @property
    def compares(self) -> bool:
        """Whether it is a comparison, and so 0 or 1."""
        function = getattr(node := self.node, "function", None)
        node = node.arguments[0] if isinstance(node, Apply) and function is FUNCTIONS["I"] else node
        return isinstance(node, Equals) or getattr(node, "function", None) in _COMPARISONS


def _spellings(design: FormulaDesign, text: str, rest: str) -> Iterator[tuple[str, Factor]]:
    node = design.terms.factors[text]
    if isinstance(node, Column | Category | Strata) and node in design.state:
        levels = list(map(label, design.state[node]))
        for level in levels:
            yield f"{text}[T.{level}]", Factor(text, node, level, levels[0])
            yield f"{text}[{level}]", Factor(text, node, level)
    elif match := re.match(rf"{re.escape(text)}(?:\[(\w+)\])?", rest):
        yield match[0], Factor(text, node, basis=match[1])


def _read(design: FormulaDesign, product: tuple[str, ...], rest: str) -> tuple[Factor, ...] | None:
    for spelling, factor in _spellings(design, product[0], rest) if rest.startswith(product[0]) else ():
        if len(product) == 1 and rest == spelling:
            return (factor,)
        more = len(product) > 1 and rest.startswith(f"{spelling}:")
        if more and (others := _read(design, product[1:], rest[len(spelling) + 1 :])):
            return (factor, *others)
    return None


def factors(design: FormulaDesign, name: str) -> tuple[Factor, ...]:
    """Those whose product is the column of this name. The intercept has none."""
    return next(filter(None, (_read(design, product, name) for product in design.terms.products)), ())


def in_words(text: str, node: Node, expression: Callable[[str], str], process: Callable[[str], str]) -> str:
    """A factor's name, given the user's words for part of a formula and for a hazard or marker."""
    inner = node.name if isinstance(node, Category) else node
    if isinstance(inner, Learned) and inner.transform != "scale" and isinstance(inner.argument, Column):
        inner = inner.argument
    if isinstance(inner, Column) and not derivation(inner.name):
        return expression(f"`{inner.name}`")
    if match := re.fullmatch(r"(?:np\.)?minimum\((previous\([^()]*\)), ?(\d+)\)", text):
        return f"{in_words(match[1], node, expression, process)} (up to {match[2]})"
    if match := re.fullmatch(r"(I\()?previous\(`?([^()`]*)`?\)(?(1) ?> ?0\))", text):
        return f"{'any' if match[1] else 'number of'} earlier events" + (f" ({process(match[2])})" if match[2] else "")
    if match := re.fullmatch(rf"({'|'.join(_LINKS)})\(([\w.]+)(?:, ?([^()]*))?\)", text):
        options = f" ({match[3].replace('=', ' ')})" if match[3] else ""
        return _LINKS[match[1]].format(process(match[2])) + options
    if match := re.fullmatch(r"random\(([\w.]+), ?([^()]*)\)", text):
        return f"own random effect on {process(match[1])} ({expression(match[2])})"
    return expression(text)
