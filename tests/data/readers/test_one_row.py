from io import StringIO

import numpy as np
import pandas as pd
import pytest

from jfbayes import DataError, Episodes, JfbayesWarning, read_events, read_subjects

pytestmark = pytest.mark.filterwarnings("error::jfbayes.errors.JfbayesWarning")

ONE = {"id": ["a"], "exit": [100], "died": [1]}
WIDE = pd.DataFrame(
    {
        "id": [2, 1, 3],
        "futime": [9, 10, 6],
        "death": [1, 0, 1],
        "r1": [4, 2, None],
        "r2": [None, 7, None],
        "ptime": [9, 10, 6],
        "pstat": [1, 0, 0],
    }
)


def stays(rows, columns="time until", people=ONE, **options):
    table = pd.DataFrame(rows, columns=columns.split()).assign(id="a")
    episodes = Episodes(table, **{name: name for name in columns.split()})
    return read_subjects(people, id="id", stop="exit", terminal="died", events=episodes, **options)


def wide(frame=WIDE, **options):
    return read_subjects(frame, **{"id": "id", "stop": "futime", "terminal": "death"} | options)


def rows_of(data):
    return np.c_[data.start, data.stop, data.event, data.terminal].tolist()


def test_episodes_before_entry_and_overlapping():
    with pytest.warns(JfbayesWarning, match="Not counted: 1 recurrence"):
        data = stays([(28, 40), (-5, 3), (20, 30)])
    assert rows_of(data) == [[0, 0, 0, 0], [3, 20, 1, 0], [40, 100, 0, 1]]
    assert data.counts() == {"subjects": 1, "recurrences": 1, "deaths": 1, "late entries": 0, "time at risk": 77}
    assert "Merged 1 episode" in data.notes[0]


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([(90, 120)], [[0, 90, 1, 0], [100, 100, 0, 1]]),
        ([(100, 100)], [[0, 100, 1, 1]]),
        ([(10, 10), (20, 30), (30, 35), (21, 22)], [[0, 10, 1, 0], [10, 20, 1, 0], [35, 100, 0, 1]]),
        ([], [[0, 100, 0, 1]]),
    ],
)
def test_episodes_at_the_edges(rows, expected):
    assert rows_of(stays(rows)) == expected


def test_a_whole_follow_up_in_one_episode_keeps_its_death():
    with pytest.warns(JfbayesWarning, match="before entry"):
        data = stays([(10, 200)], people=ONE | {"entry": [10]}, entry="entry")
    assert (data.entry[0], data.exit[0], data.died[0], data.counts()["time at risk"]) == (10, 100, True, 0)


def test_an_episode_with_no_end_lasts_until_exit():
    with pytest.warns(JfbayesWarning, match="last until the end"):
        assert stays([(10, 20), (90, None)]).counts()["time at risk"] == 80


def test_an_episode_stops_the_risk_of_its_own_type_only():
    data = stays([(10, 30, "stay"), (20, 20, "stroke"), (25, 40, "stay"), (50, 55, "stroke")], "time until type")
    assert data.types == ("stay", "stroke")
    assert [data.stop[own > 0].tolist() for own in data.tally.T] == [[10], [20, 50]]
    assert ((data.stop - data.start) @ data.exposed).tolist() == [70, 95]
    again = read_events(
        data.to_frame(),
        **{role: data.roles[role] for role in ("id", "start", "stop", "terminal")},
        **{kind: {name: f"{kind}_{name}" for name in data.types} for kind in ("event", "at_risk")},
    )
    assert again.counts() == data.counts()


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(30, 5)], "not the length"),
        ([(101, 102)], "1 recurrence of subject 'a' after 'exit'.*after_exit"),
        ([(None, 5)], "'time'.*missing.*subject 'a'"),
        ([(10, None), (20, 25)], "later episode follows"),
        ([("2020-01-01", "2020-01-02")], "date_origin="),
    ],
)
def test_impossible_episodes(rows, message):
    with pytest.raises(DataError, match=message):
        stays(rows)


def test_events_after_exit_can_be_dropped():
    with pytest.warns(JfbayesWarning, match="Dropped 1 recurrence"):
        assert rows_of(stays([(5,), (101,)], "time", after_exit="drop")) == [[0, 5, 1, 0], [5, 100, 0, 1]]


def test_a_type_spelt_in_two_ways():
    with pytest.raises(DataError, match="several ways"):
        stays([(1, "heart"), (2, "Heart.")], "time type")


@pytest.mark.parametrize("id", ["id", None])
def test_a_row_of_totals_is_noticed(id):
    frame = pd.DataFrame({"id": [*range(11), "Total"], "futime": [*[2.5] * 11, 27.5], "death": [1, *[0] * 10, 1]})
    with pytest.warns(JfbayesWarning, match="row of totals"):
        wide(frame, id=id)


def test_episodes_of_unknown_subjects():
    with pytest.raises(DataError, match="subject 'a', not among"):
        stays([(1, 2)], people=ONE | {"id": ["b"]})


def test_two_files_of_dates_share_origins_and_the_order_of_day_and_month():
    people = StringIO("id;dx;exit;died\n010;01/02/2020;01/03/2020;0\n007;01/01/2020;02/03/2020;1\n")
    episodes = Episodes(StringIO("who,in,out\n007,11/01/2020,21/01/2020\n"), id="who", time="in", until="out")
    data = read_subjects(
        people, id="id", stop="exit", terminal="died", events=episodes, date_origin="dx", time_unit="days"
    )
    assert rows_of(data) == [[0, 10, 1, 0], [20, 61, 0, 1], [0, 29, 0, 0]]


def test_times_in_columns():
    data = wide(events=["r1", "r2", ("ptime", "pstat")])
    assert data.subject.tolist() == [0, 0, 0, 1, 1, 2]
    assert rows_of(data) == [[0, 2, 1, 0], [2, 7, 1, 0], [7, 10, 0, 0], [0, 4, 1, 0], [4, 9, 1, 1], [0, 6, 0, 1]]
    assert "covariates" not in repr(data)


def test_types_causes_and_weights():
    data = wide(
        WIDE.assign(death=[2, 0, 1], w=[0.5, 2, 3]),
        events={"relapse": ["r1", "r2"], "progression": ("ptime", "pstat")},
        terminal={"cardiac": ("death", 1), "other": ("death", 2)},
        weights="w",
    )
    assert (data.types, data.tally.sum(axis=0).tolist(), data.exposed) == (("relapse", "progression"), [3, 1], None)
    assert (data.causes, data.cause.tolist(), data.weights.tolist()) == (("cardiac", "other"), [-1, 1, 0], [2, 0.5, 3])


def test_new_columns_hide_no_covariate():
    data = wide(WIDE.assign(start=5, Event=6, stop=7), id=None, events="r1")
    assert data.frame[["start", "Event", "stop"]].drop_duplicates().to_numpy().tolist() == [[5, 6, 7]]
    assert (data.ids.tolist(), data.exit.tolist()) == (["1", "2", "3"], [9, 10, 6])


@pytest.mark.parametrize(
    ("changes", "events", "message"),
    [
        ({}, ["ptime", "pstat"], "only 0 and 1"),
        ({}, ["r1", "r1"], "given twice"),
        ({}, WIDE, "Episodes"),
        ({"id": 1}, "r1", "one row a subject"),
        ({"r1": 999}, "r1", 'code for "none"'),
        ({"ptime": None}, [("ptime", "pstat")], "flags an event.*subject '2'"),
    ],
)
def test_impossible_columns(changes, events, message):
    with pytest.raises(DataError, match=message):
        wide(WIDE.assign(**changes), events=events)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"r1": [4, 2, 0]}, "Not counted: 1 recurrence of subject '3'"),
        ({"ptime": [9, 5, 6]}, "censored before 'futime'.*subject '1'"),
        ({"futime": [9, 10, 0]}, "subject '3' with no follow-up time, and with them 0 recurrences and 1 death"),
    ],
)
def test_what_is_left_out_or_assumed_is_said(changes, message):
    with pytest.warns(JfbayesWarning, match=message):
        data = wide(WIDE.assign(**changes), events=["r1", ("ptime", "pstat")])
    assert (data.tally.sum(), len(data.notes)) == (3, 1)


def test_an_event_that_misses_exit_by_rounding_is_tied_with_it():
    data = read_subjects({"t": [0.3], "d": [1], "r": np.float32([0.3])}, stop="t", terminal="d", events="r")
    assert rows_of(data) == [[0, 0.3, 1, 1]]


def test_hundreds_of_types_or_causes_are_refused():
    people, codes = {"id": range(300), "t": 5, "cause": range(300)}, [f"I{code}" for code in range(300)]
    stays = Episodes({"id": range(300), "day": 1, "code": codes}, time="day", type="code")
    with pytest.raises(DataError, match=r"'code' \(type\) has 300 types .* the limit is 100"):
        read_subjects(people, id="id", stop="t", events=stays)
    with pytest.raises(DataError, match=r"terminal= has 300 types .* the limit is 100"):
        read_subjects(people, id="id", stop="t", terminal={code: ("cause", i) for i, code in enumerate(codes)})
