import numpy as np
import pandas as pd
import pytest

import jfbayes as jf
from jfbayes.api.models.spec_file import SpecFile
from jfbayes.data.readers.new_subjects import read_like

pytestmark = pytest.mark.filterwarnings("error::jfbayes.errors.JfbayesWarning")
PEOPLE = pd.DataFrame({"id": list("abcd"), "t": [2.0, 5, 3, 4], "dead": [1, 0, 1, 1], "n": [30, 12, 0, 1], "r": 1.0})
ENDS = {"id": "id", "stop": "t", "terminal": "dead"}
MODEL = jf.FrailtyModel(terminal=jf.Hazard("1", jf.Exponential()), frailty=None)
READERS = {
    "events": lambda table, **more: jf.read_events(table, **ENDS, **more),
    "subjects": lambda table, **more: jf.read_subjects(table, **ENDS, events=["r"], **more),
    "markers": lambda table, **more: jf.read_markers(pd.concat([table, table.assign(r=0)]), **ENDS, time="r", **more),
}


@pytest.mark.parametrize("read", READERS.values(), ids=READERS)
def test_the_data_are_those_of_the_repeated_rows(read):
    rows = PEOPLE.loc[PEOPLE.index.repeat(PEOPLE["n"])].assign(n=1)
    rows["id"] = [*(f"a#{copy}" for copy in range(1, 31)), *(f"b#{copy}" for copy in range(1, 13)), "d"]
    found, expected = read(PEOPLE, frequency="n"), read(rows)
    for name in ("subject", *found._ROW_ARRAYS, *found._SUBJECT_ARRAYS):
        np.testing.assert_equal(getattr(found, name), getattr(expected, name))
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame(), check_dtype=False)
    assert read_like(found, found.to_frame()).counts() == found.counts()


def test_a_spec_gives_the_closed_form_and_its_fit_is_saved(tmp_path):
    PEOPLE.to_csv(tmp_path / "a.csv", index=False)
    spec = SpecFile({"data": {"file": "a.csv", "frequency": "n", **ENDS}, "model": {"terminal": "1"}}, tmp_path)
    fit = jf.load(MODEL.optimize(spec.data(), method="mle").save(tmp_path / "fit.nc"))
    deaths, time = 31, 30 * 2 + 12 * 5 + 4
    np.testing.assert_allclose(fit.summary().iloc[0, :2], [np.log(deaths / time), deaths**-0.5], rtol=1e-4)
    assert fit.n_subjects == 43 and read_like(fit.data, PEOPLE).n_subjects == 43
    assert read_like(fit.data, PEOPLE, alive=True).ids.tolist() == list("abcd")
    assert read_like(fit.data, PEOPLE.drop(columns="n")).n_subjects == 4


def test_each_copy_has_the_episodes_and_the_visits():
    stays = jf.Episodes({"id": ["b", "b", "d"], "day": [1, 2, 3]}, time="day")
    data = jf.read_subjects(PEOPLE, **ENDS, events=stays, frequency="n")
    assert data.counts()["recurrences"] == 25
    visits = data.with_markers(
        {"id": ["d", "b", "b", "a#2"], "day": [0, 1, 0, 0], "y": [5, 7, 6, 9]}, time="day"
    ).visits
    assert visits.subject.tolist() == [1, *np.repeat(np.arange(30, 42), 2), 42]
    assert visits.frame["y"].tolist() == [9, *[6, 7] * 12, 5]
    with pytest.raises(jf.DataError, match="1 visit of subject 'e', not among"):
        data.with_markers({"id": ["b", "e"], "day": [0, 0]}, time="day")


def test_dropped_deaths_are_counted_by_their_frequency():
    with pytest.warns(jf.JfbayesWarning, match="with them 30 deaths"):
        assert READERS["events"](PEOPLE.assign(t=[0, 5, 3, 4]), frequency="n").n_subjects == 13


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"n": [1.5, 1, -1, 1]}, r"not a number of people in 2 rows of 2 subjects \('a', 'c'\).*weights="),
        ({"n": [None, 1, 1, 1]}, "is missing in 1 row of subject 'a'"),
        ({"n": 0}, "0 for everyone"),
        ({"n": 1e12}, "the limit is"),
        ({"id": list("abbd"), "dead": 0}, "varies within subject 'b'"),
        ({"id": ["a", "b", "c", "a#1"]}, "'a#1' are those of another subject's copies"),
    ],
)
def test_what_is_no_frequency_is_refused(changes, message):
    with pytest.raises(jf.DataError, match=message):
        READERS["events"](PEOPLE.assign(**changes), frequency="n")


@pytest.mark.parametrize("read", READERS.values(), ids=READERS)
def test_whole_weights_get_a_hint(read):
    with pytest.warns(jf.JfbayesWarning, match="frequency='n'") as caught:
        assert read(PEOPLE, weights="n").n_subjects == 4
    assert len(caught) == 1
    assert not read(PEOPLE.assign(n=[1.5, 2, 3, 4]), weights="n").notes
