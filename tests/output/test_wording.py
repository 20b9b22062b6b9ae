"""What prints says what was found, in what unit, and what to do."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jfbayes as jf
from jfbayes.analysis.checks import findings
from jfbayes.analysis.checks.curves import Subgroup
from jfbayes.analysis.checks.tallies import Probe, Tally
from jfbayes.analysis.comparison import sensitivity
from jfbayes.api.fits.methods import account_of
from jfbayes.errors import quietly
from jfbayes.output.report import checks, document, figures
from jfbayes.output.report.source import Source
from tests import support


def printed(result):
    return " ".join(repr(result).split())


@pytest.fixture(scope="module")
def in_years(posterior, late_frame):
    return replace(posterior, _study=posterior.model._bind(support.events(late_frame, time_unit="years")))


def test_times_have_their_unit(in_years):
    assert "at 3 years" in printed(contrasts := in_years.contrasts("x", 3, draws=20))
    assert "In years." in printed(contrasts) and "In events per year." in printed(contrasts)
    table = in_years.sensitivity({"x": [1, 0]}, [2])
    assert "survival at 2 years, for x = 0" in printed(table) and "row 0" not in printed(table)
    assert "survival(row 1, time 2)" in table.index


def test_an_explained_table_is_still_a_data_frame(posterior):
    table = posterior.sensitivity()
    assert type(table[["prior"]]) is type(table.head()) is pd.DataFrame
    assert repr(pickle.loads(pickle.dumps(table))) == repr(table) and "How to read" in table._repr_html_()
    del table["diagnosis"]
    assert repr(table) == repr(pd.DataFrame(table))


def test_a_flag_in_a_group_never_asks_for_a_column_that_the_formula_has(late_data):
    model = jf.FrailtyModel(support.weibull("x"), support.weibull("1"))
    study = model._bind(late_data)
    group = Subgroup(study, "x = 1", np.ones(late_data.n_subjects, bool), study.replicator().real, {}, "x")
    remedies = {each.probe.name: each.probe.remedy for each in group.statistics()}
    assert remedies["survival"] == "Add 'x' to the formula of terminal."
    assert "has 'x' already" in remedies["recurrences"]


@pytest.mark.parametrize(
    ("place", "words"), [(0, "no earlier recurrences,"), (1, "1 earlier recurrence,"), (3, "3 or more earlier")]
)
def test_counts_of_earlier_events_read_as_english(rng, place, words):
    residuals = rng.normal(size=(500, 4))
    residuals[0] = 50 * (np.arange(4) == place)
    probe = Probe("", "", "deaths", "", "in subjects with {} earlier recurrences", np.arange(3.0), whole=True)
    assert f"60 deaths in subjects with {words}" in findings.finding(probe, Tally(np.full(4, 60)), residuals).seen


@pytest.mark.long
def test_the_check_explains_its_columns_and_its_cumulative_rate(posterior, monkeypatch):
    monkeypatch.setattr(figures, "picture", lambda ax, description: description)
    key = printed(posterior.check(replicates=100)).partition("How to read this")[2]
    assert "p_value The share" in key and "overall_p_value The share" in key
    blocks = checks._reproduces(Source(posterior, account_of(posterior, None)), [])
    assert "as if nobody died" in [block.caption for block in blocks if type(block) is document.Figures][-1]


@pytest.mark.parametrize(("name", "frail"), [("linked-map", False), ("frailty-mle", True)])
def test_a_coarse_integral_s_remedy_suits_the_model(name, frail):
    fit = jf.load(support.ROOT / f"tests/fixtures/format_2/{name}.nc")
    problem = replace(fit, _optimum=replace(fit._optimum, quadrature_error=0.5)).diagnose().problems[-1]
    assert "0.5" in problem and ("frailty" in problem) == frail != ("refine=" in problem)


def test_the_shift_of_an_interval_is_that_of_a_normal_posterior(rng):
    """Under the prior N(m, s) raised to a power, the mean's and the sd's derivatives are known."""
    draws, m, s = rng.normal(size=(40, 10_000)), 3.0, 4.0
    shifts = [sensitivity.interval_shift(z, -((z - m) ** 2) / (2 * s**2)) for z in draws]
    support.assert_mean(np.array(shifts), m / s**2 + 1.96 / (2 * s**2))


@pytest.mark.parametrize(
    ("prior", "shift", "diagnosis", "leads"),
    [
        (0.055, 0.06, "possible prior-data conflict", False),
        (0.055, 0.5, "possible prior-data conflict", True),
        (0.2, 0.06, "possible prior-data conflict", True),
        (0.055, 0.06, "strong prior, weak data", True),
        (np.nan, np.nan, "could not be computed", True),
    ],
)
def test_a_slight_conflict_stays_out_of_the_main_findings(posterior, monkeypatch, prior, shift, diagnosis, leads):
    row = {"prior": prior, "likelihood": 0.08, "diagnosis": diagnosis, "interval_shift": shift}
    monkeypatch.setattr(jf.Posterior, "sensitivity", lambda fit: pd.DataFrame(row, ["gamma"]))
    checks._leans(source := Source(posterior, account_of(posterior, None)), details := [])
    assert ("gamma" in source.findings[0]) == leads and "gamma" in details[1].rows[0].cells[0]


def test_sensitivity_takes_a_shape_for_each_stratum(late_data):
    with quietly():
        fit = jf.FrailtyModel(support.weibull("strata(x)")).approximate(late_data, draws=200, **support.QUIET)
    assert np.isfinite(fit.sensitivity()["prior"]).all()
