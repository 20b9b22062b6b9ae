"""Columns in the few pandas types that the package knows, with one kind of missing value each, for `files`."""

import json
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.tables.cells import label


def with_plain_types(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with no Arrow or sparse column, and no blank level. Its columns must have distinct names."""
    frame = frame.copy(deep=False)
    for name, column in list(frame.items()):
        if (converted := _plain(column)) is not column:
            frame[name] = converted
    return frame


def from_arrow_table(table: Any) -> pd.DataFrame:
    import pyarrow as pa

    if stored := table.schema.pandas_metadata:
        for column in stored["columns"]:
            if "<" in column["numpy_type"]:  # Pandas cannot read back the names that it gives nested Arrow types.
                column["numpy_type"] = "object"
        table = table.replace_schema_metadata({**table.schema.metadata, b"pandas": json.dumps(stored)})
    return table.to_pandas(
        types_mapper=lambda kind: (
            pd.ArrowDtype(kind) if pa.types.is_nested(kind) or pa.types.is_dictionary(kind) else None
        )
    )


def _plain(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.SparseDtype):
        column = pd.Series(np.asarray(column), column.index)
    elif isinstance(column.dtype, pd.ArrowDtype):
        column = _from_arrow(column.array.__arrow_array__()).set_axis(column.index)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        kept = [not (level != level or label(level) == "") for level in levels.tolist()]
        return column if all(kept) else column.cat.set_categories(levels[kept])
    if isinstance(column.dtype, pd.Float32Dtype | pd.Float64Dtype):  # These can hold a NaN that is not their NA.
        return column.mask(np.isnan(column.to_numpy(float, na_value=np.nan)))
    return column


def _from_arrow(chunks: Any) -> pd.Series:
    import pyarrow as pa

    if pa.types.is_dictionary(chunks.type):
        whole = chunks.combine_chunks()
        entries = _from_arrow(pa.chunked_array([whole.dictionary]))
        # Unlike pandas's levels, a dictionary's entries may repeat or be missing.
        places, levels = pd.factorize(entries)
        codes = np.append(places, -1)[whole.indices.cast(pa.int64()).fill_null(-1).to_numpy()]
        return pd.Series(pd.Categorical.from_codes(codes, levels, chunks.type.ordered))
    if pa.types.is_integer(chunks.type) and chunks.null_count:  # As floats, long ids would be rounded.
        return pd.Series(pd.array(chunks.to_pylist(), "UInt64" if pa.types.is_uint64(chunks.type) else "Int64"))
    return chunks.to_pandas(date_as_object=False)
