import numpy as np
import pytest

import jfbayes as jf
from tests.support import TRUTH, cohort, events, joint, known


@pytest.fixture(scope="module")
def scores():
    data = events(cohort(np.random.default_rng(5), 1500))
    flipped = TRUTH | {"terminal[x]": 1.5}
    fits = {"true": TRUTH, "near": TRUTH | {"terminal[x]": TRUTH["terminal[x]"] + 0.05}, "flipped": flipped}
    fits = {name: known(joint(), data.subset(np.arange(50)), values) for name, values in fits.items()}
    new = data.subset(np.arange(50, data.n_subjects))
    return {name: fit.accuracy(new, landmark=1, horizon=2) for name, fit in fits.items()}, fits["true"], new


def test_differences_are_paired(scores):
    scores = scores[0]
    table, alone = jf.compare(scores), {name: own.summary() for name, own in scores.items()}
    for name in ("near", "flipped"):
        own = table.loc[f"{name} - true"]
        np.testing.assert_allclose(own["estimate"], (alone[name] - alone["true"])["estimate"][own.index], atol=1e-12)

    def width(rows):
        return (rows["upper"] - rows["lower"]).loc["death", "brier"]

    assert width(table.loc["near - true"]) < width(alone["true"]) / 10
    assert table.loc[("flipped - true", "death", "brier"), "lower"] > 0


def test_the_interval_is_that_of_the_subjects_own_differences(scores):
    """With nobody's weight changed by censoring, it would be exactly a mean's."""
    true, other = (scores[0][name].predictions.query("quantity == 'death'") for name in ("true", "flipped"))
    losses = [(own["outcome"].fillna(0) - own["predicted"]) ** 2 * own["weight"] for own in (other, true)]
    row = jf.compare(scores[0]).loc["flipped - true", "death", "brier"]
    # The ends of 400 resamples give a width to 5%, and estimating the weights narrows it a little.
    assert row["upper"] - row["lower"] == pytest.approx(2 * 1.96 * (losses[0] - losses[1]).sem(), rel=0.25)


def test_unlike_accuracies_are_refused(scores):
    (true, *_), fit, new = scores[0].values(), *scores[1:]
    for message, other in {
        "different landmarks": fit.accuracy(new.subset(np.arange(100)), landmark=1, horizon=1),
        "different subjects": fit.accuracy(new.subset(np.arange(100)), landmark=1, horizon=2),
        "accuracies with each other": fit,
    }.items():
        with pytest.raises(jf.ModelError, match=message):
            jf.compare({"a": true, "b": other})
