"""Turnbull's estimate, against its special cases and a general optimiser."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import jfbayes as jf
from jfbayes.analysis.observed.turnbull import CensoringIntervals, Turnbull
from tests.hazards.unknown_times import illness_death
from tests.support import cohort, events

ROLES = {"stop": "r", "terminal": "d", "died_after": "l"}


def test_with_exact_times_it_is_kaplan_meier(rng):
    data, times = events(cohort(rng, 200, late=2.0)), [1.5, 2.5, 4.0]
    seen = CensoringIntervals(data.entry, data.exit, np.where(data.died, data.exit, np.inf))
    estimate = Turnbull(seen, np.ones(200), 1.0)
    for quantity, area in (("incidence", False), ("time_lost", True)):
        expected = jf.observed(data, quantity, times, alive_at=1.0)["estimate"]
        np.testing.assert_allclose([estimate.lost(t, area)[0] for t in times], expected, rtol=1e-5)
    table = jf.observed(data, "restricted_mean", [4.0], alive_at=1.0)
    assert estimate.lost(4.0, True)[1] == pytest.approx((table["upper"] - table["lower"]).item() / 3.919928, rel=1e-3)


def test_with_current_status_it_is_an_isotonic_regression(rng):
    seen = np.sort(rng.uniform(0, 3, 300))
    dead = 1 * (rng.exponential(size=300) < seen)
    data = jf.read_events({"r": seen, "d": dead, "l": seen * (1 - dead)}, **ROLES)
    table = jf.observed(data, "incidence", seen)
    np.testing.assert_allclose(table["estimate"], optimize.isotonic_regression(dead).x, atol=1e-5)
    assert "Turnbull" in table.attrs["label"]


def test_the_interval_allows_for_not_knowing_when_the_curve_falls():
    data = jf.read_events({"l": [0] * 500 + [2] * 500, "r": [2] * 1000, "d": [1] * 500 + [0] * 500}, **ROLES)
    inside, at_end = jf.observed(data, "survival", [1, 2]).itertuples()
    assert inside.estimate == pytest.approx(0.75) and inside.lower < 0.5 and inside.upper > 0.9
    assert (at_end.lower, at_end.upper) == pytest.approx((0.469, 0.531), abs=1e-3)


def test_with_late_entry_and_weights_it_is_the_maximum(rng):
    entry, time = rng.integers(3, size=150), rng.integers(1, 8, 150)
    lower = np.clip(time - rng.integers(1, 4, 150), entry, 6)
    upper, weights = np.minimum(time + rng.integers(2, size=150), 7), rng.integers(1, 4, 150)
    frame = pd.DataFrame({"e": entry, "l": lower, "r": np.where(upper < 7, upper, lower), "d": upper < 7, "w": weights})
    frame = frame[(time > entry) & (frame["r"] > entry)]

    def survival(z):
        return np.append(1.0, np.cumprod(special.expit(z)))

    def loss(z):
        s = survival(z)
        return -frame["w"] @ np.log((s[frame["l"]] - frame["d"] * s[frame["r"]]) / s[frame["e"]])

    found = jf.observed(jf.read_events(frame, entry="e", weights="w", **ROLES), "survival", np.arange(7))["estimate"]
    np.testing.assert_allclose(found, survival(optimize.minimize(loss, np.zeros(6)).x), atol=1e-3)


def test_an_onset_has_it_only_where_nobody_dies(rng):
    people = illness_death.cohort(rng, 200)
    with pytest.raises(jf.ModelError, match="will have had it unseen"):
        jf.observed(illness_death.read(people), "incidence", event="recurrent")
    with pytest.raises(jf.ModelError, match="found only at visits"):
        jf.observed(illness_death.read(people), "mean_events")
    people = people[people["death"] == 0]
    as_deaths = jf.read_events(
        people.assign(d=people["r"].notna(), r=people["r"].fillna(people["l"])), entry="e", **ROLES
    )
    visits = jf.read_events(illness_death.visits(people), id="id", start="start", stop="stop", count="ill")
    for data in (illness_death.read(people, terminal=None), visits):
        np.testing.assert_allclose(*(jf.observed(own, "survival", [3, 5]) for own in (data, as_deaths)), atol=1e-4)


@pytest.mark.parametrize("quantity", ["mean_events", "while_alive"])
def test_what_needs_the_times_of_death_says_so(rng, quantity):
    with pytest.raises(jf.ModelError, match="between two contacts"):
        jf.observed(events(cohort(rng, 50), died_after="start"), quantity)
