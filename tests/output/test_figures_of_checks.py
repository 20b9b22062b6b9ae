"""A check's figure shows why it failed, and no band or interval flattens the rest of a figure."""

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jfbayes as jf
from jfbayes.api.fits.methods import account_of
from jfbayes.output.plots import style
from jfbayes.output.report import checks, document, effects, figures
from jfbayes.output.report.source import Source
from tests import support
from tests.support import SEED

CONSTANT = jf.FrailtyModel(terminal=jf.Hazard("x", jf.Exponential()), frailty=None)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def people():
    """The hazard rises with time, falls with w and differs by site. Nobody of the rare kind dies."""
    rng, n = np.random.default_rng(SEED), 600
    x, w, site = rng.integers(2, size=n), rng.normal(size=n), np.arange(n) % 20
    life = rng.exponential(np.exp(-0.4 * x + 0.8 * w + np.linspace(-1.5, 1.5, 20)[site * 7 % 20])) ** (1 / 3)
    frame = pd.DataFrame({"x": x, "w": w, "site": site, "kind": np.where(np.arange(n) < 6, "rare", "common")})
    frame = frame.assign(stop=life.clip(max=1.5), death=(life < 1.5) & (frame["kind"] == "common"))
    return jf.read_events(frame, stop="stop", terminal="death", time_unit="years")


@pytest.fixture(scope="module")
def misfit(people):
    return CONSTANT.optimize(people)


@pytest.fixture(scope="module")
def failed(misfit):
    return misfit.check(by="x", replicates=100, seed=SEED)


def test_every_flag_has_a_panel_and_the_strongest_leads(failed):
    curves = failed.plot()
    titles = [" ".join(ax.get_title("left").split()) for ax in curves[0, 0].figure.axes]
    names = [flag.statistic for flag in failed._flags]
    assert {"survival", "terminal by time", "terminal by w, which is left out"} <= set(names)
    assert "terminal between levels of site" in names and len(names) == failed.table["flagged"].sum()
    assert all(titles[place].startswith(f"Flag {place + 1}: {name}") for place, name in enumerate(names))
    assert curves.shape == (3, 1) and "see flag" in curves[0, 0].get_title("left")


def test_a_flag_s_panel_draws_the_statistic_that_gave_its_p_value(failed):
    table = failed.table.set_index(["statistic", "group"])
    for evidence in failed._evidence:
        real, replicated = evidence.tested[0], evidence.tested[1:]
        beyond = np.mean(np.abs(replicated) >= abs(real))
        if evidence.probe.name != "cured fraction":  # That test is one-sided.
            assert beyond == pytest.approx(table.loc[(evidence.probe.name, evidence.probe.group), "p_value"], abs=1e-3)
    (left_out,) = (each for each in failed._evidence if "by w" in each.probe.name)
    assert left_out.signed and left_out.tested[0] < 0


def test_the_shaded_bins_are_those_that_the_finding_quotes(failed):
    for flag, evidence in zip(failed._flags, failed._evidence, strict=True):
        if flag.statistic in ("survival", "terminal by time"):
            words = flag.seen.replace(",", "").lower().split()
            observed, expected = (float(words[words.index(before) + 1]) for before in ("were", "against"))
            assert evidence.bins.query("worst")["residual"].sum() == pytest.approx(observed - expected, abs=0.06)
            assert " years" in flag.seen and evidence.probe.axis == "Time (years)"


def test_given_axes_take_the_curves_alone(failed):
    given = Figure().subplots(3)
    assert failed.plot(given).ravel().tolist() == given.tolist() and "flagged" in given[0].get_title("left")


def test_the_report_draws_every_flag(misfit, monkeypatch):
    monkeypatch.setattr(figures, "picture", lambda ax, description: description)
    blocks = checks.section(Source(misfit, account_of(misfit, None)), [])
    (listed,) = (block.items for block in blocks if type(block) is document.Bullets)
    drawn = next(block.pictures for block in blocks if type(block) is document.Figures)
    assert len(listed) > 2
    for number, (item, picture) in enumerate(zip(listed, drawn, strict=True), 1):
        assert picture.startswith(f"{number}. {item.partition('. ')[0]}:")


@pytest.mark.long
def test_a_prior_s_band_does_not_flatten_the_data(small_data):
    check = support.joint().prior_check(small_data, replicates=30, seed=SEED)
    for ax, (_, curve) in zip(axes := check.plot()[0], check.curves.groupby("statistic", sort=False), strict=True):
        bottom, top = ax.get_ylim()
        assert bottom <= curve["observed"].min() and curve["observed"].max() <= top
        assert np.ptp(curve["observed"]) > 0.3 * (top - bottom)
    assert "The band is cut" in axes[1].get_title("left")


def test_a_prior_that_rules_the_data_out_is_said_and_drawn(people):
    model = CONSTANT.replace(priors={"terminal_log_rate": dist.Normal(-4, 0.01), "terminal[x]": dist.Normal(0, 0.01)})
    check = model.prior_check(people, replicates=100, seed=SEED)
    assert "priors make data like these unlikely" in repr(check) and "model" not in repr(check)
    assert check.plot()[0, 0].figure.axes[0].get_title("left") == "Flag 1: survival"


def test_a_ratio_that_cannot_be_estimated_leaves_the_forest_readable(people, monkeypatch):
    with pytest.warns(jf.JfbayesWarning):
        fit = CONSTANT.replace(terminal=jf.Hazard("x + w + kind", jf.Exponential())).optimize(people, method="mle")
    drawn, source = [jf.plot.forest(fit)], Source(fit, account_of(fit, None))
    monkeypatch.setattr(figures, "picture", lambda ax, description: drawn.append(ax))
    effects.section(source)
    ends = fit.effects().loc[["terminal[x]", "terminal[w]"], ["lower", "upper"]].to_numpy()
    assert len(drawn) == 2 and "cannot show how the hazard of death changes with kind" in source.findings[0]
    for ax in drawn:
        low, high = ax.get_xlim()
        assert low < ends.min() and ends.max() < high and np.log(high / low) < 2 * np.ptp(np.log([1, *ends.flat]))
        assert "<" in [line.get_marker() for line in ax.lines]


@pytest.mark.parametrize(
    ("last", "ratio", "is_cut"),
    [
        ([0.02, 1e-4, 0.9], True, True),
        ([1, 0, np.inf], True, True),
        ([50, 25, 120], True, False),
        ([30, -900, 960], False, True),
        ([30, 20, 40], False, False),
    ],
)
def test_only_an_interval_that_says_little_is_cut(last, ratio, is_cut):
    numbers, ax = np.array([[1.5, 1.1, 2.0], last]), Figure().subplots()
    ax.hlines([0, 1], *numbers[:, 1:].clip(1e-9 if ratio else None, 1e9).T)
    style.forest_axis(ax, [0, 1], numbers, ratio)
    low, high = ax.get_xlim()
    assert (low > last[1] or high < last[2]) == is_cut == bool(ax.texts)
