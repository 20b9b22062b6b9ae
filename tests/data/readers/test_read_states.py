"""Multi-state tables, worked by hand."""

import numpy as np
import pandas as pd
import pytest

import jfbayes as jf

MOVES = {"admission": ("home", "hospital"), "discharge": ("hospital", "home"), "death": (["home", "hospital"], "dead")}
COLUMNS = {"id": "id", "start": "start", "stop": "stop", "state": "from", "to": "to"}
# Subject 2 comes and goes twice on day 4, and dies on arrival. Subject 3's row is split, and 4 dies on day 0.
ROWS = pd.DataFrame(
    [
        (1, 0, 2, "home", "hospital"),
        (1, 2, 3, "hospital", "home"),
        (1, 3, 9, "home", None),
        (2, 0, 4, "home", "hospital"),
        (2, 4, 4, "hospital", "home"),
        (2, 4, 4, "home", "hospital"),
        (2, 4, 4, "hospital", "dead"),
        (3, 0, 1, "hospital", "hospital"),
        (3, 1, 5, "hospital", "home"),
        (4, 0, 0, "home", "dead"),
    ],
    columns=["id", "start", "stop", "from", "to"],
).eval("x = id % 2")


def read(rows=ROWS, **options):
    return jf.read_states(rows, **COLUMNS | {"transitions": MOVES} | options)


def changed(row, **cells):
    rows = ROWS.copy()
    rows.loc[row, list(cells)] = list(cells.values())
    return rows


def assert_as_written(data):
    assert list(data.frame["state"]) == list(ROWS["from"])
    np.testing.assert_allclose([data.start, data.stop], ROWS[["start", "stop"]].T)
    assert data.tally.T.tolist() == [[1, 0, 0, 1, 0, 1, 0, 0, 0, 0], [0, 1, 0, 0, 1, 0, 0, 0, 1, 0]]
    assert data.died.tolist() == [False, True, False, True]


def test_no_move_and_no_death_is_lost_in_any_order_of_the_rows(rng):
    for _ in range(10):
        assert_as_written(read(ROWS.sample(frac=1, random_state=rng)))
        assert_as_written(read(ROWS.sample(frac=1, random_state=rng), start=None))


def test_the_table_of_moves_is_printed():
    data = read()
    assert (data.types, data.causes) == (("admission", "discharge"), ("death",))
    assert (data.counts()["time in home"], data.counts()["time in hospital"]) == (12, 6)
    lines = [line.split() for line in repr(data).splitlines()]
    assert ["admission", "home", "hospital", "3", "0.250"] in lines
    assert ["death", "hospital", "dead", "1", "0.167"] in lines
    assert "Moves" in data._repr_html_()


def test_levels_follow_the_transitions_and_unnamed_moves_are_those_seen():
    assert list(read(transitions=dict(reversed(MOVES.items()))).frame["state"].cat.categories) == ["home", "hospital"]
    first = {"discharge": MOVES["discharge"]} | MOVES
    assert list(read(transitions=first).frame["state"].cat.categories) == ["hospital", "home"]
    seen = read(transitions=None)
    assert (seen.types, seen.causes) == (("home_to_hospital", "hospital_to_home"), ("home_to_dead", "hospital_to_dead"))


@pytest.mark.parametrize("status", [None, "status"])
def test_mstates_long_layout(rng, status):
    codes = {"home": 1, "hospital": 2, "dead": 3}
    possible = pd.DataFrame({"from": [1, 1, 2, 2], "goal": [2, 3, 1, 3], "trans": [1, 2, 3, 4]})
    long = ROWS.assign(**{"from": ROWS["from"].map(codes), "to": ROWS["to"].map(codes)}).merge(possible)
    long = long.assign(status=1 * (long["to"] == long["goal"]), to=long["goal"]).drop(columns="goal")
    moves = {"admission": (1, 2), "discharge": (2, 1), "death": ([1, 2], 3)}
    data = read(long.sample(frac=1, random_state=rng), transitions=moves, status=status)
    np.testing.assert_array_equal(data.tally, read().tally)
    assert data.counts()["deaths"] == 2 and "trans" not in data.frame and "x" in data.frame


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx", "dta"])
def test_files_with_dates(tmp_path, suffix):
    day = pd.Timestamp("2020-01-01")
    rows = ROWS.assign(**{name: day + pd.to_timedelta(ROWS[name], "D") for name in ("start", "stop")})
    path, rows = tmp_path / f"stays.{suffix}", rows.fillna({"to": ""}).rename(columns={"from": "State"})
    write = {"csv": rows.to_csv, "parquet": rows.to_parquet, "xlsx": rows.to_excel}.get(suffix)
    write(path, index=False) if write else rows.to_stata(path, write_index=False)
    assert_as_written(read(path, state="State", date_origin="2020-01-01", time_unit="days"))


def test_the_table_reads_back():
    assert_as_written(read(read().to_frame()))


def test_a_stay_of_no_length_can_be_given_one():
    data = read(instant_stay=0.5)
    assert data.stop.tolist() == [2, 3, 9, 4, 4.5, 5, 5.5, 1, 5, 0.5]
    np.testing.assert_array_equal(data.tally, read().tally)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (ROWS, {"transitions": MOVES | {"death": ("home", "dead")}}, r"'hospital' to 'dead'.* subject '2'.*Add it"),
        (changed(1, start=1), {}, r"overlap.* subject '1'.*one state at a time"),
        (changed(0, to=None), {}, r"'hospital' follows 'home' at time 2.* subject '1'.*Put the move"),
        (changed(2, start=4), {}, r"unknown .* from 3 to 4.* subject '1'.*Start each row"),
        (changed(1, to="dead"), {}, r"goes on after a move to 'dead'.* subject '1'"),
        (changed(2, to="hospitl"), {}, r"'hospitl'.* subject '1'.*Did you mean 'hospital'"),
        (changed(2, **{"from": None}), {}, r"'from' \(state\) is missing in 1 row of subject '1'"),
        (ROWS.assign(state="Ohio"), {}, "'state' is not the current state"),
        (ROWS.eval("left = id == 2"), {"dropout": "left"}, r"drop-out is not the end .* subject '2'"),
        (ROWS, {"transitions": MOVES | {"again": ("home", "hospital")}}, "in both 'admission' and 'again'"),
        (ROWS, {"transitions": {"admission": "hospital"}}, "the one state that it enters"),
    ],
)
def test_errors_name_the_subject_and_the_remedy(rows, options, message):
    with pytest.raises(jf.DataError, match=message):
        read(rows, **options)


@pytest.mark.parametrize("options", [{"exact_times": False}, {"stop": jf.Between("start", "stop")}])
def test_states_seen_only_at_visits_are_refused(options):
    with pytest.raises(jf.ModelError, match="seen only at visits are not supported"):
        read(**options)


def test_episodes_with_an_end_are_two_states():
    people = {"id": [1, 2, 3], "exit": [9, 6, 5], "died": [0, 1, 1], "state": ["Ohio", "Utah", "Iowa"]}
    stays = {"id": [1, 1, 2, 3], "in": [2, 4, -1, 5], "out": [3, 4, 6, 5]}
    with pytest.warns(jf.JfbayesWarning, match="at or before entry"):
        events = jf.Episodes(stays, time="in", until="out", end="discharge")
        data = jf.read_subjects(people, id="id", stop="exit", terminal="died", events=events)
    assert data.stop.tolist() == [2, 3, 4, 4, 9, 6, 5, 5]
    assert (data.frame["episode"] == "during").tolist() == [False, True, False, True, False, True, False, True]
    assert data.tally.sum(axis=0).tolist() == [3, 2] and data.terminal.tolist() == [0, 0, 0, 0, 0, 1, 0, 1]
    assert set(data.frame["state"]) == {"Ohio", "Utah", "Iowa"}
