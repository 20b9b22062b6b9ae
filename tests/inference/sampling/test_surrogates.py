import numpy as np

from jfbayes.inference.sampling import surrogates
from jfbayes.inference.sampling.surrogates import Surrogate


def error(tensor, y, beyond):
    return np.abs([Surrogate.of(tensor).force(point) for point in y] - beyond).mean()


def log_gammas(rng, count):
    """Whitened draws of three log rates, and what their gradients have beyond a normal's."""
    events = np.array([8.0, 20.0, 50.0])
    y = np.sqrt(events) * np.log(rng.gamma(events, 1 / events, (count, 3)))
    return y, np.sqrt(events) * np.expm1(y / np.sqrt(events)) - y


def test_a_cubic_is_recovered_from_its_gradients(rng):
    y = rng.normal(size=(200, 3))
    a, b, c = y.T
    beyond = np.column_stack([0.3 * a**2 + 0.2 * b * c, 0.2 * a * c + 0.1, 0.2 * a * b - 0.05 * c])
    assert error(surrogates.fit(y[1:], (y + beyond)[1:]), y[:1], beyond[:1]) < 1e-4


def test_the_quartic_term_halves_the_error_for_log_rates(rng, monkeypatch):
    (y, beyond), new = log_gammas(rng, 1000), log_gammas(rng, 500)
    with_quartic = error(surrogates.fit(y, y + beyond), *new)
    monkeypatch.setattr(surrogates, "_LARGEST_MULTIPLE", 0.0)
    assert with_quartic < error(surrogates.fit(y, y + beyond), *new) / 2


def test_a_start_on_a_steep_side_hardly_moves_the_fit(rng):
    (y, beyond), new = log_gammas(rng, 200), log_gammas(rng, 500)
    usual = error(surrogates.fit(y, y + beyond), *new)
    y[0, 0], beyond[0, 0] = 10.0, np.sqrt(8) * np.expm1(10 / np.sqrt(8)) - 10
    assert error(surrogates.fit(y, y + beyond), *new) < 1.5 * usual


def test_no_force_throws_a_path_far(rng):
    y, beyond = log_gammas(rng, 200)
    assert np.linalg.norm(Surrogate.of(surrogates.fit(y, y + beyond)).force(np.full(3, -1e3))) < 6.001
