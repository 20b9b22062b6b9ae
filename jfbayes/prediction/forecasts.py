"""A study's forecasts, and their Gauss-Hermite mean over the effects of a centre that the fit did not see."""

from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp, softmax

from jfbayes.data.records import RECURRENT, TERMINAL
from jfbayes.errors import ModelError
from jfbayes.hazards.study import HazardsStudy
from jfbayes.hazards.unknown_times.mixture import Mixture
from jfbayes.inference.target import Likelihood
from jfbayes.interface.curves import POPULATION, Batch, Curves, Predictor
from jfbayes.interface.study import Forecasts
from jfbayes.randomness import normal_points

_SCATTERED_POINTS = 32


def forecasts(
    study: HazardsStudy,
    likelihood: Likelihood,
    ahead: np.ndarray,
    whole: Predictor,
    units: tuple[Predictor, np.ndarray] | None = None,
) -> Forecasts:
    """Events are counted in each of the `units`, which come with their subjects, or else in the `whole` subject."""
    if not study.outcomes:
        raise ModelError("This model has neither deaths nor events to forecast. Use trajectory().")
    times, found = whole.start + ahead, dict[str, Curves]()
    if study.causes:
        dense = len(study.outcomes) > 1  # It is then read from the others' pass.
        found["death"] = whole.incidence(times, [*study.causes, POPULATION], dense=dense).at
    for name in study.causes if study.causes != (TERMINAL,) else ():
        found[f"death[{name}]"] = whole.incidence(times, [name, POPULATION] if name == study.excess else [name]).at
    counted, owner = units or (whole, None)
    if by_type := {name: counted.mean_events(counted.start + ahead, name).at for name in study.event_types}:
        ending = study.moves.graph.episode_end if study.moves else None
        found["recurrences"] = _summed([mean for name, mean in by_type.items() if name != ending], owner)
        found |= {f"recurrences[{name}]": _summed([mean], owner) for name, mean in by_type.items() if name != RECURRENT}
    for state in study.moves.graph.states[: study.moves.graph.living] if study.moves else ():
        found[f"occupancy[{state}]"], found[f"time[{state}]"] = (
            whole.occupancy(times, state).at,
            whole.time_in(times, state),
        )

    def stacked(batch: Batch) -> np.ndarray:
        each = np.stack([curve(batch) for curve in found.values()])
        if not isinstance(likelihood, Mixture):
            return each
        return np.stack([likelihood.mean(values, each[:, i], -2) for i, values in enumerate(batch.draws)], axis=1)

    def evidence(batch: Batch) -> np.ndarray:
        return batch.each(likelihood.pointwise, axis=0)[:, likelihood.real]

    work, error = whole.work() + (units[0].work() if units else 0.0), max(whole.error, counted.error)
    if not whole.unseen:
        return Forecasts(tuple(found), stacked, work, error, evidence)
    averaged, over_centres, points = _over_new_centres(stacked, evidence, whole.unseen)
    return Forecasts(tuple(found), averaged, work * points, error, over_centres)


def _summed(curves: Sequence[Curves], owner: np.ndarray | None) -> Curves:
    def total(batch: Batch) -> np.ndarray:
        each = np.sum([curve(batch) for curve in curves], axis=0)
        return each if owner is None else np.add.reduceat(each, np.unique(owner, return_index=True)[1], axis=-2)

    return total


def _over_new_centres(curves: Curves, evidence: Curves, unseen: tuple[str, ...]) -> tuple[Curves, Curves, int]:
    """A subject's own record says something of their centre, so its effects are weighted by that."""
    if len(unseen) <= 2:
        nodes, weights = np.polynomial.hermite_e.hermegauss(9 if len(unseen) == 1 else 6)
        index = np.indices([len(nodes)] * len(unseen)).reshape(len(unseen), -1).T
        points, log_weights = nodes[index], np.log(weights[index]).sum(axis=1)
    else:
        points, log_weights = normal_points(_SCATTERED_POINTS, len(unseen)), np.zeros(_SCATTERED_POINTS)

    def at_points(quantity: Curves, batch: Batch) -> np.ndarray:
        settings = ({n: np.full(len(batch), x) for n, x in zip(unseen, point, strict=True)} for point in points)
        return np.array([quantity(Batch({**batch.stack, **setting})) for setting in settings])

    def support(batch: Batch) -> np.ndarray:
        return batch.shared(support, lambda: log_weights[:, None, None] + at_points(evidence, batch))

    def averaged(batch: Batch) -> np.ndarray:
        return (softmax(support(batch), axis=0)[:, None, ..., None] * at_points(curves, batch)).sum(axis=0)

    return averaged, lambda batch: logsumexp(support(batch), axis=0), len(points)
