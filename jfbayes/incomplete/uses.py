"""How a model's formulas use the data's columns, and which of those cannot be imputed."""

import operator
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.formulas.expressions import (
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
from jfbayes.formulas.terms import parse_terms
from jfbayes.hazards.spec import HazardsSpec
from jfbayes.hazards.terms import TERMS
from jfbayes.tables.columns import find_column, fold

_OF_POSITIVES = (np.log, np.log2, np.log10, np.log1p, np.sqrt)
_BREAKING = (operator.lt, operator.le, operator.gt, operator.ge, np.minimum, np.maximum)
CENTRES = "it names groups, whose effects several subjects share"
_LIFE_TABLE = "it is matched to the population's rates, and the likelihood leaves out what those say of it"


def _nodes(node: Node) -> Iterator[Node]:
    yield node
    if isinstance(node, Apply | Strata):
        yield from (
            inner for child in (node.arguments if isinstance(node, Apply) else node.parts) for inner in _nodes(child)
        )
    elif isinstance(node, Category | Learned):
        yield from _nodes(node.name if isinstance(node, Category) else node.argument)


def _needing_positives(node: Node) -> tuple[Node, ...]:
    if not isinstance(node, Apply):
        return ()
    if node.function is np.power and isinstance(power := node.arguments[1], float) and (power < 0 or power % 1):
        return node.arguments[:1]
    return node.arguments[1:] if node.function is np.divide else node.arguments * (node.function in _OF_POSITIVES)


class Uses:
    def __init__(
        self, frame: pd.DataFrame, spec: HazardsSpec, formulas: Iterable[str], barred: Mapping[str, str], time: str = ""
    ) -> None:
        """`formulas` and `barred` are those beside the hazards'. A marker's `time` is no covariate."""
        self._frame, self._time, self.barred = frame, fold(time), dict(barred)
        self.factors: dict[str, dict[str, Node]] = {}  # For each column, by their text.
        self.in_functions: set[str] = set()  # Those that a user's term reads.
        for hazard in spec.hazards.values():
            ordinary, strata, terms = hazard.parsed
            self.add(ordinary)
            for text in strata:
                self.barred |= dict.fromkeys(self.add(f"C({text})"), "it makes strata, each with its own baseline")
            for kind, text in terms:
                if kind == "centre":
                    self.barred |= dict.fromkeys(text.columns, CENTRES)
                for formula in [text.slopes] if kind == "centre" else TERMS[kind].formulas(text):
                    columns = self.add(formula)
                    self.in_functions |= set(columns if kind == "user" else ())
        for text in (spec.population_ratio or "1", spec.cure or "1", *formulas):
            self.add(text)
        self.rates = rates = spec.population_rates
        ends = spec.ascertainment.window if spec.ascertainment else ()
        self.window = [name for name in ends if isinstance(name, str)]
        self.barred |= dict.fromkeys(self.window, "it is an end of the window of ascertainment")
        self.barred |= dict.fromkeys([rates] if isinstance(rates, str) else getattr(rates, "columns", ()), _LIFE_TABLE)
        self.barred = {find_column(frame, name, "the model"): reason for name, reason in self.barred.items()}

    def add(self, formula: str) -> list[str]:
        """Gives its columns."""
        found = []
        for text, node in parse_terms(formula, "model's").factors.items():
            names = [name for name in column_names(node) if not derivation(name) and fold(name) != self._time]
            found += (columns := [find_column(self._frame, name, f"the formula {formula[:100]!r}") for name in names])
            for column in () if isinstance(node, Strata) else columns:
                self.factors.setdefault(column, {})[f"`{column}`" if isinstance(node, Column) else text] = node
        return list(dict.fromkeys(found))

    def alone(self, column: str) -> list[str]:
        """The factors that are made of this column and nothing else; or failing those, the column."""
        texts = [text for text, node in self.factors[column].items() if len(set(column_names(node))) == 1]
        return texts or [f"`{column}`"]

    def _all(self, column: str) -> Iterator[Any]:
        return (inner for node in self.factors.get(column, {}).values() for inner in _nodes(node))

    def as_category(self, column: str) -> bool:
        return any(_is(n.name, column) for n in self._all(column) if isinstance(n, Category | Equals))

    def as_positive(self, column: str) -> bool:
        needing = (inner for node in self._all(column) for inner in _needing_positives(node))
        return any(fold(name) == fold(column) for call in needing for name in column_names(call))

    def breaks(self, column: str) -> list[float]:
        """The numbers that it is set against, at which a rate may jump or bend."""
        tests = (n.arguments for n in self._all(column) if isinstance(n, Apply) and n.function in _BREAKING)
        return sorted(
            {x for operands in tests if any(_is(a, column) for a in operands) for x in operands if isinstance(x, float)}
        )


def _is(node: Any, column: str) -> bool:
    name = node.name if isinstance(node, Column) else node
    return isinstance(name, str) and fold(name) == fold(column)
