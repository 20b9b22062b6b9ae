"""From a path or a frame of any library to a tidy DataFrame."""

from collections.abc import Collection
from typing import Any

import pandas as pd

from jfbayes.data.cells import MISSING, tidy_columns


def read_table(
    source: Any, *, text: Collection[str] = (), expect: Collection[str] = (), **options: Any
) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame | dict):
        return tidy_columns(pd.DataFrame(source).reset_index(drop=True), typed=True, text=text)
    frame = pd.read_csv(source, dtype=dict.fromkeys(text, object), na_values=list(MISSING), keep_default_na=False)
    return tidy_columns(frame, typed=False, text=text)
