"""Curves do not follow states that are entered and left, and say so."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jfbayes as jf
from tests import support

CONSTANT = jf.Exponential()
RATES = {"recurrent[x]": 0.0, "recurrent_log_rate": 0.0, "terminal_log_rate": -1.0}
PEOPLE = pd.DataFrame({"id": range(12), "exit": 6.0, "death": [0, 0, 1] * 4, "x": [0, 1] * 6})
STAYS = pd.DataFrame({"id": np.repeat(range(12), 2), "in": [1.0, 3.0] * 12, "out": [2.0, 3.5] * 12})


def fit_of(data, death="1", **values):
    model = jf.FrailtyModel(jf.Hazard("x", CONSTANT), jf.Hazard(death, CONSTANT), frailty=None)
    return support.known(model, data, RATES | values)


def episodes(**until):
    stays = jf.Episodes(STAYS, time="in", **until)
    return jf.read_subjects(PEOPLE, id="id", stop="exit", terminal="death", events=stays)


def with_at_risk():
    frame = rows().eval("other = 1 * (stop == 2)")
    return support.events(frame, event={"recurrent": "event", "other": "other"}, at_risk={"recurrent": "home"})


def rows():
    """A row for each spell at home or in hospital."""
    spells = pd.DataFrame({"start": [0, 1, 2, 3, 3.5], "stop": [1, 2, 3, 3.5, 6], "event": [1, 0, 1, 0, 0]})
    frame = PEOPLE.merge(spells.assign(home=[1, 0, 1, 0, 1], older=[0, 0, 1, 1, 1]), "cross")
    return frame.assign(death=frame["death"] * (frame["stop"] == 6))


@pytest.mark.parametrize("read", [lambda: episodes(until="out"), with_at_risk])
def test_time_out_of_risk_is_named_wherever_events_are_counted(read):
    fit, text = fit_of(data := read()), r"For 25% of the follow-up, 12 subjects .* at risk all the time"
    for call in (fit.mean_events, fit.while_alive, lambda: jf.observed(data, "mean_events")):
        with pytest.warns(jf.JfbayesWarning, match=text):
            call()
    with pytest.warns(jf.JfbayesWarning, match=text):
        assert "at risk all the time" in " ".join(fit.contrasts("x", 5).attrs["notes"])
    with pytest.warns(jf.JfbayesWarning, match=text):
        fit.forecast(landmark=2.5, horizon=1)


def test_a_covariate_that_changes_with_events_is_named():
    with pytest.warns(jf.JfbayesWarning, match="Column 'home' changes when events happen, in 12 subjects"):
        fit_of(support.events(rows()), "home", terminal=-1.0).survival()


def test_ordinary_data_get_no_such_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", jf.JfbayesWarning)
        fit_of(episodes()).mean_events()
        fit_of(support.events(rows()), "older", terminal=0.2).survival()  # It changes, but not at events.
