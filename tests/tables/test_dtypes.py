import numpy as np
import pandas as pd
import pytest

import jfbayes as jf
from jfbayes.formulas.design import learn
from jfbayes.tables.files import read_table

pa = pytest.importorskip("pyarrow")


def arrow(values):
    return pd.arrays.ArrowExtensionArray(values)


def coded(indices, entries, **options):
    return pa.DictionaryArray.from_arrays(pa.array(indices, pa.int8()), pa.array(entries), **options)


def design(column):
    return learn("x", read_table(pd.DataFrame({"x": column})), role="terminal", intercept=False)


@pytest.mark.parametrize("blank", ["", " ", "\t", "\u00a0", "\u200b"])
@pytest.mark.parametrize("kind", [pd.Categorical, lambda texts: arrow(pa.array(texts).dictionary_encode())])
def test_a_blank_level_is_missing(blank, kind):
    column = kind([blank, "a", "b", "a"])
    assert read_table({"x": column})["x"].isna().tolist() == [True, False, False, False]
    with pytest.raises(jf.DataError, match=r"'x' is missing in 1 row \(data row 1\)"):
        design(column)
    assert design(column[1:])[0].names == ("x[T.b]",)


def test_a_dictionary_keeps_its_order_of_levels(tmp_path):
    chunks = [coded([1, 0], ["placebo", "drug"], ordered=True), coded([0, 1], ["placebo", "high"], ordered=True)]
    frame = pd.DataFrame({"x": arrow(pa.chunked_array(chunks))}, index=[9, 7, 7, 1])
    frame.to_parquet(tmp_path / "a.parquet")
    frame.reset_index(drop=True).to_feather(tmp_path / "a.feather")
    for source in (frame, pa.Table.from_pandas(frame), tmp_path / "a.parquet", tmp_path / "a.feather"):
        table = read_table(source)
        found, matrix = learn("x", table, role="terminal", intercept=False)
        assert found.names == ("x[T.drug]", "x[T.high]") and table["x"].cat.ordered
        assert matrix.tolist() == [[1, 0], [0, 0], [0, 0], [0, 1]]


def test_a_dictionary_of_numbers_is_a_factor():
    assert design(arrow(coded([0, 1, 2, 3], [20, 5, 20, 10])))[0].names == ("x[T.5]", "x[T.10]")


@pytest.mark.parametrize(
    "column",
    [
        arrow(pa.array([1.0, np.nan, None, 2.0])),
        arrow(pa.array([1.0, np.nan, None, 2.0], pa.float32())),
        arrow(coded([0, 1, 2, 3], [1.0, np.nan, None, 2.0])),
        arrow(pa.array([True, None, None, False])),
        pd.arrays.FloatingArray(np.array([1.0, np.nan, 0, 2]), np.array([False, False, True, False])),
        pd.arrays.SparseArray([1.0, np.nan, np.nan, 2.0]),
    ],
)
def test_nan_and_null_are_both_missing(column):
    with pytest.raises(jf.DataError, match=r"'x' is missing in 2 rows \(data row 2, 3\)"):
        design(column)


def test_long_integers_beside_a_null_are_exact():
    assert read_table({"x": arrow(pa.array([2**60 + 1, None]))})["x"][0] == 2**60 + 1
