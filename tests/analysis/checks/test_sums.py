"""The pieces of a check, on tables small enough to work by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jfbayes as jf
from jfbayes.analysis.checks import calibration, findings, risk_sets
from jfbayes.analysis.checks.histories import EventHistories
from jfbayes.analysis.checks.tallies import Blocks, Probe, Tally
from jfbayes.data.spans import Spans
from jfbayes.interface.replicator import Outcome
from tests import support
from tests.support import assert_mean


def spans(subject, lower, upper):
    return Spans(
        np.array(subject), np.array(subject), np.array(lower, float), np.array(upper, float), np.zeros(len(lower))
    )


RISK = spans([0, 1], [0, 1], [5, 3])


def test_time_at_risk_is_weighted_and_shared_among_steps():
    blocks = Blocks.of(np.array([1.0, 10.0]), 2, 1)
    np.testing.assert_allclose(blocks.time_at_risk(RISK, np.array([0.5, 2, 4])), [[1.5, 2], [10, 10]])


def test_cells_know_the_earlier_events_and_the_gap():
    events = spans([0, 0, 0], [0, 0, 0], [3, 1, 3])  # Unsorted, with two at one instant.
    history = EventHistories(Outcome(RISK.upper, np.array([-1, -1]), {"a": RISK}, {"a": events}), ("a",))
    cells = history.cells(
        RISK, events, np.array([2.0]), np.array([0.5]), lambda *own: history.last("a", None, False, *own)
    )
    np.testing.assert_allclose(cells.pieces.upper, [1, 1.5, 2, 3, 3.5, 5, 2, 3])
    np.testing.assert_array_equal(history.count("a", cells.subject, cells.moment), [0, 1, 1, 1, 3, 3, 0, 0, 1, 0, 1])
    np.testing.assert_allclose(cells.gap, [np.inf, 0.25, 0.75, 1.5, 0.25, 1.25, np.inf, np.inf, 2, np.inf, 2])


def test_a_table_has_one_chance_of_a_false_alarm_however_many_its_rows(rng):
    """With more rows than a twentieth of the replicates, ranks alone could flag nothing."""
    probes = [Probe(str(i), "curves" if i < 3 else "shapes", "", "") for i in range(30)]
    alarms = []
    for _ in range(1000):
        distances = (rng.normal(size=(30, 200)) + rng.normal(size=200)) ** 2
        tests = [calibration.Test(own, own.copy, 1 + i % 3) for i, own in enumerate(distances)]
        alarms.append(calibration.tail_probabilities(probes, tests)[1].min() <= 0.05)
    assert_mean(alarms, 0.05)


@pytest.mark.parametrize(("copies", "blocks"), [(3, 1), (3, 37), (18, 7), (500, 4)])
def test_a_mixture_takes_each_block_from_one_copy_independently(rng, copies, blocks):
    number = np.arange(copies)[:, None, None] + 1.0
    taken = calibration._Mixtures(copies, blocks, 2.0, rng).of(number * np.eye(blocks)) / 2  # A column for each block.
    assert set(taken.ravel()) <= set(number.ravel())
    centred = taken - number.mean()
    for column in centred.T:
        assert_mean(column, 0)
    assert_mean(centred.sum(axis=1) ** 2, blocks * number.var())


def test_a_skewed_sum_is_as_likely_to_be_flagged_in_either_tail(rng):
    """A sum of 25 exponentials is two standard deviations over its mean three times as often as under it."""
    z = calibration._unskewed((rng.gamma(25, size=(200_000, 1)) - 25) / 5)[:, 0]
    for side in (z, -z):
        assert_mean(side > 2, stats.norm.sf(2))


def test_a_finding_names_the_bin_with_too_many_and_not_all_the_others(rng):
    noise = rng.normal(size=(1000, 4))
    residuals = np.vstack([[9.0, -3.2, -3.0, -3.0], noise - noise.mean(axis=1, keepdims=True)])
    probe = Probe("by time", "baselines", "deaths", "Mend it.", "at times {}", edges=np.array([3.0, 6.0, 9.0]))
    found = findings.finding(probe, Tally(np.array([28.0, 20, 20, 20])), residuals)
    assert str(found) == "by time: There were 28 deaths at times up to 3, against 19.0 expected. Mend it."


def test_the_fitted_counterpart_of_kaplan_meier_allows_for_every_subject():
    rare = np.arange(2000) == 2  # A sample of every fourth subject would miss this one, who has half of the weight.
    frame = pd.DataFrame({"id": range(2000), "stop": 1.0, "death": 1, "x": 1 * rare, "w": np.where(rare, 1999.5, 1)})
    data = jf.read_subjects(frame, id="id", stop="stop", terminal="death", weights="w")
    model = jf.FrailtyModel(terminal=jf.Hazard("x", jf.Exponential()), frailty=None)
    fit = support.known(model, data, {"terminal": np.log(3), "terminal_log_rate": 0})
    hazard = np.average(np.where(rare, 3, 1), weights=frame["w"])
    assert risk_sets.survival(fit._draws, np.linspace(0, 1, 5))["estimate"][-1] == pytest.approx(np.exp(-hazard))
