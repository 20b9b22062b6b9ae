"""The likelihood against integrals on dense grids, and against simpler models that it must reduce to."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import integrate, stats

import jfbayes as jf
from jfbayes.families.linked.likelihood import joint as linked
from jfbayes.inference.compiling import Objective
from tests.families.linked import world
from tests.support import FALSE_ALARM, assert_mean

ERROR = 1e-3  # The most that a fit lets pass for a subject.
PAIR = "correlation[y: Intercept, y: t]"


@pytest.mark.parametrize(
    ("family", "frailty", "naive", "background"),
    [
        ("normal", "gamma", False, 0.0),
        ("normal", "lognormal", True, 0.0),
        ("normal", "gamma", False, 0.03),
        ("binary", "lognormal", False, 0.0),
        ("count", None, False, 0.03),
        ("student", None, False, 0.0),
    ],
)
def test_the_likelihood_is_the_integral(rng, family, frailty, naive, background):
    events, visits = world.tables(rng, 14, family)
    options = {"delayed_entry": "naive" if naive else "adjust", "population": {"other": "rate"} if background else None}
    model = world.model(family, frailty=frailty, refine=1 + (family == "student"), **options)
    found = model.log_likelihood(world.read(events, visits), world.truth(family, frailty))
    grids = world.grids(events, visits, family=family, frailty=frailty, background=background)
    np.testing.assert_allclose(found, [grid.log_likelihood(naive) for grid in grids], atol=ERROR)


def test_a_late_entrant_at_risk_of_a_once_only_event_has_not_had_it(rng):
    events, visits = world.tables(rng, 14)
    events = events.groupby("id").head(1)
    visits = visits[visits["t"] <= visits["id"].map(events.set_index("id")["stop"])]
    found = world.model(once=True).log_likelihood(world.read(events, visits), world.TRUTH)
    for grid, term in zip(world.grids(events, visits), found, strict=True):
        grid.joint *= np.exp(-grid.total(["recurrent"], 0, grid.entry))
        assert term == pytest.approx(grid.log_likelihood(given=world.POWERS), abs=ERROR)


@pytest.mark.parametrize("family", ["normal", "binary"])
def test_the_latent_form_integrates_to_the_marginal_one(rng, family):
    study = world.model(family, population={"other": "rate"})._bind(world.read(*world.tables(rng, 10, family)))
    values, likelihood = study.values(world.truth(family)), study.likelihood
    marginal, ratios = likelihood.pointwise(values), []
    for noise in stats.t(5).rvs((100, 3, len(likelihood.real)), random_state=rng):
        ratios.append(
            np.exp(likelihood.latent(values, noise)[0] - stats.t(5).logpdf(noise).sum(axis=0) - marginal)[:10]
        )
    assert_mean(np.mean(ratios, axis=1), 1.0)


def two_markers(rng):
    events, visits = world.tables(rng, 12)
    visits["z"] = np.where(rng.random(len(visits)) < 0.3, np.nan, rng.normal(size=len(visits)))
    markers = {name: jf.Marker(f"{name} ~ t", "1 + t") for name in "yz"}
    values = {"y": [0.5, 0.3], "z": [0.0, -0.2], "y_sigma": 0.6, "z_sigma": 0.9, "y_sd": [0.7, 0.2], "z_sd": [0.5, 0.3]}
    return events, visits, markers, values | {"correlation": [0.3, 0.4, -0.2, 0.1, 0.5, -0.1]}


def test_two_straight_markers_need_two_axes_and_match_sampling_from_their_normal_posterior(rng):
    events, visits, markers, values = two_markers(rng)
    model = jf.JointModel(markers, jf.Hazard("value(y) + value(z)", jf.Exponential()), origin=0)
    data, values = world.read(events, visits), values | {"terminal": [0.8, -0.6], "terminal_log_rate": -2.5}
    assert model._bind(data).likelihood.ranks == (2, 2)
    matrix = np.eye(4) / 2
    matrix[np.triu_indices(4, 1)] = values["correlation"]
    covariance, mean = (matrix + matrix.T) * np.outer(*[[0.7, 0.2, 0.5, 0.3]] * 2), np.array([0.5, 0.3, 0, -0.2])

    def outcome(centre, spread, until, died):
        b = stats.qmc.MultivariateNormalQMC(centre, spread, rng=rng).random(2**16)
        level, trend = -2.5 + b @ [0.8, 0, -0.6, 0], b @ [0, 0.8, 0, -0.6]
        return np.log(np.mean(np.exp(died * (level + trend * until) - np.exp(level) * np.expm1(trend * until) / trend)))

    for term, i, entry, exit, died in zip(
        model.log_likelihood(data, values), data.ids, data.entry, data.exit, data.died, strict=True
    ):
        own = visits[visits["id"] == int(i)].melt("t", ["y", "z"]).dropna()
        y, is_y = own["value"].to_numpy(), (own["variable"] == "y").to_numpy()
        z = np.column_stack([is_y, is_y * own["t"], ~is_y, ~is_y * own["t"]])
        total = z @ covariance @ z.T + np.diag(np.where(is_y, 0.36, 0.81))
        gain = covariance @ z.T @ np.linalg.inv(total)
        expected = stats.multivariate_normal(z @ mean, total).logpdf(y) if len(y) else 0.0
        expected += outcome(mean + gain @ (y - z @ mean), covariance - gain @ z @ covariance, exit, died)
        assert term == pytest.approx(expected - outcome(mean, covariance, entry, 0), abs=2 * ERROR)


def test_the_default_prior_of_the_correlations_is_lkj(rng):
    events, visits, markers, _ = two_markers(rng)
    for concentration, priors in ((1, {}), (3, {"correlation": dist.LKJ(4, 3.0)})):
        model = jf.JointModel(markers, jf.Hazard("1", jf.Exponential()), priors=priors)
        drawn = np.zeros((3000, 6))
        for part in model._bind(world.read(events, visits)).layout.parts:
            if part.name == "correlation":
                lower, upper = (
                    np.broadcast_to(end, (3000, part.size)) for end in part.interval({"correlation": drawn})
                )
                drawn[:, part.index] = lower + (upper - lower) * rng.beta(*part.arguments, lower.shape)
                own, width = drawn[0, list(part.index)], (upper - lower)[0]
                density = stats.beta(*part.arguments, lower[0], width).logpdf(own).sum()
                assert part.log_prior(own, {"correlation": drawn[0]}) == pytest.approx(density)
        for column in drawn.T:
            assert stats.kstest((1 + column) / 2, stats.beta(*[concentration + 1] * 2).cdf).pvalue > FALSE_ALARM


@pytest.mark.long
def test_a_targets_correlations_in_one_part_are_those_of_the_rows(rng):
    events, visits, markers, _ = two_markers(rng)
    for options, parts in (({"priors": {"correlation": dist.LKJ(4, 3.0)}}, 1), ({"fixed": {PAIR: 0.1}}, 3)):
        study = jf.JointModel(markers, jf.Hazard("1", jf.Exponential()), **options)._bind(world.read(events, visits))
        both, z = (study.target("map").layout, study.layout), rng.normal(size=(3, study.layout.size))
        assert [own.name for own in both[0].parts].count("correlation") == parts
        (whole, volume), (rows, expected) = (layout.forward(z) for layout in both)
        np.testing.assert_allclose([*whole["correlation"].T, volume], [*rows["correlation"].T, expected])
        first = {name: value[0] for name, value in rows.items()}
        np.testing.assert_allclose(*(layout.log_priors(first)["correlation"] for layout in both))


def test_links_of_a_curved_trajectory_with_strata_an_offset_centres_and_a_varying_effect(rng):
    """With the random effect held at 0, the hazard is a known function that scipy can integrate."""
    events, visits = world.tables(rng, 14)
    events = events.assign(dose=rng.normal(size=len(events)), site=events.groupby("id").ngroup() % 3)
    formula = "dose + value(y) + slope(y) + area(y) + strata(x) + offset(dose / 2) + (1 | site)"
    hazard = jf.Hazard(formula, jf.Weibull(), varying={"value(y)": jf.Piecewise([1.5])})
    model = jf.JointModel({"y": "y ~ t + I(maximum(t - 2, 0)**2)"}, hazard, origin=0)
    values = {"y": [0.5, 0.3, -0.2], "y_sigma": 0.6, "y_sd": [1e-7], "terminal": [0.2, 0.5, 0.1]}
    values |= {"terminal_varying": [0.4, 0.9], "terminal_log_rate": [-3, -2], "terminal_shape": [0.8, 1.3]}
    values |= {"terminal_sd": [0.3], "terminal_centre": [-0.2, 0.1, 0.3]}

    def value(t):
        return 0.5 + 0.3 * t - 0.2 * np.maximum(t - 2, 0) ** 2

    def rate(t, row):
        shape, past = values["terminal_shape"][row.x], max(t - 2, 0)
        links = (0.4 if t <= 1.5 else 0.9) * value(t) + 0.5 * (0.3 - 0.4 * past)
        links += 0.1 * (0.5 * t + 0.15 * t**2 - 0.2 * past**3 / 3)
        level = values["terminal_log_rate"][row.x] + values["terminal_centre"][row.site] + 0.7 * row.dose
        return shape * t ** (shape - 1) * np.exp(level + links)

    terms = [
        (row.cardiac + row.other) * np.log(rate(row.stop, row))
        - integrate.quad(rate, row.start, row.stop, (row,), points=np.clip([1.5, 2], row.start, row.stop))[0]
        for row in events.itertuples()
    ]
    measured = pd.Series(stats.norm(value(visits["t"]), 0.6).logpdf(visits["y"])).groupby(visits["id"]).sum()
    expected = pd.Series(terms).groupby(events["id"]).sum().add(measured, fill_value=0)
    np.testing.assert_allclose(model.log_likelihood(world.read(events, visits), values), expected, atol=1e-4)


def test_one_table_two_tables_and_split_rows_agree(rng):
    events, visits = world.tables(rng, 20)
    people = events.groupby("id", as_index=False).agg(
        {"start": "min"} | dict.fromkeys(["stop", "x", *world.CAUSES], "max")
    )
    one = jf.read_markers(
        people.merge(visits, "left"), id="id", time="t", entry="start", stop="stop", terminal=world.CAUSES
    )
    model = world.model(recurrent=None, frailty=None)
    values = {key: value for key, value in world.truth(frailty=None).items() if not key.startswith("recurrent")}
    two = world.read(events, visits.sample(frac=1, random_state=rng))
    np.testing.assert_allclose(model.log_likelihood(one, values), model.log_likelihood(two, values), atol=1e-9)


@pytest.mark.long
def test_the_compiled_gradient_in_blocks_is_that_of_the_numpy_likelihood(rng, monkeypatch):
    monkeypatch.setattr(linked, "_CELLS", 1)
    events, visits = world.tables(rng, 50)
    markers = {"y": jf.Marker("y ~ t", "1 + t"), "z": jf.Marker("z ~ 1", family="binary")}
    model = jf.JointModel(markers, jf.Hazard("value(y) + value(z)", jf.Exponential()), delayed_entry="naive")
    study = model._bind(world.read(events, visits.assign(z=rng.integers(2, size=len(visits)))))
    target = study.target("mle")
    z, direction = 0.1 * rng.normal(size=(2, target.layout.size))
    value, gradient = Objective(target)(z)
    behind, here, ahead = (-study.pointwise(target.forward(z + s * direction)[0]).sum() for s in (-1e-3, 0, 1e-3))
    assert value == pytest.approx(here, abs=1e-6)
    assert gradient @ direction == pytest.approx((ahead - behind) / 2e-3, abs=0.01)
