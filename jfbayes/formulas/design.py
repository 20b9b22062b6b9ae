"""Design matrices from formulas. Formulaic expands the terms and codes the factors, but evaluates nothing."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jfbayes import limits
from jfbayes.errors import DataError, ModelError, listing
from jfbayes.formulas.expressions import Category, Learned, Node, Strata, column_names, derivation, parse_expression
from jfbayes.formulas.factors import Evaluator, missing_in, refuse_dates
from jfbayes.formulas.terms import Terms, parse_terms, require_text, split_at_tilde
from jfbayes.tables.columns import Ids, find_column, where


@dataclass(frozen=True, eq=False)
class FormulaDesign:
    """A formula with the levels and transforms that it learned from the data."""

    names: tuple[str, ...]
    columns: tuple[str, ...]
    role: str
    intercept: bool
    terms: Terms = field(repr=False)
    state: dict[Node, Any] = field(repr=False)

    def matrix(self, frame: pd.DataFrame, ids: Ids = None) -> np.ndarray:
        """The same columns for new data."""
        columns = _complete_columns(self.terms, frame, self.role, ids, "Fill them in.")
        if not len(frame):
            return np.empty((0, len(self.names)))
        evaluator = Evaluator(columns, self.state, False, self.role, ids)
        return _build(self.terms, evaluator, len(frame), self.intercept)[1]


def check_formula(text: str, role: str) -> None:
    """Raise a ModelError unless the text is a right-hand side made only of what is allowed."""
    parse_terms(text, role)


def refuse_hazard_terms(text: str, role: str) -> None:
    terms = parse_terms(text, role)
    derived = [f"{function}({argument or ''})" for function, argument in filter(None, map(derivation, terms.names))]
    for term in (*derived, *terms.strata):
        raise ModelError(f"{term} belongs in the formula of a hazard, and not in the {role} formula.")


def split_response(text: str) -> tuple[str, str]:
    """The two sides of a formula such as "log(bili) ~ age * w", both checked."""
    require_text(text, "marker")
    sides = split_at_tilde(text)
    if not sides or not sides[0]:
        raise ModelError(f'The marker formula needs the marker before a ~, as in "fev1 ~ age", but is {text[:100]!r}.')
    _response_node(sides[0])
    check_formula(sides[1], "marker")
    return sides


def _response_node(text: str) -> Node:
    # A bare name may be one that Python cannot parse, such as fev1.0.
    bare = all(character.isalnum() or character in "._" for character in text)
    node = parse_expression(f"`{text}`" if bare else text)
    if isinstance(node, Category | Strata) or (isinstance(node, Learned) and node.transform not in ("center", "scale")):
        raise ModelError(f"The response {text!r} must be one column of numbers.")
    return node


def response_columns(text: str) -> list[str]:
    return column_names(_response_node(text.strip()))


def formula_columns(text: str, frame: pd.DataFrame) -> list[str]:
    """The frame's columns that a formula uses, on either side."""
    require_text(text, "model's")
    left, right = split_at_tilde(text) or ("", text)
    names = [*(column_names(_response_node(left)) if left else []), *parse_terms(right, "model's").names]
    return list(
        dict.fromkeys(find_column(frame, name, f"the formula {text[:100]!r}") for name in names if not derivation(name))
    )


def missing_rows(text: str, frame: pd.DataFrame) -> dict[str, np.ndarray]:
    """A mask of the missing rows for each of a formula's columns that has any."""
    masks = {name: missing_in(frame[name]) for name in formula_columns(text, frame)}
    return {name: mask for name, mask in masks.items() if mask.any()}


def learn(
    text: str, frame: pd.DataFrame, *, role: str, intercept: bool, ids: Ids = None
) -> tuple[FormulaDesign, np.ndarray]:
    """A formula's design and matrix. Without `intercept`, a baseline is taken to stand in the intercept's place."""
    terms = parse_terms(text, role)
    remedy = (
        'Fill them in, or pass missing="impute" to a FrailtyModel or a JointModel. missing="drop" leaves those '
        "subjects out, which biases the fit if being missing goes with the outcome."
    )
    columns = _complete_columns(terms, frame, role, ids, remedy)
    if columns and not len(frame):
        raise DataError(f"There are no rows for the {role} formula.")
    evaluator = Evaluator(columns, {}, True, role, ids)
    names, matrix = _build(terms, evaluator, len(frame), intercept)
    used = tuple(dict.fromkeys(str(column.name) for column in columns.values()))
    return FormulaDesign(names, used, role, intercept, terms, evaluator.state), matrix


def response(text: str, frame: pd.DataFrame, ids: Ids = None) -> np.ndarray:
    """The values of a response such as "log(bili)", with NaN where one of its columns is missing."""
    node = _response_node(text.strip())
    columns = {name: frame[find_column(frame, name, "the response")] for name in column_names(node)}
    rows = np.flatnonzero(~np.any([missing_in(column) for column in columns.values()], axis=0))
    present = {name: column.take(rows) for name, column in columns.items()}
    with np.errstate(all="ignore"):
        owners = None if ids is None else lambda some: ids(rows[some]) if callable(ids) else ids[rows[some]]
        found = Evaluator(present, {}, True, "marker", owners).numbers(node, text)
    values, bad = np.full(len(frame), np.nan), np.zeros(len(frame), dtype=bool)
    values[rows], bad[rows] = found, ~np.isfinite(found)
    if bad.any():
        raise DataError(
            f"The response {text} is infinite or undefined in {where(bad, ids)}. "
            "Correct the values or change the transform: a logarithm, for one, needs positive numbers."
        )
    return values


def _complete_columns(terms: Terms, frame: pd.DataFrame, role: str, ids: Ids, remedy: str) -> dict[str, pd.Series]:
    columns = {name: frame[find_column(frame, name, f"the {role} formula")] for name in terms.names}
    gaps = []
    for column in columns.values():
        refuse_dates(column, role)
        if (missing := missing_in(column)).any():
            gaps.append(f"{column.name!r} is missing in {where(missing, ids)}")
    if gaps:
        raise DataError(f"The {role} formula meets missing values: {'; '.join(gaps)}. {remedy}")
    return columns


def _build(terms: Terms, evaluator: Evaluator, rows: int, intercept: bool) -> tuple[tuple[str, ...], np.ndarray]:
    constant = terms.intercept or not intercept
    if not terms.products:
        names = ("Intercept",) if intercept and constant else ()
        return names, np.ones((rows, len(names)))

    from formulaic import SimpleFormula
    from formulaic.parser.types import Factor, Term

    values = {text: evaluator.factor(text, node) for text, node in terms.factors.items()}
    widths = {text: len(value) if isinstance(value, dict) else 1 for text, value in values.items()}
    for text, value in values.items():
        if isinstance(value, pd.Categorical):
            widths[text] = len(value.categories)
            if evaluator.learning and widths[text] == 1:  # Its coding has no column, so nothing later could name it.
                raise DataError(
                    f"{text!r} in the {evaluator.role} formula is constant: it is always {value.categories[0]!r}. "
                    "Remove it from the formula."
                )
            values[text] = pd.Series(value)
    width = sum(math.prod(widths[text] for text in product) for product in terms.products)
    if width > limits.DESIGN_COLUMNS or width * rows > limits.DESIGN_CELLS:
        raise DataError(
            f"The {evaluator.role} formula makes about {width:,} columns of {rows:,} rows; the limits are "
            f"{limits.DESIGN_COLUMNS} columns and {limits.DESIGN_CELLS:,} values. Use fewer levels or interactions."
        )
    # Strata's baselines stand in for their own columns. Those are built and dropped, so that the rest is coded right.
    strata = set(terms.strata)
    absorbed = dict.fromkeys(tuple(sorted(strata.intersection(product))) for product in terms.products)
    wanted = [product for product in terms.products if not strata.issuperset(product)]
    products = [
        Term([Factor(text, eval_method="lookup") for text in product])
        for product in (*sorted(filter(None, absorbed), key=len), *wanted)
    ]
    ones = [Term([Factor("1", eval_method="literal")])] if constant else []
    formula = SimpleFormula(ones + products, _ordering="none")
    built: Any = formula.get_model_matrix(
        pd.DataFrame(index=pd.RangeIndex(rows)), context=values, output="numpy", na_action="ignore"
    )
    dropped = [] if intercept else built.model_spec.structure[: len(formula) - len(wanted)]
    skip = sum(len(term.columns) for term in dropped)
    matrix = np.ascontiguousarray(np.asarray(built)[:, skip:], dtype=float)
    if not np.isfinite(matrix).all():
        raise DataError(f"A product in the {evaluator.role} formula overflows. Rescale its columns.")
    return tuple(built.model_spec.column_names[skip:]), matrix


def check_rank(design: FormulaDesign, matrix: np.ndarray, role: str, *, with_constant: bool) -> None:
    """Refuse columns whose effects cannot be told apart, from each other or from a constant outside the matrix."""
    if not matrix.size:
        return
    names = np.array(design.names, dtype=object)
    low, high = matrix.min(axis=0), matrix.max(axis=0)
    size = np.maximum(np.abs(low), np.abs(high))
    flat = high - low <= 1e-13 * size
    intercept = (names == "Intercept") & flat & (size > 0) & (not with_constant)
    centred = with_constant or intercept.any()
    if (constant := (flat & ~intercept) if centred else size == 0).any():
        raise DataError(
            f"In the {role} formula, {listing(names[constant])} is constant, so its effect cannot be estimated. "
            "Remove it, or merge the levels that never occur together."
        )
    names, size = names[~intercept], size[~intercept]
    if not len(names):
        return
    # The cross-products of centred columns, a block at a time so that the matrix is never copied whole.
    mean = matrix.mean(axis=0)[~intercept] if centred else 0.0
    gram = np.zeros((len(names), len(names)))
    for begin in range(0, len(matrix), 65536):
        block = (matrix[begin : begin + 65536, ~intercept] - mean) / size
        gram += block.T @ block
    norms = np.sqrt(np.diag(gram))
    eigenvalues, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    if (null := eigenvalues < 1e-13 * len(names)).any():
        involved = np.linalg.norm(vectors[:, null], axis=1) > 1e-5
        raise DataError(
            f"In the {role} formula, {listing(names[involved], 10)} are collinear: one follows from the others, "
            "so their effects cannot be told apart. Remove one of them."
        )
