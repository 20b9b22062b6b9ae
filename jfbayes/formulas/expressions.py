"""The expressions inside a formula, such as log(bili) or I(day / 365.25).

Formulaic would hand them to `eval`. A formula may come from someone else's file, so they are checked against
a list of what is allowed and then interpreted here, with floats for numbers so that no power can run away.
"""

import ast
import difflib
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from jfbayes import limits
from jfbayes.errors import ModelError, listing
from jfbayes.formulas.links import LINKS, Link
from jfbayes.formulas.r_habits import from_r

FUNCTIONS: dict[str, Any] = {
    "I": np.positive,
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "floor", "ceil")},
    **{name: getattr(np, name) for name in ("sin", "cos", "minimum", "maximum")},
}
# Transforms that learn from the data, with their arguments in order.
LEARNED: dict[str, tuple[str, ...]] = {
    "center": (),
    "scale": ("center", "scale"),
    "ns": ("df", "knots", "intercept", "boundary_knots"),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound", "extrapolation"),
    "cr": ("df", "knots", "lower_bound", "upper_bound", "constraints"),
}
# Columns that a model derives from a subject's record, and adds to the frame under `derived_name`.
DERIVED = ("previous", *LINKS)
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Invert: np.logical_not,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_QUOTED = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")
_DEEPEST = 60
_FACTORS = {"C": ("contrasts", "ref", "levels"), "factor": ("levels",), "relevel": ("ref",)}


@dataclass(frozen=True)
class Column:
    name: str


@dataclass(frozen=True)
class Equals:
    """Whether a column has a given level."""

    name: str
    level: str


@dataclass(frozen=True)
class Category:
    name: "Node"
    reference: Any = None
    levels: tuple[Any, ...] | None = None
    collated: bool = False  # Whether text sorts as in R, where case comes last.
    place: int | None = None  # The reference by its place among the levels, from 1.


@dataclass(frozen=True)
class Apply:
    function: Callable[..., Any]
    arguments: tuple["Node", ...]


@dataclass(frozen=True)
class Learned:
    transform: str
    argument: "Node"
    options: tuple[tuple[str, Any], ...]


@dataclass(frozen=True)
class Strata:
    """The combinations of some factors. Only their products with other terms have columns."""

    parts: tuple[Category, ...]


Node = Column | Equals | Category | Strata | Apply | Learned | float


def derived_name(function: str, argument: str | None) -> str:
    """A link's name has a mark, since a real column may well be called area(cm2)."""
    return f"{function}({'~' if function in LINKS else ''}{argument or ''})"


def derivation(name: str) -> tuple[str, str | None] | None:
    """The function and argument behind a derived column's name; None for an ordinary column."""
    match = re.fullmatch(rf"({'|'.join(DERIVED)})\(~?(.*)\)", name)
    return (match[1], match[2] or None) if match and derived_name(match[1], match[2]) == name else None


def children(node: Node) -> tuple[Node, ...]:
    if isinstance(node, Apply):
        return node.arguments
    if isinstance(node, Strata):
        return node.parts
    if isinstance(node, Category):
        return (node.name,)
    return (node.argument,) if isinstance(node, Learned) else ()


def column_names(node: Node) -> list[str]:
    if isinstance(node, Column | Equals):
        return [node.name]
    return [name for child in children(node) for name in column_names(child)]


def is_arithmetic(node: Node) -> bool:
    """Whether an expression has no levels and learns nothing from the data."""
    return isinstance(node, Column | float | Apply) and all(map(is_arithmetic, children(node)))


@lru_cache(maxsize=512)
def parse_expression(text: str) -> Node:
    """The checked form of an expression. Anything that is not listed raises a ModelError."""
    quoted: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        quoted[alias := f"_quoted_{len(quoted)}_"] = match[2]
        return alias

    try:
        tree = ast.parse(_QUOTED.sub(hide, from_r(f"I({text})", as_typed=False)[2:-1]).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise ModelError(f"{text[:80]!r} is not an expression. Put unusual column names in `backticks`.") from None
    node = _Checker(quoted).node(tree, 0)
    if not column_names(node):
        raise ModelError(f"{text[:80]!r} uses no column.")
    return node


@dataclass(frozen=True)
class _Checker:
    quoted: dict[str, str]

    def name(self, tree: ast.expr) -> str | None:
        """A name with its dots, which are never attribute access: t.start is a column."""
        parts = []
        while isinstance(tree, ast.Attribute):
            parts.append(tree.attr)
            tree = tree.value
        if not isinstance(tree, ast.Name) or any(part.startswith("__") for part in [tree.id, *parts]):
            return None
        return ".".join([self.quoted.get(tree.id, tree.id), *parts[::-1]])

    def node(self, tree: ast.expr, depth: int) -> Node:
        if depth > _DEEPEST:
            raise ModelError("An expression is nested too deeply. Compute it as a column of the data.")
        if name := self.name(tree):
            return Column(name)
        match tree:
            case ast.Constant(value=int() | float() as value) if abs(value) < 1e300:
                return float(value)
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return self.apply(_OPERATORS[type(op)], [left, right], depth)
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return self.apply(_OPERATORS[type(op)], [operand], depth)
            case ast.Compare(left, [ast.Eq() | ast.NotEq() as test], [ast.Constant(value=str() as level)]):
                if name := self.name(left):
                    equals = Equals(name, level)
                    return equals if isinstance(test, ast.Eq) else Apply(np.logical_not, (equals,))
            case ast.Compare(left, [test], [right]) if type(test) in _OPERATORS:
                return self.apply(_OPERATORS[type(test)], [left, right], depth)
            case ast.Call(function) if name := self.name(function):
                return self.call(name, tree, depth)
        raise ModelError(
            "Only column names, numbers, arithmetic, single comparisons and the listed transforms are allowed, "
            f"and this has {type(tree).__name__.lower()} syntax that is none of them."
        )

    def apply(self, function: Callable[..., Any], trees: list[ast.expr], depth: int) -> Node:
        arguments = tuple(self.node(tree, depth + 1) for tree in trees)
        if not all(isinstance(argument, float) for argument in arguments):
            return Apply(function, arguments)
        with np.errstate(all="ignore"):
            value = float(function(*arguments))
        if not np.isfinite(value):
            raise ModelError("Some of its arithmetic on plain numbers is too large or undefined.")
        return value

    def call(self, name: str, tree: ast.Call, depth: int) -> Node:
        if function := FUNCTIONS.get(name.removeprefix("np.")):
            if tree.keywords or len(tree.args) != function.nin:
                raise ModelError(f"{name}() takes exactly {function.nin} unnamed argument(s).")
            return self.apply(function, tree.args, depth)
        if name == "mean" and depth:
            raise ModelError("mean() links a marker to a hazard, and must stand alone. To centre x, write center(x).")
        if name in LINKS:
            return Column(derived_name(name, self.link(name, tree).argument))
        if name in DERIVED:
            if tree.keywords or len(tree.args) > 1 or (tree.args and not self.name(tree.args[0])):
                raise ModelError(f"{name}() takes one name, without quotes; put an unusual one in `backticks`.")
            return Column(derived_name(name, self.name(tree.args[0]) if tree.args else None))
        if name == "Q" and len(tree.args) == 1 and isinstance(column := _literal(tree.args[0]), str):
            return Column(column)
        if name == "strata":
            if depth or tree.keywords or not tree.args:
                raise ModelError("strata() takes columns, and stands alone or in a product, as in x * strata(a, b).")
            return Strata(tuple(Category(self.node(argument, 1)) for argument in tree.args))
        if name not in _FACTORS and name not in LEARNED:
            raise _unknown(name)
        if depth and name not in ("center", "scale"):
            raise ModelError(f"{name}() makes several columns, so it cannot be used inside another expression.")
        allowed = (_FACTORS | LEARNED)[name]
        given = dict(zip(allowed, tree.args[1:], strict=False)) | {str(k.arg): k.value for k in tree.keywords}
        if not set(given) <= set(allowed) or len(given) != len(tree.args) - 1 + len(tree.keywords) or not tree.args:
            raise ModelError(f"{name}() takes a column, and then these arguments: {', '.join(allowed) or 'none'}.")
        if name == "relevel":
            return self.relevelled(tree.args[0], given)
        argument = self.node(tree.args[0], depth + 1)
        if name in _FACTORS:
            return replace(self.category(argument, given), collated=name == "factor")
        options = {key: _literal(value) for key, value in given.items()}
        for key, most in (("degree", limits.POLYNOMIAL_DEGREE), ("df", limits.KNOTS)):
            if key in options and not (type(options[key]) is int and 1 <= options[key] <= most):
                raise ModelError(f"The {key} of {name}() must be a whole number from 1 to {most}.")
        if name == "cr":  # Otherwise its columns add up to 1, which a baseline or an intercept already supplies.
            options.setdefault("constraints", "center")
        return Learned(name, argument, tuple(options.items()))

    def link(self, kind: str, tree: ast.Call) -> Link:
        names = [self.name(argument) for argument in tree.args]
        match kind, tree.args:
            case "random", [_, ast.Constant(value=str() | 1 as term)]:
                names[1] = "Intercept" if term == 1 else str(term)
        return Link.written(kind, names, {str(keyword.arg): _literal(keyword.value) for keyword in tree.keywords})

    def relevelled(self, tree: ast.expr, given: dict[str, ast.expr]) -> Category:
        """A factor with another reference. as in R, text names the reference, and a number gives its place."""
        inner = self.node(tree, 0)
        if "ref" not in given or not isinstance(inner, Category | Column):
            raise ModelError('relevel() takes a factor and its reference, as in relevel(factor(x), ref="B").')
        factor, reference = (
            inner if isinstance(inner, Category) else Category(inner, collated=True),
            _literal(given["ref"]),
        )
        if factor.reference is not None or factor.place is not None:
            raise ModelError("relevel() is given a factor that has a reference already. Choose it once.")
        if type(reference) is int:
            return replace(factor, place=reference)
        return replace(factor, reference=reference)

    def category(self, argument: Node, given: dict[str, ast.expr]) -> Category:
        reference = given.get("ref")
        match given.get("contrasts"):
            case None:
                pass
            case ast.Call(function, args, keywords) if (
                self.name(function) in ("contr.treatment", "Treatment")
                and len(args) + len(keywords) + (reference is not None) <= 1
                and all(keyword.arg in ("base", "reference") for keyword in keywords)
            ):
                reference = next(iter([*args, *(keyword.value for keyword in keywords)]), reference)
            case other if self.name(other) not in ("contr.treatment", "Treatment"):
                raise ModelError('C() allows only treatment coding. Choose the reference as in C(x, ref="B").')
        levels = _literal(given["levels"]) if "levels" in given else None
        if levels is not None and not isinstance(levels, tuple):
            raise ModelError('The levels of a factor must be a list, as in C(x, levels=["low", "high"]).')
        return Category(argument, None if reference is None else _literal(reference), levels)


def _unknown(name: str) -> ModelError:
    known = {function.casefold(): function for function in (*_FACTORS, *LEARNED, *FUNCTIONS)}
    near = difflib.get_close_matches(name.casefold(), known, n=1, cutoff=0.75)
    otherwise = "Compute it as a column of the data. A column's name with brackets goes in backticks: `Age (years)`."
    guess = f"Did you mean {known[near[0]]!r}?" if near else otherwise
    return ModelError(f"{name}() is not an allowed transform. {guess} The choices are: {listing(known.values(), 30)}.")


def _literal(tree: ast.expr, *, nested: bool = False) -> Any:
    match tree:
        case ast.Name("TRUE" | "T" | "FALSE" | "F" as word):
            return word[0] == "T"
        case ast.Call(ast.Name("c"), items, []):
            return _literal(ast.List(items), nested=nested)
        case ast.Constant(value=str() | int() | float() as value):
            return value
        case ast.UnaryOp(ast.USub(), ast.Constant(value=int() | float() as number)):
            return -number
        case ast.List(items) | ast.Tuple(items) if not nested and len(items) <= limits.KNOTS:
            return tuple(_literal(item, nested=True) for item in items)
    raise ModelError(f"A transform's options must be numbers, quoted text, or lists of up to {limits.KNOTS} of them.")
