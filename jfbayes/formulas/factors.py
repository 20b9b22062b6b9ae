"""The values of a formula's factors: numbers, or categories with checked levels."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jfbayes import limits
from jfbayes.errors import DataError, listing, suggestion
from jfbayes.formulas.expressions import Apply, Category, Column, Equals, Learned, Node, Strata
from jfbayes.formulas.natural import natural_spline
from jfbayes.tables.cells import (
    FEW_LEVELS,
    code_key,
    distinct,
    is_blank,
    is_text,
    label,
    plain_number,
    possible_marks,
    spread,
)
from jfbayes.tables.columns import Ids, floats, fold, where
from jfbayes.tables.dates import holds_dates

_BAND = re.compile(r"\d+ ?(-|–|to) ?\d+|(>=?|≥|<=|≤) ?\d+|\d+ ?(\+|or more)|\d[a-cA-C]")  # 1-2, >=3, 3+, 2b.


@dataclass
class Evaluator:
    """Evaluates factors on a frame. `state` keeps levels and transforms, and is filled while `learning`."""

    columns: dict[str, pd.Series]
    state: dict[Node, Any]
    learning: bool
    role: str
    ids: Ids = None

    def factor(self, text: str, node: Node) -> Any:
        """A Categorical, an array of floats, or a dict of such arrays."""
        if isinstance(node, Category) or (isinstance(node, Column) and self._is_category(node)):
            return self._category(text, node)
        if isinstance(node, Strata):
            return self._strata(text, node)
        with np.errstate(all="ignore"):
            values = self.numbers(node, text)
        for part in values.values() if isinstance(values, dict) else [values]:
            self._require_finite(part, text)
        return values

    def _require_finite(self, values: np.ndarray, text: str) -> None:
        if (bad := ~np.isfinite(values)).any():
            raise DataError(
                f"{text} in the {self.role} formula is infinite or undefined in {where(bad, self.ids)}. "
                "Correct the values or change the transform: a logarithm, for one, needs positive numbers."
            )

    def numbers(self, node: Node, text: str) -> Any:
        if isinstance(node, Column):
            return floats(self.columns[node.name], f"in the {self.role} formula", self.ids)
        if isinstance(node, Apply):
            arguments = [self.numbers(argument, text) for argument in node.arguments]
            result = np.asarray(node.function(*arguments), dtype=float)
            for argument in arguments:  # A comparison would turn an undefined value into 0.
                result[np.isnan(argument)] = np.nan
            return result
        if isinstance(node, Equals):
            codes, values = distinct(self.columns[node.name])
            if self.learning:
                self._levels(node.name, self.columns[node.name], values)
                self.state[node] = values
                _position(node.level, values, node.name)
            places = [_position(value, self.state[node], node.name) for value in values]
            return (spread(places, codes, -1, int) == _position(node.level, self.state[node], node.name)).astype(float)
        return self._transform(node, text) if isinstance(node, Learned) else node

    def _transform(self, node: Learned, text: str) -> Any:
        from formulaic.transforms import TRANSFORMS

        values = self.numbers(node.argument, text)
        self._require_finite(values, text)
        options: dict[str, Any] = {
            key: list(value) if isinstance(value, tuple) else value for key, value in node.options
        }
        width = options.get("df") or len(np.atleast_1d(options.get("knots", []))) + options.get("degree", 1)
        if len(values) * width > limits.DESIGN_CELLS:
            raise DataError(f"{text} would have more than {limits.DESIGN_CELLS:,} values. Use fewer columns.")
        transform: Any = natural_spline if node.transform == "ns" else TRANSFORMS[node.transform]
        try:
            result = transform(values, **options, _state=self.state.setdefault(node, {}))
        except (ValueError, TypeError, IndexError, ArithmeticError, RuntimeError) as error:
            raise DataError(f"{text} in the {self.role} formula cannot be computed on these data: {error}") from None
        names = getattr(getattr(result, "__formulaic_metadata__", None), "column_names", None)
        result = getattr(result, "__wrapped__", result)
        if isinstance(result, dict):
            return {key: np.asarray(part, dtype=float) for key, part in result.items() if not str(key).startswith("__")}
        result = np.asarray(result, dtype=float)
        return result if result.ndim == 1 else dict(zip(names or range(result.shape[1]), result.T, strict=True))

    def _is_category(self, node: Column) -> bool:
        if not self.learning:
            return node in self.state
        column = self.columns[node.name]
        if isinstance(column.dtype, pd.CategoricalDtype):
            return True
        if not is_text(column) or pd.api.types.infer_dtype(column) in ("integer", "floating", "mixed-integer-float"):
            return False
        self._refuse_numbers_as_text(column)
        return True

    def _refuse_numbers_as_text(self, column: pd.Series) -> None:
        codes, values = distinct(column)
        texts = [label(value) for value in values]
        numeric = np.array([bool(possible_marks([text])) for text in texts])
        words = [text for text, number in zip(texts, numeric, strict=True) if not number]
        if 2 * numeric[codes].sum() < len(codes) and numeric.sum() <= len(words):
            return
        if len(texts) <= FEW_LEVELS and all(text.isdigit() or _BAND.fullmatch(text) for text in texts):
            return
        name = str(column.name)
        categories = f"If its values are categories, write C({name if name.isidentifier() else f'`{name}`'})."
        if words:
            raise DataError(
                f"Column {name!r} holds numbers, but also {listing(words)} in {where(~numeric[codes], self.ids)}. "
                f"Correct those cells, or empty them if the value is missing. {categories}"
            )
        raise DataError(
            f"Column {name!r} holds numbers as text, such as {listing(texts, 3)}. Convert it to numbers, or read the "
            f'data with decimal="." or decimal=",". An id cannot be a covariate. {categories}'
        )

    def _category(self, text: str, node: Column | Category) -> Any:
        inner = node if isinstance(node, Column) else node.name
        if isinstance(inner, Column):
            column = self.columns[inner.name]
        else:
            values = self.factor(text, inner)
            whole = (values == np.floor(values)).all() and (np.abs(values) < 2**53).all()
            column = pd.Series(values.astype(np.int64) if whole else values, name=text)
        name = str(column.name)
        codes, values = distinct(column)
        if self.learning:
            levels = self._levels(name, column, values)
            self._refuse_ids(name, codes, len(levels))
            self.state[node] = _arranged(node, levels, column) if isinstance(node, Category) else levels
        levels = self.state[node]
        places = [_position(value, levels, name) for value in values]
        return pd.Categorical.from_codes(spread(places, codes, -1, int), pd.Index([label(level) for level in levels]))

    def _strata(self, text: str, node: Strata) -> pd.Categorical:
        parts = pd.MultiIndex.from_arrays([self._category(text, part) for part in node.parts])
        codes, found = parts.factorize()
        if self.learning:
            self.state[node] = [", ".join(level) for level in parts.unique().sort_values()]
        places = [_position(", ".join(level), self.state[node], text) for level in found]
        return pd.Categorical.from_codes(spread(places, codes, -1, int), pd.Index(self.state[node]))

    def _levels(self, name: str, column: pd.Series, values: list[Any]) -> list[Any]:
        if len(values) > limits.FACTOR_LEVELS:
            raise DataError(
                f"Column {name!r} has {len(values):,} different values, and a factor may have {limits.FACTOR_LEVELS}. "
                "If it is an id, leave it out; otherwise group its values, or use it as a number."
            )
        require_distinct(name, values)
        if isinstance(column.dtype, pd.CategoricalDtype):
            used = set(values)
            return [level for level in column.cat.categories.tolist() if level in used]
        return sorted(values, key=label) if any(isinstance(value, str) for value in values) else sorted(values)

    def _refuse_ids(self, name: str, codes: np.ndarray, levels: int) -> None:
        if levels <= 2 * FEW_LEVELS or self.ids is None:
            return
        owners = self.ids(np.arange(len(codes))) if callable(self.ids) else self.ids
        if np.array_equal(pd.factorize(np.asarray(owners))[0], codes):
            raise DataError(f"Column {name!r} has a level for each subject, like an id. Leave it out of the formula.")


def require_distinct(name: str, values: list[Any]) -> None:
    seen: dict[str, Any] = {}
    for value in values:
        if (twin := seen.setdefault(fold(value).replace(" ", "").rstrip(".,;"), value)) is not value:
            raise DataError(
                f"Column {name!r} has the levels {twin!r} and {value!r}, which differ only in case, spaces or "
                "punctuation. Spell them alike, or give them clearly different names."
            )


def _position(value: Any, levels: list[Any], name: str) -> int:
    for key in (label, code_key):
        if len(found := [place for place, level in enumerate(levels) if key(level) == key(value)]) == 1:
            return found[0]
    raise DataError(
        f"{label(value)!r} is not among the model's levels of {name!r}. {suggestion(value, map(label, levels))}"
    )


def _arranged(node: Category, levels: list[Any], column: pd.Series) -> list[Any]:
    """The levels in the order that the formula asks for, with the reference first."""
    name = str(column.name)
    if node.collated and is_text(column) and any(isinstance(level, str) for level in levels):
        levels = sorted(levels, key=lambda level: unicodedata.normalize("NFKD", label(level).casefold()))
    if node.levels is not None:
        levels = [levels[place] for place in dict.fromkeys(_position(level, levels, name) for level in node.levels)]
    if node.reference is not None:
        levels.insert(0, levels.pop(_position(node.reference, levels, name)))
    if node.place is not None:
        if not 1 <= node.place <= len(levels):
            raise DataError(
                f"A number in relevel() is a place among the {len(levels)} levels of {name!r}, from 1. "
                f'To name a level, put it in quotes: ref="{node.place}".'
            )
        levels.insert(0, levels.pop(node.place - 1))
    return levels


def missing_in(column: pd.Series) -> np.ndarray:
    """Where a column is missing, counting blank text, and spellings such as "." among numbers."""
    if not is_text(column):
        return column.isna().to_numpy()
    codes, values = distinct(column)
    texts = [label(value) for value in values]
    numeric = all(is_blank(text) or plain_number(text) is not None for text in texts)
    numeric = numeric and not all(map(is_blank, texts))
    return spread([is_blank(text) if numeric else not text for text in texts], codes, True, bool)


def refuse_dates(column: pd.Series, role: str) -> None:
    if column.dtype.kind == "m" or (not isinstance(column.dtype, pd.CategoricalDtype) and holds_dates(column)):
        raise DataError(
            f"Column {column.name!r} in the {role} formula holds dates or durations. "
            "Turn it into a number first, such as a calendar year or an age."
        )
