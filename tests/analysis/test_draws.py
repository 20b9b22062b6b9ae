from types import SimpleNamespace

import numpy as np

from jfbayes.analysis.draws import Draws

STUDY = SimpleNamespace(completed=())


def test_a_few_draws_give_a_mean_as_well_as_a_hundred_do(rng):
    """The narrow direction of two parameters that are nearly collinear is the one that a prediction may rest on."""
    errors = []
    for _ in range(20):
        noise = rng.normal(size=(4000, 20))
        pair = np.column_stack([100 * noise[:, 0], noise[:, 1] - 100 * noise[:, 0]])
        draws = Draws(STUDY, {"pair": pair, "rest": noise[:, 2:], "fixed": np.ones(4000)})
        few = draws.for_a_mean(1e9)
        assert len(few) == 20
        risks = [np.exp(0.2 * each.stack["pair"].sum(axis=1)) for each in (few, draws)]
        errors.append((risks[0].mean() - risks[1].mean()) / risks[1].std())
    assert np.sqrt(np.mean(np.square(errors))) < 100**-0.5  # Twenty at random would have over twice that.


def test_draws_that_cannot_be_balanced_are_evenly_spaced(rng):
    for table in (rng.normal(size=(1000, 300)), np.full((1000, 2), np.inf), np.ones((1000, 2))):
        with np.errstate(all="ignore"):
            assert len(Draws(STUDY, {"many": table}).for_a_mean(1e9)) == 100
    assert len(Draws(STUDY, {"cheap": rng.normal(size=1000)}).for_a_mean(1e3)) == 100
    assert len(Draws(STUDY, {"few": rng.normal(size=30)}).for_a_mean(1e9)) == 30
