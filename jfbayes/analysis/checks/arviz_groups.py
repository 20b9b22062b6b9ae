"""ArviZ's `prior` and `posterior_predictive` groups, which `to_idata` adds when it is asked to."""

from typing import Any

import numpy as np

from jfbayes.analysis.checks.replicates import Replicates
from jfbayes.analysis.draws import Draws, require_cells
from jfbayes.errors import quietly
from jfbayes.inference.prior_draws import draw_prior
from jfbayes.inference.sampling import datatree
from jfbayes.interface.replicator import Outcome
from jfbayes.interface.study import Study
from jfbayes.randomness import generator


def prior(draws: Draws, seed: int | None) -> Any:
    """One chain of as many independent draws as the posterior has."""
    study = draws.study
    return datatree.one_chain(study, draw_prior(study.layout, len(draws), generator(seed, "prior")))


def _by_subject(study: Study, outcome: Outcome) -> dict[str, np.ndarray]:
    count = len(outcome.exit)
    found = {"exit": outcome.exit, "died": outcome.died}
    found |= {f"{name}_count": outcome.events[name].per_subject(count) for name in study.event_types}
    with np.errstate(invalid="ignore"):  # Someone with no measurement has no mean.
        for name, (subject, _, value) in outcome.measurements.items():
            found[f"{name}_mean"] = np.bincount(subject, value, count) / np.bincount(subject, minlength=count)
    return found


def posterior_predictive(draws: Draws, seed: int | None) -> tuple[Any, dict[str, Any]]:
    """Each subject's outcomes in one replicate of the study for each draw; and the real ones, as variables."""
    study, rng, found = draws.study, generator(seed, "predictive"), []
    size = len(draws) * study.data.n_subjects * (2 + len(study.event_types) + len(study.markers))
    require_cells(size, "The posterior predictive group", "Use check(), which keeps only summaries.")
    for block in draws.in_blocks(rng):
        with quietly():
            replicates = Replicates(block.study, None)
        found += replicates.outcomes(block, lambda outcome: _by_subject(study, outcome), rng)
    real = _by_subject(study, replicates.real)
    shape = (draws.chains, -1, study.data.n_subjects)
    arrays = {name: np.reshape([each[name] for each in found], shape) for name in real}
    group = datatree.dataset(arrays, {name: {"subject": study.data.ids} for name in arrays})
    return group, {name: ("subject", np.array(values)) for name, values in real.items()}
