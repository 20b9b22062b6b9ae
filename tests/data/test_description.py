import numpy as np
import pandas as pd
import pytest

import jfbayes as jf

ROWS = {
    "id": [3, 1, 1, 2, 4, 4, 4, 5],
    "stop": [4, 2, 6, 3, 1, 5, 10, 8],
    "status": [2, 1, 3, 0, 1, 1, 0, 4],
    "arm": ["b", "a", "a", "a", "b", "b", "b", None],
    "age": [70.5, 50.5, 50.5, 60.5, None, None, None, 80.5],
    "grade": [10, 2, 3, 2, 2, 2, 2, 10],
}


@pytest.fixture(scope="module")
def data():
    ends = {"terminal": {"cardiac": ("status", 2), "other": ("status", 3)}, "dropout": ("status", 4)}
    return jf.read_events(ROWS, id="id", stop="stop", event=("status", 1), time_unit="years", **ends)


def test_the_table_matches_a_count_by_hand(data):
    table = data.describe(by="arm")
    assert list(table.columns) == ["All", "a", "b", "missing"]
    assert {key: list(row) for key, row in table.iterrows()} == {
        ("Subjects", ""): ["5", "2", "2", "1"],
        ("age", "median (quartiles)"): [
            "65.5 (58 to 73)",
            "55.5 (53 to 58)",
            "70.5 (70.5 to 70.5)",
            "80.5 (80.5 to 80.5)",
        ],
        ("age", "mean (sd)"): ["65.5 (12.9)", "55.5 (7.07)", "", ""],
        ("age", "missing"): ["1 (20%)", "0 (0%)", "1 (50%)", "0 (0%)"],
        ("grade (first record)", "2"): ["3 (60%)", "2 (100%)", "1 (50%)", "0 (0%)"],
        ("grade (first record)", "10"): ["2 (40%)", "0 (0%)", "1 (50%)", "1 (100%)"],
        ("Follow-up (years)", "median (quartiles)"): [
            "6 (4 to 8)",
            "4.5 (3.75 to 5.25)",
            "7 (5.5 to 8.5)",
            "8 (8 to 8)",
        ],
        ("Follow-up (years)", "total"): ["31", "9", "14", "8"],
        ("Recurrences", "number"): ["3", "1", "2", "0"],
        ("Recurrences", "subjects with any"): ["2 (40%)", "1 (50%)", "1 (50%)", "0 (0%)"],
        ("Deaths", "all"): ["2 (40%)", "1 (50%)", "1 (50%)", "0 (0%)"],
        ("Deaths", "cardiac"): ["1 (20%)", "0 (0%)", "1 (50%)", "0 (0%)"],
        ("Deaths", "other"): ["1 (20%)", "1 (50%)", "0 (0%)", "0 (0%)"],
        ("Drop-outs", ""): ["1 (20%)", "0 (0%)", "0 (0%)", "1 (100%)"],
    }


def test_labels_name_columns_levels_and_causes(data):
    labels = {"ARM": "Regimen", "arm[a]": "Usual", "grade": {2.0: "Low"}, "cardiac": "Heart"}
    table = data.describe("arm", columns=["grade"], labels=labels)
    assert table.columns.name == "Regimen" and table.columns[1] == "Usual"
    assert {"Low", "10", "Heart"} <= set(table.index.unique("level")) and "age" not in table.index


@pytest.mark.parametrize(("key", "message"), [("agee", "Did you mean 'age'"), ("arm[c]", "no such level")])
def test_a_label_that_names_nothing_is_reported(data, key, message):
    with pytest.warns(jf.JfbayesWarning, match=message):
        data.describe(labels={key: "Words"})


def test_odd_columns_and_refusals(data):
    odd = {"t": np.arange(1.0, 41), "d": True, "name": [f"n{i}" for i in range(40)], "empty": np.nan, "yes": True}
    odd |= {"when": pd.date_range("2020-01-01", periods=40), "stage": pd.Categorical(["z", "a"] * 20, ["z", "a"])}
    people = jf.read_subjects(pd.DataFrame(odd), stop="t", terminal="d")
    table = people.describe()["All"]
    assert table["name"].to_dict() == {"different values": "40"} and table["empty"].to_dict() == {
        "missing": "40 (100%)"
    }
    assert list(table["stage"].index) == ["z", "a"]
    with pytest.raises(jf.DataError, match="at most 12"):
        people.describe(by="name")
    with pytest.raises(jf.ModelError, match="must be text"):
        data.describe(labels={"age": 3})
