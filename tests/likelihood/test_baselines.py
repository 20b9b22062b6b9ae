import jax
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.interpolate import BSpline

import jfbayes as jf
from jfbayes.likelihood.baselines import Exposure

EXPOSURE = Exposure("recurrent", 0.0, 6.0, np.array([0.5, 1, 1, 1, 1, 2, 5]), 0.0, 3.0, 1.0, {})
COEFFICIENTS = np.array([2.0, -1, 0.5, -3, 1, 0])
SPLINE = BSpline([0, 0, 0, 0, 0.5, 2, 6, 6, 6, 6], COEFFICIENTS, 3)
CASES = [
    (jf.Exponential(), {"log_rate": -1.0}, lambda t: np.exp(-1)),
    (jf.Weibull(), {"log_rate": -1.0, "shape": 0.6}, lambda t: np.exp(-1) * 0.6 * t**-0.4),
    (jf.Gompertz(), {"log_rate": -1.0, "slope": -0.3}, lambda t: np.exp(-1 - 0.3 * t)),
    (jf.Gompertz(), {"log_rate": -1.0, "slope": 0.0}, lambda t: np.exp(-1)),
    (jf.Piecewise([0.5, 2]), {"log_rate": np.log([1, 3, 0.2])}, lambda t: 1 if t <= 0.5 else 3 if t <= 2 else 0.2),
    (jf.Spline([0.5, 2]), {"log_rate": COEFFICIENTS}, lambda t: np.exp(SPLINE(min(t, 6)))),
]


@pytest.mark.parametrize(("baseline", "p", "rate"), CASES, ids=[type(case[0]).__name__ for case in CASES])
def test_rate_integral_and_inverse(baseline, p, rate):
    curve, times = baseline.place(EXPOSURE), np.array([0.01, 0.5, 1.234, 2.0, 6.0, 7.5])
    np.testing.assert_allclose(
        np.exp(curve.log_rate(p, curve.locate_rate(times))), [rate(t) for t in times], rtol=1e-10
    )
    cumulative = curve.cumulative(p, curve.locate(times))
    exact = [quad(rate, 0, t, points=[x for x in (0.5, 2, 6) if x < t] or None)[0] for t in times]
    np.testing.assert_allclose(cumulative, exact, rtol=1e-7)
    np.testing.assert_allclose(curve.inverse(p, cumulative), times, rtol=1e-9)


def test_breslow_counts_a_jump_at_the_right_end():
    curve, p = jf.Breslow().place(EXPOSURE), {"log_jump": np.log([1, 2, 4, 8])}
    np.testing.assert_allclose(curve.cumulative(p, curve.locate(np.array([0, 0.5, 0.99, 1, 9]))), [0, 1, 1, 3, 15])


def test_tied_quantiles_leave_no_empty_interval():
    curve = jf.Piecewise().place(EXPOSURE)
    assert np.bincount(curve.locate(EXPOSURE.event_times)[0], minlength=len(curve.knots()) + 1).min() >= 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jf.Spline(knots=3), "intervals="),
        (lambda: jf.Piecewise([2, 1]), "must increase"),
        (lambda: jf.Piecewise(range(1, 500)), "limit"),
        (lambda: jf.Piecewise([1], intervals=3), "not both"),
        (lambda: jf.Piecewise([0, 3]).place(EXPOSURE), "not inside the data's range"),
    ],
)
def test_bad_knots(make, message):
    with pytest.raises(jf.ModelError, match=message):
        make()


@pytest.mark.parametrize("coefficients", [COEFFICIENTS, [-9, 3, -8, 0, 4, -12]], ids=["usual", "steep"])
def test_a_splines_table_has_the_right_gradient_far_past_its_end_too(coefficients):
    curve, times = jf.Spline([0.5, 2]).place(EXPOSURE), np.array([1e-6, 0.3, 1.9, 5.99, 6, 7, 6e4])
    knots, p = SPLINE.t, np.array(coefficients, float)

    def integral(time, k):
        basis, log_rate = BSpline(knots, np.eye(6)[k], 3), BSpline(knots, p, 3)
        inside = quad(lambda t: basis(t) * np.exp(log_rate(t)), 0, min(time, 6), points=[0.5, 2], epsabs=0)[0]
        return inside + max(time - 6, 0) * basis(6) * np.exp(log_rate(6))

    exact = np.array([[integral(time, k) for k in range(6)] for time in times])
    found = jax.jit(jax.jacrev(lambda p: curve.cumulative({"log_rate": p}, curve.locate(times))))(p)
    totals = exact.sum(axis=1, keepdims=True)  # The basis adds up to 1.
    np.testing.assert_allclose(found / totals, exact / totals, atol=1e-3)
    np.testing.assert_allclose(found[1:] / totals[1:], exact[1:] / totals[1:], atol=1e-6)
