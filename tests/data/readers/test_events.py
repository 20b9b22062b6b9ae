import dataclasses
import json
from io import StringIO

import numpy as np
import pandas as pd
import pytest

from jfbayes import DataError, JfbayesWarning, dataset, read_events, read_markers

pytestmark = pytest.mark.filterwarnings("error::jfbayes.errors.JfbayesWarning")

ROLES = {"id": "id", "start": "start", "stop": "stop", "event": "event", "terminal": "death"}


def table(rows, columns="id start stop event death"):
    return pd.DataFrame(rows, columns=columns.split())


def statuses(codes):
    return pd.DataFrame({"id": range(len(codes)), "t": 1.0, "s": codes})


def test_unsorted_rows_with_ties_and_a_gap():
    rows = [
        ("P10", 4, 4, 0, 1),
        ("P2", 3, 5, 0, 0),
        ("P10", 1, 4, 1, 0),
        ("P2", 0, 2, 0, 0),
        ("P10", 4, 4, 1, 0),
    ]
    data = read_events(table(rows), **ROLES)
    assert data.ids.tolist() == ["P2", "P10"]
    assert data.start.tolist() == data.frame["start"].tolist() == [0, 3, 1, 4, 4]
    assert data.event.tolist() == [0, 0, 1, 1, 0]
    assert (data.entry.tolist(), data.exit.tolist(), data.died.tolist()) == ([0, 1], [5, 4], [False, True])
    assert (data.first_rows.tolist(), data.last_rows.tolist()) == ([0, 2], [1, 4])
    assert data.counts() == {"subjects": 2, "recurrences": 2, "deaths": 1, "late entries": 1, "time at risk": 7}


@pytest.mark.parametrize("last", [0, 2])
def test_an_event_tied_with_exit_owns_the_interval(last):
    frame = table([(1, 5, last), (1, 5, 1), (1, 2, 1)], "id t s")
    data = read_events(frame, id="id", stop="t", event=("s", 1), terminal=("s", 2))
    assert (data.start.tolist(), data.event.tolist()) == ([0, 2, 5], [True, True, False])
    assert data.terminal.tolist() == [False, False, last == 2]


@pytest.mark.parametrize("entry", [0, 1.5])
def test_an_event_list_starts_at_entry(entry):
    frame = table([(1, 2, 1), (1, 3, 0), (2, 4, 0)], "id t e").assign(entry=entry)
    data = read_events(frame, id="id", stop="t", event="e", entry="entry")
    assert (data.start.tolist(), data.entry.tolist()) == ([entry, 2, entry], [entry, entry])


def test_history_before_entry_needs_a_start():
    frame = table([(1, 0, 2, 1, 0), (1, 2, 5, 0, 0)]).assign(entry=5)
    assert read_events(frame, **ROLES, entry="entry").entry.tolist() == [5]
    with pytest.raises(DataError, match="give start="):
        read_events(frame, id="id", stop="stop", event="event", entry="entry")


def test_units_share_one_death():
    frame = table([(1, 0, 5, 0, 1), (1, 0, 5, 1, 1), (1, 0, 3, 1, 0)]).assign(side=["a", "b", "c"])
    data = read_events(frame, **ROLES, unit="side")
    assert (data.terminal.tolist(), data.last_rows.tolist()) == ([False, True, False], [1])
    with pytest.raises(DataError, match="after a death"):
        read_events(frame.assign(death=[0, 0, 1]), **ROLES, unit="side")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([("a", 0, 3, 1, 0), ("a", 2, 4, 0, 0)], r"overlap.*\(0, 3\] and \(2, 4\].*subject 'a'"),
        ([("a", 3, 2, 1, 0)], "'stop'.*before 'start'.*subject 'a'"),
        ([("a", -1, 2, 1, 0)], "'start'.*negative"),
        ([("a", 0, np.inf, 1, 0)], "'stop'.*infinite"),
        ([("a", 0, None, 1, 0)], "'stop'.*missing.*subject 'a'"),
        ([("a", 0, "soon", 1, 0)], "'stop'.*'soon'.*subject 'a'"),
        ([("a", 0, 1, 1, 0), (" ", 0, 1, 1, 0)], "'id'.*missing.*row 2"),
        ([("a", 0, 1, None, 0)], "'event'.*missing"),
        ([("a", 0, 1, 0, 1), ("a", 1, 2, 0, 1)], "after a death"),
        ([("a", 0, 1, 0, 1), ("a", 1, 1, 0, 1)], "second death"),
        ([("a", 0, 1, 1, 0), ("b", 0, 1, 2, 0)], "coded 1/2"),
        ([("a", 0, 1, 0, 0), ("b", 0, 1, 3, 0)], "'3'.*subject 'b'"),
        ([("1.23457E+11", 0, 1, 0, 0)], "rounded"),
        ([("a", 0, 0, 0, 0)], "No subject has any follow-up"),
        ([], "no rows"),
    ],
)
def test_impossible_rows_are_named(rows, message):
    with pytest.raises(DataError, match=message):
        read_events(table(rows), **ROLES)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"stop": "stpo"}, "Did you mean 'stop'"),
        ({"event": None, "terminal": None}, "give event="),
        ({"event": ("event", "relapse")}, "never has"),
        ({"event": ("event",)}, "a column and its codes"),
        ({"entry": "start"}, "varies within subject '1'"),
        ({"entry": "late"}, "after the last"),
        ({"time_unit": "year"}, "Did you mean 'years'"),
        ({"date_origin": "2020-01-01", "time_unit": "days"}, "does not hold dates"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(DataError, match=message):
        read_events(table([(1, 0, 1, 1, 0), (1, 1, 2, 0, 1)]).assign(late=9), **ROLES | changes)


def test_rounding_error_is_not_an_overlap():
    data = read_events(table([(1, 0, 0.1 + 0.2, 1, 0), (1, 0.3, 1, 0, 0)]), **ROLES)
    assert data.start[1] == data.stop[0]


@pytest.mark.parametrize("codes", [[True, False], ["Yes", " no"], ["TRUE", "false"], ["1", "0"], [1.0, 0.0]])
def test_spellings_of_flags(codes):
    assert read_events(statuses(codes), id="id", stop="t", event="s").event.tolist() == [True, False]


@pytest.mark.parametrize(("codes", "code"), [([0, 2, 1], 2), ([2, 1], 1), (["Dead", "relapse"], "relapse")])
def test_unaccounted_codes_warn_unless_declared(codes, code):
    with pytest.warns(JfbayesWarning, match="counts as censoring"):
        assert read_events(statuses(codes), id="id", stop="t", event=("s", code)).notes
    others = [other for other in codes if other != code]
    assert not read_events(statuses(codes), id="id", stop="t", event=("s", code), censored=others).notes


def test_the_lower_of_two_codes_is_plainly_censoring():
    assert read_events(statuses([1, 2]), id="id", stop="t", terminal=["s", [2]]).died.tolist() == [False, True]


def test_ids_that_may_be_one_subject_warn():
    with pytest.warns(JfbayesWarning, match="'007', '7'"):
        read_events(statuses([0, 1]).assign(id=["7", "007"]), id="id", stop="t", event="s")


def test_subjects_without_follow_up_are_dropped():
    roles = ROLES | {"event": ("status", 1), "terminal": ("status", [2, 3])}
    with pytest.warns(JfbayesWarning, match="'1', '49'"):
        data = read_events(dataset("bladder1"), **roles)
    assert data.n_subjects == data.subject[-1] + 1 == 116
    assert "no follow-up" in repr(data)


def dated(stops, origin="2020-01-01", **options):
    frame = pd.DataFrame({"id": range(len(stops)), "stop": stops, "e": 1, "dx": origin})
    return read_events(frame, id="id", stop="stop", event="e", **{"date_origin": "dx", "time_unit": "days"} | options)


@pytest.mark.parametrize(
    "day",
    [
        "2020-02-13",
        "13/02/2020",
        "2/13/2020",
        "13.2.2020 00:00",
        "13FEB2020",
        "Feb 13, 2020",
        pd.Timestamp(2020, 2, 13),
    ],
)
def test_styles_of_date(day):
    assert dated([day]).stop.tolist() == [43]


@pytest.mark.parametrize(("unit", "days"), [("weeks", 7), ("months", 30.4375), ("years", 365.25)])
def test_units_of_time(unit, days):
    data = dated(["2021-01-01"], date_origin="2020-01-01", time_unit=unit)
    assert data.stop[0] == data.frame["stop"][0] == 366 / days


def test_the_order_of_day_and_month_is_never_guessed():
    with pytest.raises(DataError, match="date_order"):
        dated(["02/03/2020"])
    assert dated(["02/03/2020"], date_order="mdy").stop.tolist() == [33]
    assert dated(["02/03/2020"], origin="31/01/2020").stop.tolist() == [31]


@pytest.mark.parametrize(
    ("stops", "options", "message"),
    [
        (["13/02/2020", "02/14/2020"], {}, "cannot be read as a date"),
        (["13/02/20"], {}, "four-digit year"),
        (["2020-02-30"], {}, "'2020-02-30'"),
        ([pd.Timestamp(2020, 3, 2), "13/02/2020"], {}, "swapped day and month"),
        (["2019-12-31"], {}, "before date_origin"),
        (["2020-02-01"], {"time_unit": None}, "time_unit="),
    ],
)
def test_doubtful_dates_are_refused(stops, options, message):
    with pytest.raises(DataError, match=message):
        dated(stops, **options)


def test_dates_packed_into_numbers_warn():
    with pytest.warns(JfbayesWarning, match="looks like dates"):
        dated([20200213], date_origin=None)


def test_data_are_immutable_and_can_be_saved_and_subset():
    frame = dataset("kidney").rename(columns={"age": "<b>age"})
    data = read_events(frame, id="id", unit="catheter", stop="time", event="status")
    frame.loc[0, "sex"] = 9
    assert data.frame["sex"][0] == 1
    with pytest.raises(ValueError, match="read-only"):
        data.stop[0] = 1
    assert "&lt;b&gt;age" in data._repr_html_()
    again = read_events(StringIO(data.to_frame().to_csv(index=False)), **data.roles)
    assert again.stop.tolist() == data.stop.tolist()

    part = data.subset([1, 3], "Two only.")
    assert (part.ids.tolist(), part.subject.tolist()) == (["2", "4"], [0, 0, 1, 1])
    assert part.frame["time"].tolist() == part.stop.tolist()
    fields = {item.name: getattr(part, item.name) for item in dataclasses.fields(part)}
    plain = {name: value for name, value in fields.items() if not isinstance(value, np.ndarray | pd.DataFrame)}
    assert type(part)(**fields | json.loads(json.dumps(plain))).notes == ("Two only.",)
    with pytest.raises(DataError, match="increasing"):
        data.subset([3, 1])


MARKERS = {"id": "id", "time": "time", "stop": "stop", "terminal": "death", "entry": "entry"}


def markers(rows):
    return read_markers(table(rows, "id time stop death entry"), **MARKERS)


def test_markers_keep_unmeasured_subjects_and_deaths_at_entry():
    rows = [(2, None, 4, 0, 0), (1, 3, 5, 1, 1), (1, 1, 5, 1, 1), (3, 2, 2, 1, 2), (4, 2, 2, 0, 2), (5, 0, 0, 1, 0)]
    with pytest.warns(JfbayesWarning, match="'4', '5'"):
        data = markers(rows)
    np.testing.assert_array_equal(data.time, [1, 3, np.nan, 2])
    assert data.counts() == {"subjects": 3, "measurements": 3, "deaths": 2, "late entries": 2, "time at risk": 8}


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ((1, 2, 6, 1, 0), "'stop'.*varies"),
        ((1, 2, 5, 0, 0), "'death'.*varies.*before the last"),
        ((1, 2, 5, 1, 1), "'entry'.*varies"),
        ((1, 6, 5, 1, 0), "'time'.*after 'stop'"),
    ],
)
def test_inconsistent_markers_are_refused(row, message):
    with pytest.raises(DataError, match=message):
        markers([(1, 1, 5, 1, 0), row])


def test_marker_dates_become_numbers_in_the_frame():
    frame = table([(1, "2020-01-11", "2020-02-01", 1, "2020-01-01")], "id time stop death entry")
    data = read_markers(frame, **MARKERS, date_origin="entry", time_unit="days")
    assert (data.frame["time"].tolist(), data.entry.tolist(), data.exit.tolist()) == ([10], [0], [31])


def test_bundled_data():
    colon = read_events(dataset("colon_events"), id="id", stop="time", event=("status", 1), terminal=("status", 2))
    assert (colon.n_subjects, colon.event.sum(), colon.died.sum()) == (929, 468, 452)
    assert (colon.frame["sex"][colon.first_rows] == "male").sum() == 484
    with pytest.raises(DataError, match="Did you mean 'pbcseq'"):
        dataset("pbc")


def test_without_an_id_each_row_is_a_subject():
    data = read_events({"t": [5, 2, 5], "in": [1, 0, 0], "dead": [1, 0, 1]}, stop="t", entry="in", terminal="dead")
    assert (data.ids.tolist(), data.entry.tolist(), data.exit.tolist()) == (["1", "2", "3"], [1, 0, 0], [5, 2, 5])
    with pytest.warns(JfbayesWarning, match="pass id='Patient ID'"):
        read_events({"Patient ID": [1, 1], "t": [1, 2], "e": [1, 0]}, stop="t", event="e")


def test_deaths_at_time_zero_are_counted_when_dropped():
    with pytest.warns(JfbayesWarning, match="2 subjects.*with them 2 deaths.*To keep them"):
        data = read_events({"t": [0, 0, 4, 9], "dead": [1, 1, 1, 0]}, stop="t", terminal="dead")
    assert data.exit.tolist() == [4, 9]


@pytest.mark.parametrize("terminal", ["death", {"a": "death", "b": "event"}])
def test_units_that_fail_one_by_one_are_pointed_to_once(terminal):
    frame = table([(1, 0, 3, 0, 1), (1, 0, 5, 1, 0)]).assign(eye=["left", "right"])
    with pytest.raises(DataError, match=r"once=True"):
        read_events(frame, id="id", stop="stop", terminal=terminal, unit="eye")


@pytest.mark.parametrize("time", [0.3, 0.7, 1234.56])  # As 32-bit floats, some are larger and some smaller.
@pytest.mark.parametrize("column", ["start", "stop"])
def test_rounding_noise_is_a_tie(time, column):
    frame = table([(1, 0, time, 1, 0), (1, time, time, 1, 0), (1, time, 2000, 0, 1)])
    data = read_events(frame.astype({column: "float32"}), **ROLES)
    assert data.start.tolist() == [0, data.stop[0], data.stop[0]] == [0, *data.stop[:2]]
    assert "only by rounding" in data.notes[0] and "1 recurrence" in data.notes[0]


@pytest.mark.parametrize(("stop", "start"), [(0.300001, 0.3), (1_600_000_001, 1_600_000_000)])
def test_small_real_overlaps_are_refused(stop, start):
    with pytest.raises(DataError, match="overlap"):
        read_events(table([(1, 0, stop, 1, 0), (1, start, 2e9, 0, 0)]), **ROLES)


def test_rounding_noise_beside_entry_death_and_exit():
    noisy = float(np.float32(0.3))
    listed = read_events(
        table([(1, noisy, 1), (1, 0.3, 2)], "id t s"), id="id", stop="t", event=("s", 1), terminal=("s", 2)
    )
    assert (listed.stop.tolist(), listed.died[0]) == ([noisy, noisy], True)
    late = read_events(table([(1, 0.3, 1, 0, 0)]).assign(entry=noisy), **ROLES, entry="entry")
    assert late.entry.tolist() == [0.3]
    assert markers([(1, noisy, 0.3, 1, 0)]).time.tolist() == [0.3]


def test_printed_data_say_what_each_code_was_taken_for():
    data = read_events(statuses([1, 2, 3, 4]), stop="t", event={"stroke": ("s", 2)}, terminal=("s", [3, 4]))
    for shown in (repr(data), data._repr_html_()):
        assert "1 = censored; 2 = recurrence (stroke); 3, 4 = death" in shown


@pytest.mark.parametrize(
    "rows",
    [
        [(1, 3, 5, 1, 0), (1, 1, 5, 0, 0)],
        [(1, 3, 5, 1, None), (1, 1, None, None, 0)],
        [(1, 3, 5, 1, 0), (1, 1, 3, 0, 0)],
    ],
    ids=["status on the last row", "values on one row", "rows until the next visit"],
)
def test_other_layouts_of_a_marker_table(rows):
    data = markers([*rows, (2, 1, 4, 0, 0)])
    assert (data.time.tolist(), data.exit.tolist(), data.died.tolist()) == ([1, 3, 1], [5, 4], [True, False])
    assert data.frame["death"].tolist() == [1, 1, 0] and data.notes


def test_measurements_after_exit_can_be_dropped_without_losing_a_death():
    frame = table([(1, 1, 5, 0, 0), (1, 6, 5, 1, 0), (2, 9, 4, 1, 0)], "id time stop death entry")
    with pytest.warns(JfbayesWarning, match="Dropped 2 measurements"):
        data = read_markers(frame.assign(y=[1, 2, 3], age=[60, 60, 70]), **MARKERS, after_exit="drop")
    np.testing.assert_array_equal(np.c_[data.time, data.frame[["y", "age"]]], [[1, 1, 60], [np.nan, np.nan, 70]])
    assert data.died.tolist() == [True, True]
