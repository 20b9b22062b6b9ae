import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from jfbayes import DataError, Episodes, dataset, read_events, read_markers, read_subjects
from jfbayes.data.readers.new_subjects import read_like

pytestmark = pytest.mark.filterwarnings("error::jfbayes.errors.JfbayesWarning")

LIST = pd.DataFrame({"id": [1, 1, 2, 3], "t": [2, 5, 4, 6], "s": [2, 3, 1, 4], "w": 2.5})
PEOPLE = pd.DataFrame({"id": [1, 2], "exit": [50, 60], "died": [1, 0]})
STAYS = pd.DataFrame({"id": [1, 2], "day": [10, 20], "out": [15, 21], "why": ["heart", "lung"]})


def saved(data):
    return replace(data, reading=json.loads(json.dumps(data.reading)))


def coded():
    return read_events(LIST, id="id", stop="t", event=("s", np.int64(2)), terminal=("s", {3, 4}), weights="w")


@pytest.mark.parametrize("forget", [False, True], ids=["recorded", "format 1"])
def test_status_codes_mean_what_they_meant(forget, tmp_path):
    data = replace(coded(), reading=None) if forget else saved(coded())
    LIST.to_csv(tmp_path / "new.csv", index=False)
    assert read_like(data, tmp_path / "new.csv").counts() == data.counts()
    new = read_like(data, {"t": 3, "s": 1}, alive=True)
    assert (new.types, new.tally.sum(), new.causes, new.died.tolist()) == (data.types, 0, data.causes, [False])
    with pytest.raises(DataError, match=r"new code '5'.*1 = censored"):
        read_like(data, LIST.assign(s=5))


def test_only_a_forecast_may_lack_the_column_of_death():
    data = saved(read_markers(dataset("pbcseq"), id="id", time="day", stop="futime", terminal=("status", [1, 2])))
    frame = dataset("pbcseq").head(2).drop(columns="status")
    assert read_like(data, frame, alive=True).died.tolist() == [False]
    with pytest.raises(DataError, match="no column 'status'"):
        read_like(data, frame)
    with pytest.raises(DataError, match="no column 's'"):
        read_like(coded(), LIST.drop(columns="s"), alive=True)


def test_a_column_of_death_is_filled_with_a_code_for_the_living():
    data = read_events({"t": [1, 2], "alive": [0, 1]}, stop="t", terminal=("alive", 0), censored=1)
    assert read_like(data, {"t": 3}, alive=True).died.tolist() == [False]


def test_dates_keep_their_origin_and_order():
    frame = {"day": ["25/01/2020"], "dead": [1]}
    data = read_events(frame, stop="day", terminal="dead", date_origin=pd.Timestamp(2020, 1, 1), time_unit="days")
    assert read_like(saved(data), {"day": "02/03/2020", "dead": 0}).exit.tolist() == [61]
    assert read_like(saved(data), data.to_frame()).exit.tolist() == [24]


def test_episodes_come_as_a_pair_of_tables():
    episodes = Episodes(STAYS, time="day", until="out", type="why")
    data = saved(read_subjects(PEOPLE, id="id", stop="exit", terminal="died", events=episodes))
    assert read_like(data, data.to_frame()).counts() == data.counts()
    new = read_like(data, (PEOPLE[1:], STAYS[1:]))
    assert (new.types, new.tally.sum(axis=0).tolist()) == (("heart", "lung"), [0, 1])
    assert read_like(data, (PEOPLE, None)).tally.tolist() == [[0, 0], [0, 0]]
    with pytest.raises(DataError, match="give the pair"):
        read_like(data, PEOPLE)
    with pytest.raises(DataError, match="type other than"):
        read_like(data, (PEOPLE, STAYS.assign(why="liver")))


def test_a_wide_row_with_no_event():
    frame = PEOPLE.assign(r1=[5, None], p=[7, 60], flag=[2, 1])
    data = saved(read_subjects(frame, id="id", stop="exit", terminal="died", events=["r1", ("p", ("flag", 2))]))
    assert read_like(data, frame).stop.tolist() == [5, 7, 50, 60]
    assert read_like(data, {"exit": 9, "r1": None, "p": 9, "flag": 1}, alive=True).stop.tolist() == [9]
