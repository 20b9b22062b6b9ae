"""What the readers of workbooks and of statistical packages' files share: libraries, sheets and value labels."""

import importlib
from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd

from jfbayes.errors import DataError, listing, suggestion, warn
from jfbayes.tables.cells import label
from jfbayes.tables.columns import fold


def library(name: str, kind: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise DataError(f"Reading {kind} files needs another package. Install it with: pip install {name}") from None


def choose(hits: Mapping[str, int], sheet: str | int | None, name: str) -> str:
    """The table that was asked for, or else the only one that has the most of the expected columns."""
    if not hits:
        raise DataError(f"{name} holds no table.")
    if isinstance(sheet, int) and 0 <= sheet < len(hits):
        return list(hits)[sheet]
    if sheet is not None:
        found = [key for key in hits if key == sheet] or [key for key in hits if fold(key) == fold(sheet)]
        if not found:
            raise DataError(f"{name} has no table {sheet!r}. {suggestion(sheet, hits)}")
        return found[0]
    best = [key for key, count in hits.items() if count == max(hits.values())]
    if len(best) > 1:
        raise DataError(f"{name} holds several tables: {listing(best, 10)}. Choose one with sheet=.")
    return best[0]


def with_labels(frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]], expect: Collection[str]) -> pd.DataFrame:
    """Fully labelled covariates become factors. Ids, times and flags keep their codes."""
    for name, names in labels.items():
        present = set(frame[name].dropna().tolist())
        if not present <= set(names):
            if some := [f"{label(code)} = {names[code]}" for code in names if code in present]:
                warn(
                    f"Column {name!r} has labels for only some values ({listing(some)}), and is read as plain "
                    "numbers. If those codes stand for missing values, recode them first."
                )
        elif fold(name) not in map(fold, expect):
            levels = list(dict.fromkeys(names[code] for code in sorted(present)))
            frame[name] = pd.Categorical(frame[name].map(names), categories=levels)
    return frame
