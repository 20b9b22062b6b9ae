import numpy as np
import pandas as pd
import pytest

from jfbayes import DataError, JfbayesWarning, LifeTable, read_events
from jfbayes.formulas.design import learn
from jfbayes.tables.columns import UNITS
from jfbayes.tables.files import read_table
from tests.r_objects import classed, data_frame, write_r
from tests.support import ROOT, SHARED, needs_shared

pytestmark = pytest.mark.filterwarnings("error::jfbayes.errors.JfbayesWarning")
SAVED = ROOT / "tests/fixtures/r"


@pytest.fixture
def written(tmp_path):
    return lambda **columns: write_r(tmp_path / "a.rds", data_frame(2, dead=np.array([1.0, 0]), **columns))


def difftime(values, unit):
    return classed(np.array(values, float), "difftime", units=unit)


def test_differences_of_times_keep_their_unit(written):
    path = written(start=difftime([0, 48], "hours"), stop=difftime([1, 2], "weeks"))
    data = read_events(path, start="start", stop="stop", terminal="dead", time_unit="days")
    assert (data.start.tolist(), data.stop.tolist(), data.to_frame()["stop"].tolist()) == ([0, 2], [7, 14], [7, 14])
    assert read_events(data.to_frame(), stop="stop", terminal="dead", time_unit="days").stop.tolist() == [7, 14]
    alone = read_events(path, stop="stop", terminal="dead")
    assert (alone.stop.tolist(), alone.time_unit) == ([1, 2], "weeks")
    with pytest.raises(DataError, match=r"in hours and 'stop' \(stop\) in weeks"):
        read_events(path, start="start", stop="stop", terminal="dead")


def test_long_integers(written):
    ids, counts = (np.array(own, np.int64).view(float) for own in ([2**60 + 1, 2**60 + 2], [5, -(2**63)]))
    path = written(id=classed(ids, "integer64"), n=classed(counts, "integer64"), t=np.array([1.0, 2]))
    data = read_events(path, id="id", stop="t", terminal="dead")
    assert data.ids.tolist() == [str(2**60 + 1), str(2**60 + 2)]
    assert (data.frame["n"][0], data.frame["n"].isna().tolist()) == (5, [False, True])


def test_labels_and_declared_missing_values(written):
    labels = classed(np.array([1.0, 2]), names=np.array(["placebo", "drug"]))
    arm = classed(np.array([2.0, 1]), "haven_labelled", "vctrs_vctr", "double", labels=labels)
    age = classed(np.array([60.0, 999]), "haven_labelled_spss", "haven_labelled", na_values=np.array([999.0]))
    path = written(arm=arm, age=age)
    frame = read_table(path)
    assert (frame["arm"].tolist(), frame["arm"].cat.categories[0]) == (["drug", "placebo"], "placebo")
    np.testing.assert_array_equal(frame["age"], [60, np.nan])
    assert read_table(path, expect=["arm"])["arm"].tolist() == [2, 1]


def test_midnight_in_a_time_zone_stays_its_day(written):
    seconds = np.array([pd.Timestamp(day, tz="Europe/Paris").timestamp() for day in ("2020-01-01", "2020-07-01")])
    frame = read_table(written(day=classed(seconds, "POSIXct", "POSIXt", tzone="Europe/Paris")))
    assert frame["day"].tolist() == [pd.Timestamp("2020-01-01"), pd.Timestamp("2020-07-01")]
    with pytest.warns(JfbayesWarning, match="no known time zone"):
        read_table(written(day=classed(seconds, "POSIXct", "POSIXt")))


def test_an_unknown_class_is_named(written):
    with pytest.warns(JfbayesWarning, match="'day'.*'dates', 'times'"):
        read_table(written(day=classed(np.array([1.0, 2]), "dates", "times")))


def test_text_in_the_native_encoding(tmp_path):
    rdata = pytest.importorskip("rdata")
    whole = rdata.parser.parse_file(write_r(tmp_path / "a.rds", data_frame(1, city=np.array(["x"]))))
    cell = whole.object.value[0].value[0]
    cell.value, cell.info.gp = "Київ".encode("cp1251"), 0
    for native in ("CP1251", "UTF-8"):
        whole.extra.encoding = native
        rdata.unparser.unparse_file(tmp_path / f"{native}.rds", whole, file_type="rds")
    assert read_table(tmp_path / "CP1251.rds")["city"][0] == "Київ"
    assert read_table(tmp_path / "UTF-8.rds", encoding="cp1251")["city"][0] == "Київ"
    with pytest.raises(DataError, match="encoding="):
        read_table(tmp_path / "UTF-8.rds")


def test_a_file_with_no_data_frame_says_what_it_has(tmp_path):
    with pytest.raises(DataError, match="no data frame, only 'x'"):
        read_table(write_r(tmp_path / "a.rda", {"x": np.array([1.0])}))


def test_text_with_missing_values_stays_text():
    stage = read_table(SAVED / "text-with-na.rds")["stage"]
    assert stage[:3].tolist() == ["1", "2", "3"] and stage.isna().sum() == 3
    assert learn("stage", stage.dropna().to_frame(), role="", intercept=False)[0].names == ("stage[T.2]", "stage[T.3]")


def test_a_repeated_name_is_refused_if_it_is_used():
    frame = read_events(SAVED / "repeated-name.rds", id="id", stop="t", terminal="dead").frame
    with pytest.raises(DataError, match="Several different columns are called 'age'"):
        learn("age", frame, role="", intercept=False)


def test_scaled_and_survival_columns():
    scaled, surv = (read_table(SAVED / f"{name}-column.rds") for name in ("scaled", "surv"))
    np.testing.assert_allclose(scaled["z"], (scaled["age"] - scaled["age"].mean()) / scaled["age"].std())
    np.testing.assert_array_equal(surv[["s.time", "s.status"]], surv[["t", "dead"]].to_numpy(float))


def test_every_shape_of_column():
    frame = read_table(SAVED / "odd-columns.rda")
    assert frame.attrs == {"repeated": ["x"], UNITS: {"inner.wait": "weeks"}}
    assert len(frame.pop("several")) == 3
    assert frame.astype(object).where(frame.notna(), None).to_dict("list") == {
        "whole": ["1", "2", None],
        "real": ["0.5", None, "2"],
        "blank": ["1", "2", None],
        "flag": [True, None, False],
        "level": ["b", None, "a"],
        "x": [1, 2, 3],
        "x (column 7)": [4, 5, 6],
        "scaled": [-1, 0, 1],
        "counting.start": [0, 1, 2],
        "counting.stop": [1, 2, 3],
        "counting.status": [1, 0, 1],
        "pair.1": [1, 2, 3],
        "pair.2": [4, 5, None],
        "words.1": ["a", "b", "c"],
        "words.2": ["d", "e", "f"],
        "inner.u": [1, 2, 3],
        "inner.wait": [1, 2, 3],
        "tapplied": [1, 2, 3],
        "when": [pd.Timestamp("2020-01-31 10:30"), None, pd.Timestamp("2021-12-01")],
    }


@pytest.mark.parametrize("name", ["rates-with-function.rds", "rates-chron.rds"])
def test_rate_tables_as_r_saves_them(name):
    table = LifeTable.read(SAVED / name)
    assert table.years.tolist() == [2000, 2001, 2002]
    np.testing.assert_allclose(table.rates[0], np.array([[1, 3], [2, 4]]) * 365.25e-5)


@needs_shared
def test_survivals_own_rate_table():
    with pytest.warns(JfbayesWarning, match="birthday"):
        table = LifeTable.read(SHARED / "data/r-files/minnesota-ratetable.rds")
    assert table.rates.shape == (2, 110, 44) and table.years[0] == 1970


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["compact-zstd.RDS", "compact-workspace.RData", "compact-ascii.rda"])
def test_compact_columns_among_objects_of_any_kind(name):
    frame = read_table(SAVED / name, text=["whole", "real"])
    assert frame["level"].cat.categories.tolist() == ["5", "100000"]
    assert frame.astype(object).where(frame.notna(), None).to_dict("list") == {
        "falling": [3, 2, 1],
        "whole": ["100000", None, "-2000000"],
        "latin": ["cœur", "café", "1–2"],
        "utf8": ["é"] * 3,
        "large": [3000000002, 3000000001, 3000000000],
        "real": ["1e+05", "0.3", "-Inf"],
        "level": ["100000", "5", "100000"],
        "series": [7, 8, 9],
        "monthly.a": [1, 2, 3],
        "monthly.b": [4, 5, 6],
        "bytes": [0, 16, 255],
    }


def test_a_stated_encoding_overrides_the_mark_latin1_but_not_valid_utf8():
    frame = read_table(SAVED / "compact-workspace.RData", encoding="cp1251")
    assert (frame["latin"].tolist(), frame["utf8"][0]) == (["cњur", "cafй", "1–2"], "é")
