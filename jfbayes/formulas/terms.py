"""From a formula's text to its terms, without looking at any data."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from jfbayes import limits
from jfbayes.errors import ModelError
from jfbayes.formulas.expressions import Column, Node, Strata, column_names, parse_expression
from jfbayes.formulas.r_habits import from_r

_TILDE = re.compile(r"""(?:"[^"]*"|'[^']*'|`[^`]*`|[^~"'`])*""")


@dataclass(frozen=True)
class Terms:
    """Products of factors. A factor is known by its label."""

    products: tuple[tuple[str, ...], ...]
    factors: dict[str, Node]
    intercept: bool

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name for node in self.factors.values() for name in column_names(node)))

    @property
    def strata(self) -> list[str]:
        return [text for text, node in self.factors.items() if isinstance(node, Strata)]


def require_text(text: Any, role: str) -> None:
    if not isinstance(text, str):
        raise ModelError(f'The {role} formula must be text such as "age + sex", not {type(text).__name__}.')
    if len(text) > limits.FORMULA_CHARACTERS:
        raise ModelError(f"The {role} formula is longer than {limits.FORMULA_CHARACTERS:,} characters.")


def split_at_tilde(text: str) -> tuple[str, str] | None:
    end = match.end() if (match := _TILDE.match(text)) else 0
    return (text[:end].strip(), text[end + 1 :].strip()) if text[end : end + 1] == "~" else None


def parse_terms(text: str, role: str) -> Terms:
    require_text(text, role)
    text = text.strip().removeprefix("~").strip()
    if text in ("", "1"):
        return Terms((), {}, True)
    try:
        return _parse(from_r(text))
    except ModelError as error:
        shown = text if len(text) <= 100 else text[:100] + "..."
        raise ModelError(f"The {role} formula {shown!r} cannot be used. {error}") from None


@lru_cache(maxsize=256)
def _parse(text: str) -> Terms:
    from formulaic.parser import DefaultFormulaParser

    parser = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.NONE)
    try:
        _count_terms(parser.get_ast(text))
        parsed: Any = parser.get_terms(text)
        terms = list(parsed.root)
    except ModelError:
        raise
    except Exception as error:  # The parser also lets Python's own syntax and recursion errors through.
        if split_at_tilde(text):
            raise ModelError("Give only the covariates, with nothing before a ~.") from None
        reason = str(error).partition("\n")[0][:200].rstrip(".")
        raise ModelError(f"{reason}. Join terms with +, and put unusual column names in `backticks`.") from None
    factors: dict[str, Node] = {}
    products = []
    for term in terms:
        if str(term) == "1":
            continue
        for factor in term.factors:
            if factor.eval_method.value == "literal":
                raise ModelError(f"{factor.expr} is not a column. Put arithmetic inside I(), as in I(2 * age).")
            lookup = factor.eval_method.value == "lookup"
            factors[factor.expr] = Column(factor.expr) if lookup else parse_expression(factor.expr)
        products.append(tuple(factor.expr for factor in term.factors))
    # Coding a product of k factors looks at 2**k sets of them.
    if len(products) > limits.DESIGN_COLUMNS or any(len(product) > 8 for product in products):
        raise ModelError(f"It has more than {limits.DESIGN_COLUMNS} terms, or a product of more than 8 columns.")
    return Terms(tuple(sorted(products, key=len)), factors, len(products) < len(terms))


def _count_terms(tree: Any) -> int:
    """An upper bound on the terms that formulaic would expand a syntax tree to, found without expanding it."""
    if not hasattr(tree, "operator"):
        return 1
    symbol, total = tree.operator.symbol, 0
    if symbol == ".":
        raise ModelError("A dot for all other columns would take in the ids and times. Name the covariates.")
    while hasattr(tree, "operator") and tree.operator.symbol in "+-" and len(tree.args) == 2:
        total += _count_terms(tree.args[1])  # A loop, since a long sum is a deep tree.
        tree = tree.args[0]
    if total:
        total += _count_terms(tree)
    elif symbol in ("**", "^"):
        power = getattr(tree.args[1], "token", "")
        if not (power.isdigit() and 1 <= int(power) <= 20):
            raise ModelError("The power of a sum of terms must be from 1 to 20. For arithmetic, write I(x**2).")
        if (base := _count_terms(tree.args[0])) == 1:
            raise ModelError(f"Outside I(), {symbol} makes interactions and not powers. Write I(x**{power}).")
        total = base ** int(power)
    else:
        sizes = [_count_terms(argument) for argument in tree.args]
        total = sizes[0] if len(sizes) == 1 else sizes[0] * sizes[1] + (0 if symbol == ":" else sum(sizes))
    if total > limits.FORMULA_EXPANSION:
        raise ModelError(f"It expands to more than {limits.FORMULA_EXPANSION:,} terms. Use fewer interactions.")
    return total
