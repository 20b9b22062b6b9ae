"""The likelihood of tiny tables, worked by hand, and what must not change it."""

from math import exp, gamma, log

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import jfbayes as jf
from tests.support import TRUTH, cohort, events, joint, weibull

CONSTANT = jf.Hazard("x", jf.Exponential())
RATES = {"recurrent": [log(2)], "terminal": [log(3)], "recurrent_log_rate": log(0.5), "terminal_log_rate": log(0.1)}
# Unsorted. Subject a has several rows and no event; b enters at 1, has a gap, and a recurrence tied with death.
TINY = pd.DataFrame(
    [("b", 3, 4, 1, 1, 1), ("a", 2, 5, 0, 0, 0), ("b", 1, 2, 1, 0, 0), ("a", 0, 2, 0, 0, 0)],
    columns=["id", "start", "stop", "event", "death", "x"],
).assign(rate=0.05)


def k(a, s):
    """E[u**a exp(-s u)] for a gamma frailty of variance 1/2."""
    return gamma(2 + a) * 2**2 / (2 + s) ** (2 + a)


def tiny(parameters=RATES | {"theta": 0.5}, frame=TINY, **options):
    model = jf.FrailtyModel(CONSTANT, CONSTANT, **{"fixed": {"gamma": 1.0}} | options)
    return np.exp(model.log_likelihood(events(frame), parameters)).to_dict()


# For b: the rates at its events are 0.5 and 1, A = 0.5 + 1, h = 0.3, B = 0.1 * 3 + 0.3 and V = 0.1.
def test_by_hand():
    assert tiny() == pytest.approx({"a": k(0, 2.5 + 0.5), "b": 0.5 * 0.3 * k(3, 1.5 + 0.6) / k(0, 0.1)})


def test_by_hand_through_the_quadrature():
    assert tiny(RATES | {"theta": 0.5, "gamma": 1.0}, fixed={}) == pytest.approx(tiny(), rel=1e-6)


def test_naive_by_hand():
    assert tiny(delayed_entry="naive")["b"] == pytest.approx(0.5 * 0.3 * k(3, 1.5 + 0.5))


def test_excess_and_cure_by_hand():
    found = tiny(RATES | {"theta": 0.5, "cure": [log(1 / 3)]}, population="rate", cure="1")
    ill = 0.5 * (0.3 * k(3, 2.1) + 0.05 * k(2, 2.1))
    assert found == pytest.approx({"a": 0.75 * k(0, 3) + 0.25, "b": 0.75 * ill / (0.75 * k(0, 0.1) + 0.25)})


def test_a_population_rate_of_zero_is_the_classical_model(late_frame):
    data = events(late_frame.assign(rate=0.0))
    np.testing.assert_allclose(
        joint(population="rate").log_likelihood(data, TRUTH), joint().log_likelihood(data, TRUTH), rtol=1e-12
    )


def test_history_before_entry_and_a_window_by_hand():
    frame = pd.DataFrame({"id": 1, "start": [0, 1], "stop": [1, 4], "event": [1, 0], "death": 0, "x": 0, "entry": 2})
    model = jf.FrailtyModel(CONSTANT, CONSTANT, fixed={"gamma": 1}, ascertainment=jf.AtLeastOneEvent(0.5, 1))
    found = model.log_likelihood(events(frame, entry="entry"), RATES | {"theta": 0.5}).item()
    assert exp(found) == pytest.approx(0.5 * k(1, 2.4) / (k(0, 0.2) - k(0, 0.45)))


def test_units_share_a_frailty_and_keep_their_own_gap_clocks():
    rows = [(1, "left", 0, 1, 1, 0), (1, "left", 2, 3, 0, 0), (1, "right", 0, 2, 1, 1), (1, "right", 2, 3, 0, 1)]
    frame = pd.DataFrame(rows, columns=["id", "lung", "start", "stop", "event", "x"])
    data = jf.read_events(frame, id="id", unit="lung", start="start", stop="stop", event="event")
    parameters = {"recurrent": [log(2)], "recurrent_log_rate": 0, "recurrent_shape": 2, "theta": 0.5}
    found = jf.FrailtyModel(weibull(clock="gap")).log_likelihood(data, parameters).item()
    assert exp(found) == pytest.approx(2 * (2 * 4) * k(2, 1 + (4 - 1) + 2 * (4 + 1)))


def test_an_event_tied_with_censoring_or_with_another_event():
    frame = pd.DataFrame({"id": 1, "time": [2, 2, 2], "status": [0, 1, 1]})
    data = jf.read_events(frame, id="id", stop="time", event="status")
    found = jf.FrailtyModel(jf.Hazard("1", jf.Exponential())).log_likelihood(
        data, {"recurrent_log_rate": 0, "theta": 0.5}
    )
    assert exp(found.item()) == pytest.approx(k(2, 2))


def test_lognormal_against_direct_integration():
    def expectation(power, a, b):
        return integrate.quad(
            lambda w: exp(power * w - a * exp(w) - b * exp(-0.6 * w)) * stats.norm.pdf(w, 0, 1.5), -30, 30
        )[0]

    found = tiny(RATES | {"theta": 2.25, "gamma": -0.6}, frailty="lognormal", fixed={})
    assert found["b"] == pytest.approx(0.15 * expectation(1.4, 1.5, 0.6) / expectation(0, 0, 0.1), rel=1e-6)


def test_entries_all_zero_or_all_equal_need_no_adjustment(rng):
    frame = cohort(rng, 20)
    later = frame.assign(start=frame["start"] + 7, stop=frame["stop"] + 7)
    assert tiny(frame=later) == pytest.approx(tiny(frame=frame))
    assert tiny(frame=frame, delayed_entry="naive") == pytest.approx(tiny(frame=frame))
    assert tiny(frame=later, origin=0) != pytest.approx(tiny(frame=later))


def split(frame, rng):
    cut = rng.uniform(frame["start"], frame["stop"])
    return pd.concat([frame.assign(stop=cut, event=0, death=0), frame.assign(start=cut)])


@settings(derandomize=True, max_examples=25, deadline=None, database=None)
@given(st.integers(0, 10**6), st.sampled_from([1.0, 12.0, 365.25]), st.floats(-2000, 2000), st.booleans())
def test_equivalent_tables_give_the_same_likelihood(seed, unit, shift, as_list):
    rng = np.random.default_rng(seed)
    frame = cohort(rng, 12, late=2.0)
    other = split(frame, rng).sample(frac=1, random_state=seed)
    other = other.assign(
        id=[f"p{10**4 - i:05}" for i in other["id"]],
        x=other["x"] + shift,
        start=other["start"] * unit,
        stop=other["stop"] * unit,
    )
    other["entry"] = other.groupby("id")["start"].transform("min")
    data = events(other, start=None, entry="entry") if as_list else events(other)
    moved = {
        f"{name}_log_rate": TRUTH[f"{name}_log_rate"] - TRUTH[f"{name}_shape"] * log(unit) - TRUTH[f"{name}[x]"] * shift
        for name in ("recurrent", "terminal")
    }
    jacobian = frame.groupby("id")[["event", "death"]].sum().sum(axis=1) * log(unit)
    found = joint().log_likelihood(data, TRUTH | moved).to_numpy()[::-1] + jacobian
    np.testing.assert_allclose(found, joint().log_likelihood(events(frame), TRUTH), atol=1e-7)


@pytest.mark.parametrize(
    "baseline", [jf.Weibull(), jf.Gompertz(), jf.Piecewise(intervals=3), jf.Spline(smooth=True), jf.Breslow()], ids=repr
)
def test_the_posterior_density_under_default_priors_is_invariant(rng, late_frame, baseline):
    """The sampler sees the same function of the same coordinates, up to a constant, so it has the same posterior."""
    other = split(late_frame, rng).sample(frac=1, random_state=0)
    other = other.assign(
        id=-other["id"], x=10 * other["x"] + 1950, start=other["start"] * 365.25, stop=other["stop"] * 365.25
    )
    model = joint(recurrent=jf.Hazard("x", baseline), cure="x")
    studies = [model._bind(events(frame)) for frame in (late_frame, other)]
    gaps = []
    for z in rng.normal(0, 0.3, (3, studies[0].layout.size)):
        densities, thetas = [], []
        for study in studies:
            values, jacobian = study.layout.forward(z, softplus=True)
            densities.append(study.pointwise(values).sum() + jacobian + sum(study.layout.log_priors(values).values()))
            thetas.append(values["recurrent"] * np.ptp(study.hazards["recurrent"].matrix))
        gaps.append(float(densities[0] - densities[1]))
        assert thetas[0] == pytest.approx(thetas[1])
    assert np.ptp(gaps) < 1e-5


@pytest.mark.parametrize("far", [{"terminal_shape": 1e-80}, {"terminal_log_rate": -800.0}])
def test_a_cumulative_hazard_that_rounds_to_0_does_not_reward_a_death(far):
    """NumPyro's first long steps can land here, and would stay if the likelihood were vast."""
    data = jf.read_events({"stop": [1.0], "event": [0], "death": [1]}, stop="stop", event="event", terminal="death")
    model = jf.FrailtyModel(jf.Hazard("1", jf.Exponential()), jf.Hazard("1", jf.Weibull()))
    values = {"recurrent_log_rate": 0.0, "terminal_log_rate": 0.0, "terminal_shape": 1.0, "theta": 50.0, "gamma": -20.0}
    # A death's density at time 1 is the mean of shape * H * exp(-H), where H is the cumulative hazard by then.
    assert model.log_likelihood(data, values | far).item() < np.log((values | far)["terminal_shape"]) - 1
