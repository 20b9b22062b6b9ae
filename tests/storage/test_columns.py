import datetime as dt
import json
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from dateutil import tz

from jfbayes.storage import columns


def reopened(values):
    form, array = columns.pack(pd.Series(values))
    return columns.unpack(json.loads(json.dumps(form)), array)


@pytest.mark.parametrize(
    ("zone", "offsets"),
    [
        ("Europe/Paris", ["+01:00", "+02:00"]),
        (tz.tzutc(), ["+00:00"] * 2),
        (tz.tzoffset("IST", 19800), ["+05:30"] * 2),
        (dt.timezone(dt.timedelta(hours=-3)), ["-03:00"] * 2),
        (dt.timezone(dt.timedelta(hours=1), "CET"), ["+01:00"] * 2),  # The zone of that name has summer time.
    ],
)
def test_times_keep_their_clock_and_their_offset(zone, offsets):
    found = reopened(pd.to_datetime([None, "2020-01-01", "2020-07-01"]).tz_localize(zone))
    assert isinstance(found.dtype, pd.DatetimeTZDtype)
    assert list(map(str, found)) == ["NaT", f"2020-01-01 00:00:00{offsets[0]}", f"2020-07-01 00:00:00{offsets[1]}"]


@pytest.mark.parametrize("dtype", ["boolean", "bool[pyarrow]", "Sparse[float]", "Float32", "int8[pyarrow]"])
def test_numbers_of_any_type_come_back(dtype):
    if "pyarrow" in dtype:
        pytest.importorskip("pyarrow")
    found = reopened(pd.Series([1, np.nan, 0]).astype(dtype))
    np.testing.assert_array_equal(found.to_numpy(float, na_value=np.nan), [1, np.nan, 0])


def test_levels_that_are_written_alike_come_back():
    assert reopened(pd.Categorical([Decimal(2), "2", "a"])).tolist() == ["2", "2", "a"]


def test_a_zone_from_a_file_of_dateutil_is_found_by_its_name():
    form = {"form": "levels", "levels": ["2020-07-01 00:00:00+02:00"]}
    found = columns.unpack(form | {"dtype": "datetime64[us, tzfile('zoneinfo/Europe/Paris')]"}, np.array([0, -1]))
    assert (str(found.dt.tz), list(map(str, found))) == ("Europe/Paris", [*form["levels"], "NaT"])
