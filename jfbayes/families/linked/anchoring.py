"""Stand-ins with the mean slope and curvature of the true terms, over each subject's effects at some values."""

import jax
import numpy as np

from jfbayes.families.linked.effect_nodes import Belief, Known
from jfbayes.families.linked.likelihood.affine import bounded_exp
from jfbayes.families.linked.likelihood.joint import LinkedLikelihood
from jfbayes.families.linked.likelihood.stand_ins import ForProcess, ForReadings, StandIns
from jfbayes.likelihood.arrays import Values

_POINTS, _TINY = 150, 1e-12


def stand_ins(likelihood: LinkedLikelihood, values: Values) -> StandIns:
    def joined(*blocks: np.ndarray) -> np.ndarray:
        whole = np.nan_to_num(np.concatenate(blocks, axis=-1), posinf=0.0, neginf=0.0)
        return np.pad(whole, [(0, 0)] * (whole.ndim - 1) + [(0, len(likelihood.real) - whole.shape[-1])])

    with np.errstate(all="ignore"):
        belief = Belief.of(Known.of(likelihood, values), most=_POINTS)
        return jax.tree.map(joined, *(_of(part, values) for _, part in belief.blocks()))


def _of(belief: Belief, values: Values) -> StandIns:
    evidence, x, (histories, chances) = belief.evidence, belief.points.x, belief.routes()
    found, chance = StandIns({}, {}), chances.sum(axis=0)

    def mean(each: np.ndarray, weights: np.ndarray = chance) -> np.ndarray:
        return (weights[:, None] * each).sum(axis=0)

    for own in evidence.readings:
        m, response = own.trajectory.at(x), own.response(values)
        rise, bend = (mean(np.broadcast_to(each, m.shape)) * own.real for each in response.shape(own.y, m))
        found.markers[own.marker] = ForReadings(bend * response.unit**2, mean(m) + rise / (bend + _TINY))
    for name, exposure in evidence.exposures.items():
        first, second = (belief.multiplier(histories, chances, name, power) for power in (1.0, 2.0))
        logs = exposure.at(x)
        rates = mean(bounded_exp(logs), first)
        total, shares = rates.sum(axis=0), rates / (rates.sum(axis=0) + _TINY)
        # A frailty can explain the same events, so less of them bears on the effects.
        spared = (histories[0].totals[name] ** 2 * (second - first**2 / (chance + _TINY))).sum(axis=0)
        weight = (total - spared).clip(0.0, total)
        counted = chances[0].sum(axis=0) if name == evidence.excess else np.ones(len(total))
        found.processes[name] = ForProcess(shares, weight, weight * (shares * mean(logs)).sum(axis=0) - total, counted)
    return found
