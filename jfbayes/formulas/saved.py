"""What a formula learned from its data, as plain values. `StudyDesign` keeps them, and a saved fit holds them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jfbayes.formulas.design import FormulaDesign
from jfbayes.formulas.expressions import Node, children
from jfbayes.formulas.terms import Terms, parse_terms
from jfbayes.tables.cells import label


def _nodes(terms: Terms) -> Iterator[tuple[str, Node]]:
    """Every part of every factor, named by the factor's text and the path to it."""
    waiting = list(terms.factors.items())
    while waiting:
        yield (found := waiting.pop())
        waiting += [(f"{found[0]}/{place}", child) for place, child in enumerate(children(found[1]))]


def _plain(item: Any) -> Any:
    if isinstance(item, dict):  # Its keys may be numbers.
        return {"pairs": [[key, _plain(value)] for key, value in item.items()]}
    if isinstance(item, np.ndarray):
        return {"array": item.tolist()}
    if isinstance(item, list | tuple):
        return [_plain(each) for each in item]
    item = item.item() if isinstance(item, np.generic) else item
    return item if isinstance(item, str | int | float | None) else label(item)  # A level is matched by its label.


def _restored(item: Any) -> Any:
    if not isinstance(item, dict):
        return item
    return np.array(item["array"]) if "array" in item else {key: _restored(value) for key, value in item["pairs"]}


def to_plain(design: FormulaDesign) -> dict[str, Any]:
    state = {name: _plain(design.state[node]) for name, node in _nodes(design.terms) if node in design.state}
    return {"names": list(design.names), "columns": list(design.columns), "state": state}


def from_plain(saved: dict[str, Any], text: str, role: str, intercept: bool) -> FormulaDesign:
    terms = parse_terms(text, role)
    state = {node: _restored(saved["state"][name]) for name, node in _nodes(terms) if name in saved["state"]}
    return FormulaDesign(tuple(saved["names"]), tuple(saved["columns"]), role, intercept, terms, state)
