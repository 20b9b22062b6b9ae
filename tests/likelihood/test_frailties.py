import jax
import mpmath
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from jfbayes.likelihood.frailties import FAMILIES, History, Loading
from jfbayes.likelihood.frailties import gamma as gamma_frailty
from tests.support import assert_mean

CORRELATED = {"theta": 0.9, "theta_terminal": 1.6, "rho": 0.5}


def make(family, values, power):
    return FAMILIES[family](values, (Loading("recurrent", 1.0), Loading("terminal", power)))


def pair(events, deaths, rate, hazard):
    return History({"recurrent": events, "terminal": deaths}, {"recurrent": rate, "terminal": hazard})


def columns(history):
    return [*history.counts.values(), *history.totals.values()]


def log_density(family, theta, w):
    if family == "gamma":
        return stats.loggamma.logpdf(w - np.log(theta), 1 / theta)
    return stats.norm.logpdf(w, scale=np.sqrt(theta))


def dense(family, theta, gamma, history):
    """A plain trapezoid rule with 8,000 nodes over all but exp(-45) of the integrand."""
    n, d, a, b = (column[:, None] for column in columns(history))

    def integrand(w):
        with np.errstate(over="ignore"):
            return (n + gamma * d) * w - a * np.exp(w) - b * np.exp(gamma * w) + log_density(family, theta, w)

    low, high = np.full(len(n), -700.0), np.full(len(n), 60.0)
    for size in (1500, 500, 8000):
        w = np.linspace(low, high, size).T
        f, step = integrand(w), (high - low) / (size - 1)
        inside = np.where(f > f.max(axis=1, keepdims=True) - 45, w, np.nan)
        low, high = np.nanmin(inside, axis=1) - step, np.nanmax(inside, axis=1) + step
    return logsumexp(f, axis=1) + np.log(step)


def histories(rng, size):
    rate, hazard = np.exp(rng.uniform(-8, 5, size)) * (rng.random(size) < 0.8), np.exp(rng.uniform(-10, 3.5, size))
    events = np.exp(rng.uniform(0, np.log(200), size)).round() * (rng.random(size) < 0.5) * (rate > 0)
    return pair(events, rng.integers(2, size=size) * 1.0, rate, hazard)


@pytest.mark.parametrize("family", ["gamma", "lognormal"])
@pytest.mark.parametrize(
    ("largest", "powers", "tolerance"), [(2, (-1, 2), 1e-5), (10, (-2, 4), 1e-4)], ids=["usual", "hard"]
)
def test_accuracy(rng, family, largest, powers, tolerance):
    corners = [(largest, power) for power in (*powers, -0.05, 0.02, 0.3)]
    for theta, gamma in corners + [(rng.uniform(0.01, largest), rng.uniform(*powers)) for _ in range(25)]:
        history = histories(rng, 40)
        exact = dense(family, theta, gamma, history)
        frailty = make(family, {"theta": theta, "gamma": gamma}, None)
        # Alone, a subject borrows no nodes from a harder neighbour. With a power each, subjects share none at all.
        each = make(family, {"theta": theta, "gamma": np.array([gamma])}, None)
        alone = [
            [one.log_k(pair(*row)).item() for row in zip(*columns(history), strict=True)] for one in (frailty, each)
        ]
        for found in (*alone, frailty.log_k(history)):
            np.testing.assert_allclose(found, exact, rtol=0, atol=tolerance, err_msg=f"{theta=} {gamma=}")


@pytest.mark.parametrize("family", ["gamma", "lognormal"])
@pytest.mark.parametrize("gamma", [-0.5, 0.02, 1.5])
@pytest.mark.parametrize("hazard", [1e-300, 1e4, 1e40, np.inf, np.nan])
def test_an_extreme_subject_does_not_spoil_those_who_share_their_nodes(rng, family, gamma, hazard):
    history = histories(rng, 20)
    joined = pair(*(np.append(column, odd) for column, odd in zip(columns(history), (0, 0, 0, hazard), strict=True)))
    found = make(family, {"theta": 1.5, "gamma": gamma}, None).log_k(joined)
    np.testing.assert_allclose(found[:-1], dense(family, 1.5, gamma, history), rtol=0, atol=1e-5)


@pytest.mark.parametrize(("theta", "gamma"), [(10, -2), (10, -4), (30, -6), (30, 6)])
@pytest.mark.parametrize("compiled", [False, True])
def test_a_process_with_no_time_at_risk_does_not_cut_off_the_tail(theta, gamma, compiled):
    def log_k(theta):
        return make("gamma", {"theta": theta, "gamma": gamma}, None).log_k(pair(0.0, 0.0, 0.7, 0.0))

    found = (jax.jit(log_k) if compiled else log_k)(float(theta))
    assert found == pytest.approx(-np.log1p(0.7 * theta) / theta, abs=1e-6)


def test_nodes_that_a_long_tail_needs_add_nothing_to_a_neighbours_gradient():
    def second(z):
        history = pair(np.array([0.0, 2]), np.array([0.0, 0]), np.array([0.7, 1]), z[2] * np.array([0.0, 1]))
        return make("gamma", {"theta": z[0], "gamma": z[1]}, None).log_k(history)[1]

    z = np.array([20.0, -6.0, 0.3])
    differences = [(second(z + step) - second(z - step)) / 2e-4 for step in 1e-4 * np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.grad(second))(z), differences, rtol=1e-4, atol=1e-6)


def test_against_arbitrary_precision():
    theta, gamma, k = 7.0, 2.9, 1 / mpmath.mpf(7)
    exact = mpmath.quad(
        lambda u: u ** (3 + gamma + k - 1) * mpmath.exp(-(0.4 + k) * u - 0.02 * u**gamma), [0, 1, 5, 10, 60]
    )
    found = make("gamma", {"theta": theta, "gamma": gamma}, None).log_k(pair(3.0, 1.0, 0.4, 0.02))
    assert found == pytest.approx(float(mpmath.log(exact * k**k / mpmath.gamma(k))), abs=1e-6)


@pytest.mark.parametrize("power", [0.0, 1.0])
def test_closed_forms(rng, power):
    history = histories(rng, 30)
    found = make("gamma", {"theta": 0.7}, power).log_k(history)
    np.testing.assert_allclose(found, dense("gamma", 0.7, power, history), rtol=0, atol=1e-8)


@pytest.mark.parametrize("rho", [-0.7, 0.0, 0.5, 0.995])
def test_correlated_against_a_double_integral(rho):
    history = pair(*np.array([[0, 0, 0.3, 0.1], [4, 1, 1.5, 0.8], [0, 1, 3.0, 0.01], [25, 0, 6.0, 4.0]]).T)
    first, second = np.meshgrid(*[np.linspace(-9, 9, 700)] * 2)
    w1, w2 = np.sqrt(2.0) * first, np.sqrt(3.0) * (rho * first + np.sqrt(1 - rho**2) * second)
    base = stats.norm.logpdf(first) + stats.norm.logpdf(second) + 2 * np.log(18 / 699)
    exact = [
        logsumexp(base + n * w1 + d * w2 - a * np.exp(w1) - b * np.exp(w2))
        for n, d, a, b in zip(*columns(history), strict=True)
    ]
    found = make("correlated", {"theta": 2.0, "theta_terminal": 3.0, "rho": rho}, None).log_k(history)
    np.testing.assert_allclose(found, exact, rtol=0, atol=1e-5)


@pytest.mark.parametrize("family", ["gamma", "lognormal", "correlated"])
@pytest.mark.long
def test_gradients_match_finite_differences(family):
    def total(z):
        values = {"theta": z[0], "gamma": z[1], "theta_terminal": z[4], "rho": z[1]}
        history = pair(
            np.array([0.0, 3, 12]), np.array([1.0, 0, 1]), z[2] * np.array([0.2, 2, 5]), z[3] * np.array([0.1, 1, 0.4])
        )
        return make(family, values, None).log_k(history).sum()

    gradient = jax.jit(jax.grad(total))
    for z in np.array([[1.3, 0.8, 1.0, 1.0, 0.7], [6.0, -0.6, 0.5, 2.0, 3.0]]):
        differences = [(total(z + step) - total(z - step)) / 2e-4 for step in 1e-4 * np.eye(5)]
        np.testing.assert_allclose(gradient(z), differences, rtol=1e-4, atol=2e-5)


@pytest.mark.parametrize(("family", "power"), [("gamma", None), ("gamma", 1.0), ("lognormal", None)])
def test_small_theta_tends_to_no_frailty(family, power):
    history = pair(np.array([0.0, 5]), np.array([0.0, 1]), np.array([0.5, 3]), np.array([0.2, 1.1]))
    for theta in (1e-3, 1e-6, 1e-9):
        found = make(family, {"theta": theta, "gamma": 1.0}, power).log_k(history)
        np.testing.assert_allclose(found, -sum(history.totals.values()), rtol=0, atol=5 * theta + 3e-6)


def test_stirlings_remainder_against_arbitrary_precision():
    x = 10.0 ** np.arange(-6, 10.1, 0.5)
    with mpmath.workdps(60):
        exact = [
            mpmath.loggamma(v) - (v - 0.5) * mpmath.log(v) + v - mpmath.log(2 * mpmath.pi) / 2
            for v in map(mpmath.mpf, x)
        ]
        slopes = [v * (mpmath.digamma(v) - mpmath.log(v)) + 0.5 for v in map(mpmath.mpf, x)]
    np.testing.assert_allclose(gamma_frailty._stirling(x), np.array(exact, float), rtol=0, atol=1e-12)
    scaled = x * jax.vmap(jax.grad(gamma_frailty._stirling))(x)
    np.testing.assert_allclose(scaled, np.array(slopes, float), rtol=0, atol=1e-12)


@pytest.mark.parametrize("hazard", [0.4, 6.0])  # Under the second, a plain gamma variate is seldom accepted.
@pytest.mark.parametrize(
    ("family", "way"), [("gamma", "draw"), ("gamma", "draw_quickly"), ("lognormal", "draw"), ("correlated", "draw")]
)
def test_draws_have_the_moments_of_the_integral(rng, family, way, hazard):
    frailty, one = make(family, CORRELATED | {"gamma": -0.6}, None), pair(1.0, 1.0, 0.7, hazard)
    effects = getattr(frailty, way)(rng, one.plus({"recurrent": np.zeros(100_000)}))
    log_u, log_v = (frailty.log_multiplier(name, effects) for name in one.counts)
    assert_mean(np.exp(log_u), np.exp(frailty.log_k(one.plus({"recurrent": 1})) - frailty.log_k(one)))
    assert_mean(np.exp(-np.exp(log_v)), np.exp(frailty.log_k(one.plus(totals={"terminal": 1})) - frailty.log_k(one)))


@pytest.mark.parametrize(
    ("family", "power", "mean"),
    [(None, None, 1), ("gamma", 0.0, 1), ("gamma", None, 1), ("lognormal", None, np.exp(2))],
)
def test_a_tiny_window_has_the_analytic_limit(family, power, mean):
    window = np.array([1e-6, 1e-12]) / mean
    found = make(family, {"theta": 4.0, "gamma": 0.5}, power).log_at_least_one(
        {"recurrent": window}, History({}, {"terminal": np.zeros(2)})
    )
    # The next term of the series is -W**2 E[u**2] / 2, and E[u**2] / E[u]**2 is at most exp(4).
    np.testing.assert_array_less(np.abs(found - np.log(window * mean)), window * mean * np.exp(4) / 2 + 1e-7)


@pytest.mark.parametrize("family", ["gamma", "lognormal"])
def test_accuracy_with_several_powers(rng, family):
    """Walls on both sides, and several on one, for theta up to 2 and powers from -1 to 2."""
    names, w = "abcd", np.linspace(-70, 25, 38_001)
    loadings = (Loading("a", 1.0), *(Loading(name, None, i) for i, name in enumerate(names[1:])))
    for _ in range(150):
        theta, powers = rng.uniform(0.05, 2), np.append(1, rng.uniform(-1, 2, 3))
        totals = np.exp(rng.uniform(-8, 3.5, 4))
        counts = np.append(rng.poisson(rng.exponential(4, 2)), np.eye(3)[rng.integers(3), :2])
        f = counts @ powers * w - totals @ np.exp(powers[:, None] * w) + log_density(family, theta, w)
        if f[0] > f.max() - 25:  # A gamma frailty's tail can reach beyond this grid.
            continue
        history = History(*(dict(zip(names, side, strict=True)) for side in (1.0 * counts, totals)))
        found = FAMILIES[family]({"theta": theta, "gamma": powers[1:]}, loadings).log_k(history)
        assert found == pytest.approx(logsumexp(f) + np.log(w[1] - w[0]), abs=1e-5), (theta, powers, history)
