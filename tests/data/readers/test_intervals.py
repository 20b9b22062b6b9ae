"""Tables with a left and a right end."""

import numpy as np
import pandas as pd
import pytest

import jfbayes as jf

pytestmark = pytest.mark.filterwarnings("error::jfbayes.errors.JfbayesWarning")
ENDS = {"stop": "right", "died_after": "left", "terminal": "dead"}
READERS = {
    "events": lambda table: jf.read_events(table, **ENDS),
    "subjects": lambda table: jf.read_subjects(table, **ENDS),
    "markers": lambda table: jf.read_markers(table | {"id": [1, 2, 3], "t": [0, 0, 0]}, id="id", time="t", **ENDS),
}
each_reader = pytest.mark.parametrize("read", READERS.values(), ids=READERS)


def intervals(data):
    return data._seen_until.tolist(), data.exit.tolist(), data.died.tolist()


@each_reader
@pytest.mark.parametrize("end", [np.inf, np.nan, None, "Inf", ""])
def test_an_interval_with_no_right_end_is_right_censored(read, end):
    table = {"left": [1, 3, -np.inf], "right": [2, end, 5], "dead": [1, 0, 1]}
    expected = ([1, 3, 0], [2, 3, 5], [True, False, True])
    assert intervals(read(table)) == expected
    with pytest.warns(jf.JfbayesWarning, match="flags subject '2'.*right-censored at 'left'"):
        assert intervals(read(table | {"dead": [1, 1, 1]})) == expected


def test_the_likelihood_of_open_intervals_and_their_own_table():
    data = READERS["events"]({"left": [1, 3, 0], "right": [2, np.inf, 5], "dead": [1, 0, 1]})
    model = jf.FrailtyModel(terminal=jf.Hazard("1", jf.Exponential()), frailty=None)
    found = model.log_likelihood(data, {"terminal_log_rate": 0.0})
    np.testing.assert_allclose(np.exp(found), [np.exp(-1) - np.exp(-2), np.exp(-3), 1 - np.exp(-5)], rtol=1e-6)
    assert intervals(jf.read_events(data.to_frame(), **ENDS)) == intervals(data)


@pytest.mark.parametrize("end", ["Inf", None])
def test_open_intervals_of_dates(end):
    table = {"left": ["2020-01-03", "2020-01-05"], "right": ["2020-01-04", end], "dead": [1, 0]}
    data = jf.read_events(table, **ENDS, date_origin="2020-01-01", time_unit="days")
    assert intervals(data) == ([2, 4], [3, 4], [True, False])


@pytest.mark.parametrize("stop", ["exit", "right"])
def test_an_onset_that_was_never_found(stop):
    table = {"left": [-np.inf, 3], "right": [2, np.inf], "exit": [2, 3]}
    data = jf.read_subjects(table, stop=stop, events=jf.Between("left", "right"))
    assert (data.last_free.tolist(), data.stop.tolist(), data.event.tolist()) == ([[0], [3]], [2, 3], [True, False])


def test_an_endless_episode_lasts_until_exit():
    stays = jf.Episodes({"id": [1], "in": [2], "out": [np.inf]}, time="in", until="out")
    with pytest.warns(jf.JfbayesWarning, match="until the end of follow-up"):
        assert (
            jf.read_subjects({"id": [1], "exit": [9]}, id="id", stop="exit", events=stays).counts()["time at risk"] == 2
        )


def test_an_open_end_never_hides_a_missing_time():
    rows = pd.DataFrame({"id": 1, "left": 4, "right": [2, np.nan], "dead": 0, "event": [1, 0]})
    assert jf.read_events(rows, id="id", event="event", **ENDS).stop.tolist() == [2, 4]
    with pytest.raises(jf.DataError, match="for a recurrence in 1 row of subject '1'"):
        jf.read_events(rows.assign(event=1), id="id", event="event", **ENDS)
    for left in (1, np.nan):
        with pytest.raises(jf.DataError, match="gives no last contact"):
            jf.read_events(rows.assign(left=left), id="id", event="event", **ENDS)
    with pytest.raises(jf.DataError, match=r"left ends as died_after=.*biases the fit"):
        jf.read_events(rows, id="id", stop="right", event="event")


@each_reader
@pytest.mark.parametrize(("right", "dead"), [(3, 1), (3, 0), (np.inf, 0)])
def test_a_blank_left_end_beside_rows_with_equal_ends_is_exact_with_a_warning(read, right, dead):
    with pytest.warns(jf.JfbayesWarning, match="empty for subject '1'.*left-censored.*time of entry") as caught:
        data = read({"left": [None, 3, 1], "right": [2, right, 5], "dead": [1, dead, 1]})
    assert len(caught) == 1 and data._seen_until.tolist() == [2, 3, 1]


@each_reader
def test_a_table_that_writes_exact_times_only_as_blanks_is_clear(read):
    assert read({"left": [None, None, 1], "right": [2, 3, 5], "dead": [1, 0, 1]})._seen_until.tolist() == [2, 3, 1]
