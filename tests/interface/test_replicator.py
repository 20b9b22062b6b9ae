"""A replicate, recorded as a study, has the likelihood that it was drawn from."""

import numpy as np
import pytest

from tests import support
from tests.families.frailty.worlds import WORLDS, people
from tests.families.linked import world as linked


def replicate(model, data, parameters, copies, rng):
    study = model._bind(data)
    values, replicator = study.values(parameters), study.replicator().repeated(copies)
    outcome = replicator.run(values, np.full(copies * data.n_subjects, data.exit.max()), rng)
    recorded = replicator.recorded(outcome)
    support.assert_recorded(recorded, outcome, values)
    support.assert_scores_vanish(recorded, values)


@pytest.mark.long
@pytest.mark.parametrize("world", WORLDS.values(), ids=WORLDS)
def test_a_frailty_study(rng, world):
    data = world.data(world.live(rng, people(rng, 1000)), rng.uniform(0, 2, 1000))
    replicate(world.model, data, world.parameters, 4, rng)


def test_a_marker_study(rng, marker_data):
    replicate(support.marker_model(), marker_data, support.MARKER_TRUTH, 10, rng)


def test_a_linked_study(rng):
    model, truth = linked.model(frailty=None), linked.truth(frailty=None)
    subjects = {"x": rng.integers(2, size=100), "entry": rng.uniform(0, 1, 100)}
    data = model.simulate(subjects, truth, time="t", visits=range(5), entry="entry", stop=5, seed=support.SEED)
    replicate(model, data, truth, 4, rng)
