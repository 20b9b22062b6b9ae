import csv
import gzip
import os
import sys
import zipfile
from io import StringIO

import numpy as np
import pandas as pd
import pytest

from jfbayes import DataError, JfbayesWarning, limits, read_events
from jfbayes.tables.columns import find_column, numbers
from jfbayes.tables.files import as_frame, read_table, read_text
from jfbayes.tables.writing import write_csv
from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("error::jfbayes.errors.JfbayesWarning")

FRAME = pd.DataFrame(
    {
        "id": ["007", "012", "020"],
        "time": [1.5, 1250.25, 30],
        "dead": [1, 0, 1],
        "city": ["Zürich", "None", "São Paulo"],
    }
)
CSV = FRAME.to_csv(index=False, lineterminator="\n")


def check(source, **options):
    data = read_events(source, id="id", stop="time", terminal="dead", **options)
    assert data.ids.tolist() == FRAME["id"].tolist()
    assert data.stop.tolist() == FRAME["time"].tolist()
    assert data.died.tolist() == [True, False, True]
    assert data.frame[find_column(data.frame, "city", "a test")].tolist() == FRAME["city"].tolist()


def saved(folder, content, name="data.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


TEXTS = {
    "plain": CSV,
    "tabs": CSV.replace(",", "\t"),
    "bars": CSV.replace(",", "|"),
    "decimal commas": CSV.replace(",", ";").replace(".", ","),
    "thousands dots": CSV.replace(",", ";").replace(".", ",").replace("1250", "1.250"),
    "thousands commas": CSV.replace("1250.25", '"1,250.25"'),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "declared separator": "sep=;\n" + CSV.replace(",", ";"),
    "title": "Cohort A, exported today\nid\n\n" + CSV,
    "empty rows": CSV.replace("\n", "\n,,,\n\n"),
    "stray spaces": CSV.replace(",", " , "),
    "trailing separators": CSV.replace("\n", ",\n"),
    "upper case": CSV.replace("id,time,dead,city", "ID,Time,DEAD,City"),
    "old line ends": CSV.replace("\n", "\r"),
    "row names": FRAME.set_axis(list("abc")).to_csv(sep=" ", quoting=2, index_label=False),
    "gzip": gzip.compress(CSV.encode(), mtime=0),
    **{codec: CSV.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_files(tmp_path, name):
    check(saved(tmp_path, TEXTS[name]))


def test_a_zipped_file(tmp_path):
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        archive.writestr("data.csv", CSV)
    check(tmp_path / "data.zip")


def test_code_pages_are_never_assumed_silently(tmp_path):
    with pytest.warns(JfbayesWarning, match="Zürich"):
        check(saved(tmp_path, CSV.encode("cp1252")))
    path = saved(tmp_path, "id,city\n1,Москва\n".encode("cp1251"))
    with pytest.raises(DataError, match=r"line 2.*encoding="):
        read_table(path)
    assert read_table(path, encoding="cp1251")["city"].tolist() == ["Москва"]


def test_read_text(tmp_path):
    assert read_text(saved(tmp_path, 'a = "é"\r\n'.encode("utf-16"))) == 'a = "é"\n'


@pytest.mark.parametrize("missing", ["", "NA", ".", "#N/A", "#DIV/0!", ".a", "NaN", "NULL"])
def test_missing_numbers(missing):
    np.testing.assert_array_equal(read_table(StringIO(f"a,b\n1,2\n2,{missing}\n"))["b"], [2, np.nan])


def test_na_is_a_level_only_in_a_frame():
    assert read_table(StringIO("a,b\n1,EU\n2,NA\n"))["b"].isna().tolist() == [False, True]
    assert read_table({"b": ["EU", "NA"]})["b"].tolist() == ["EU", "NA"]


@pytest.mark.parametrize(
    ("text", "point", "comma"), [("a;b\n1;1.234\n2;567\n", 1.234, 1234), ('a,b\n1,"1,234"\n2,567\n', 1234, 1.234)]
)
def test_an_unclear_decimal_mark_must_be_stated(text, point, comma):
    with pytest.raises(DataError, match="decimal="):
        numbers(read_table(StringIO(text)), "b", "a test")
    assert read_table(StringIO(text), decimal=".")["b"][0] == point
    assert read_table(StringIO(text), decimal=",")["b"][0] == comma


def test_the_decimal_mark_may_show_only_late_in_the_file():
    assert read_table(StringIO("a;b\n" + "1;1.234\n" * 500 + "0,5;2\n"))["b"][0] == 1234


def test_a_late_word_does_not_split_a_level():
    assert set(read_table(StringIO("a,b\n" + "1,01\n" * 300_000 + "1,x\n"))["b"]) == {"01", "x"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (CSV.replace("1.5", "1,5"), "Line 2 .* 5 cells"),
        (CSV.replace("1250.25,", ""), "Line 3 .* 3 cells"),
        (CSV + "Total: 3\n", "Line 5"),
        (CSV.replace("Zürich", '"Zürich').replace("None", 'None"'), "quote on line 2"),
        (CSV.replace("city", "time"), "Several different columns"),
        (gzip.compress(CSV.encode(), mtime=0)[:-9], "cut short"),
        (b"\xd0\xcf\x11\xe0 and so on", "xlsx"),
    ],
)
def test_damaged_files(tmp_path, content, message):
    with pytest.raises(DataError, match=message):
        check(saved(tmp_path, content))


@pytest.mark.parametrize("suffix", ["parquet", "dta", "sas7bdat", "rds"])
def test_damaged_binary_files(tmp_path, suffix):
    with pytest.raises(DataError):
        read_table(saved(tmp_path, CSV, f"data.{suffix}"))


def test_a_misspelt_path(tmp_path):
    with pytest.raises(DataError, match=r"Did you mean 'data\.csv'"):
        read_table(saved(tmp_path, CSV).with_name("dat.csv"))


@pytest.mark.parametrize("limit", ["ROWS", "FILE_BYTES"])
def test_limits(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 500)
    with pytest.raises(DataError, match="limit"):
        read_table(saved(tmp_path, gzip.compress(b"1,2\n" * 5000)))


def test_workbooks(tmp_path):
    pytest.importorskip("openpyxl")
    path = tmp_path / "data.xlsx"
    with pd.ExcelWriter(path) as writer:
        pd.DataFrame({"notes": ["About the cohort"]}).to_excel(writer, sheet_name="About")
        FRAME.to_excel(writer, sheet_name="Rows", startrow=3, startcol=1, index=False)
        writer.sheets["Rows"]["A1"] = "Cohort A"
    check(path)
    with pytest.raises(DataError, match=r"'About', 'Rows'.*sheet="):
        read_table(path)
    assert read_table(path, sheet="rows")["time"].tolist() == FRAME["time"].tolist()


def test_a_missing_extra_gives_the_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(DataError, match="pip install rdata"):
        read_table(saved(tmp_path, "", "data.rds"))


def test_parquet_and_arrow(tmp_path):
    arrow = pytest.importorskip("pyarrow")
    FRAME.to_parquet(tmp_path / "data.parquet")
    FRAME.to_feather(tmp_path / "data.feather")
    for source in (tmp_path / "data.parquet", tmp_path / "data.feather", arrow.Table.from_pandas(FRAME)):
        check(source)
    check(FRAME.convert_dtypes(dtype_backend="pyarrow"))


def test_frames_of_other_kinds():
    check(FRAME.set_index("id"))
    check(FRAME.convert_dtypes())
    polars = pytest.importorskip("polars")
    check(polars.DataFrame(FRAME.to_dict("list")).cast({"city": polars.Categorical}).lazy())


def test_stata_labels(tmp_path):
    path = tmp_path / "data.dta"
    labels = {"dead": {0: "alive", 1: "died"}, "arm": {1: "placebo", 2: "drug"}}
    FRAME.assign(arm=[2, 1, 2]).to_stata(path, write_index=False, version=118, value_labels=labels)
    check(path)
    assert read_table(path)["arm"].cat.categories.tolist() == ["placebo", "drug"]
    FRAME.assign(age=[50, 999, 60]).to_stata(path, version=118, value_labels={"age": {999: "unknown"}})
    with pytest.warns(JfbayesWarning, match="999 = unknown"):
        assert read_table(path)["age"].tolist() == [50, 999, 60]


@pytest.mark.parametrize(("writer", "name"), [("write_xport", "data.xpt"), ("write_sav", "data.sav")])
def test_sas_and_spss(tmp_path, writer, name):
    getattr(pytest.importorskip("pyreadstat"), writer)(FRAME, str(tmp_path / name))
    check(tmp_path / name)


def test_r_files(tmp_path):
    rdata = pytest.importorskip("rdata")
    frame = FRAME.astype({"id": object, "city": object})
    rdata.write_rds(tmp_path / "data.rds", frame)
    rdata.write_rda(tmp_path / "data.RData", {"other": pd.DataFrame({"a": [1.0]}), "cohort": frame})
    check(tmp_path / "data.rds")
    check(tmp_path / "data.RData")


@pytest.mark.parametrize("source", [{"a": 1, "b": "x"}, {"a": [1], "b": "x"}, pd.Series({"a": 1, "b": "x"})])
def test_new_data(source):
    assert as_frame(source).to_dict("list") == {"a": [1], "b": ["x"]}


def test_names_that_differ_only_in_case_must_be_exact():
    frame = pd.DataFrame({"Age": [1], "AGE": [2]})
    assert find_column(frame, "AGE", "a test") == "AGE"
    with pytest.raises(DataError, match="could be any"):
        find_column(frame, "age", "a test")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("decimal", ".,")
def test_every_digit_survives(decimal):
    frame = pd.DataFrame(np.random.default_rng(0).lognormal(0, 5, (500, 2)), columns=["a", "b"])
    np.testing.assert_array_equal(read_table(StringIO(frame.to_csv(index=False, sep=";", decimal=decimal))), frame)


def test_old_workbooks(tmp_path):
    xlwt = pytest.importorskip("xlwt")
    book = xlwt.Workbook()
    sheet = book.add_sheet("Rows")
    sheet.write(0, 0, "Cohort A")
    for row, cells in enumerate([FRAME.columns, *FRAME.to_numpy().tolist()], 2):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    sheet.write(2, 4, "seen")
    sheet.write(3, 4, 43874, xlwt.easyxf(num_format_str="dd/mm/yyyy"))
    book.save(tmp_path / "data.xls")
    assert read_table(tmp_path / "data.xls")["seen"][0] == pd.Timestamp(2020, 2, 13)
    check(tmp_path / "data.xls")


def test_a_sas_data_set(tmp_path):
    """The fixture is FRAME and a column of dates in the format EURDFDD, written by the ReadStat library."""
    pytest.importorskip("pyreadstat")
    path = saved(tmp_path, gzip.decompress((ROOT / "tests/fixtures/cohort.sas7bdat.gz").read_bytes()), "a.sas7bdat")
    check(path)
    assert read_table(path)["seen"].tolist() == [pd.Timestamp(2020, 2, 13), pd.Timestamp(2020, 2, 14), pd.NaT]


def test_dates_in_the_rarer_formats_of_sas_and_spss(tmp_path):
    library, day = pytest.importorskip("pyreadstat"), pd.Timestamp(2020, 2, 13)
    forms = {"a": "EURDFDD10.", "b": "WORDDATE18.", "c": "MONYY7.", "d": "YYQ6.", "e": "DATE9.", "f": "DTDATE9."}
    frame = pd.DataFrame({name: [21958.0 * (86400 if name == "f" else 1)] for name in [*forms, "n"]})
    library.write_xport(frame, str(tmp_path / "a.xpt"), variable_format=forms | {"n": "BEST12."})
    *found, number = read_table(tmp_path / "a.xpt").iloc[0]
    assert (list(map(pd.Timestamp, found)), number) == ([day] * 6, 21958)
    seconds = pd.DataFrame({"a": [(day.date() - pd.Timestamp(1582, 10, 14).date()).days * 86400.0]})
    library.write_sav(seconds, str(tmp_path / "a.sav"), variable_format={"a": "MOYR8"})
    assert read_table(tmp_path / "a.sav")["a"][0] == day


@pytest.mark.parametrize("version", [114, 117])
def test_the_encoding_of_an_old_stata_file(tmp_path, version):
    raw, path = "Київ".encode("cp1251").decode("latin-1"), tmp_path / "a.dta"
    frame = pd.DataFrame({"city": [raw], "site": [1]})
    frame.to_stata(path, version=version, write_index=False, value_labels={"site": {1: raw}})
    assert read_table(path, encoding="cp1251").iloc[0].tolist() == ["Київ", "Київ"]
    with pytest.raises(DataError, match="encoding="):
        read_table(path)


@pytest.mark.skipif(os.name != "posix", reason="needs links and permissions")
def test_writing_over_a_file_keeps_its_permissions_and_links(tmp_path):
    file, link = saved(tmp_path, "old"), tmp_path / "link.csv"
    file.chmod(0o640)
    link.symlink_to(file.name)
    write_csv(FRAME, link)
    assert link.is_symlink() and file.stat().st_mode & 0o777 == 0o640
    check(file)
    assert len(list(tmp_path.iterdir())) == 2


def test_a_read_only_file_is_not_replaced(tmp_path):
    (file := saved(tmp_path, "old")).chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        write_csv(FRAME, file)
    assert file.read_text() == "old" and len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("separator", ",;\t")
def test_no_cell_is_a_formula_wherever_a_spreadsheet_splits(tmp_path, separator):
    texts = ["a;=1+1", "a; +1", 'a;"=1"', "a\t@b", "a\n=1", "=1", "a;b"]
    write_csv(pd.DataFrame({"n": 1, "b;=c": texts}), tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(newline="") as file:
        cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
    assert not [cell for cell in cells if cell.lstrip(' "').startswith(tuple("=+-@"))]
    assert pd.read_csv(tmp_path / "a.csv").iloc[:, 1].str.replace("'", "").tolist() == texts


def test_stata_labels_without_the_private_part_of_pandas(tmp_path, monkeypatch):
    from pandas.io.stata import StataReader

    path, labels = tmp_path / "a.dta", StataReader.value_labels
    pd.DataFrame({"arm": [2, 1]}).to_stata(path, version=118, value_labels={"arm": {1: "placebo", 2: "drug"}})
    # The column is renamed, so that its set of labels has another name.
    path.write_bytes(path.read_bytes().replace(b"arm\0", b"trt\0", 1))
    monkeypatch.setattr(StataReader, "value_labels", lambda self: (labels(self), vars(self).pop("_lbllist", 0))[0])
    assert read_table(path)["trt"].tolist() == ["drug", "placebo"]
