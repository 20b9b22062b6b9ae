"""The predictive probability that a later analysis meets its rule. `Projection.success` calls it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from jfbayes.analysis.draws import Draws
from jfbayes.analysis.estimands import contrasts, effects, thresholds
from jfbayes.analysis.estimands.by_chain import ByChain
from jfbayes.analysis.planning import trials
from jfbayes.analysis.projection import updating
from jfbayes.analysis.projection.plan import Plan
from jfbayes.analysis.projection.totals import simulating
from jfbayes.errors import ModelError, warn
from jfbayes.inference.progress import if_slow


class Rule(NamedTuple):
    """An analysis succeeds if the probability of a value under the threshold, or `above` it, is over `probability`."""

    tests: list[str]
    threshold: Any
    probability: float
    above: bool
    trial: contrasts.Trial | None


class Tested(NamedTuple):
    """One quantity's draws and threshold, standardised, with a ratio on the log scale."""

    draws: np.ndarray
    threshold: float

    def final_probability(self, mean: float, variance: float) -> float:
        """The share under the threshold, once the draws are weighted to move a standard normal to this one.

        The weights are the further data's likelihood, so the shape of the posterior so far is kept, with any two modes.
        """
        log_weights = (self.draws**2 - (self.draws - mean) ** 2 / min(variance, 1.0)) / 2
        return float(softmax(log_weights) @ (self.draws < self.threshold))


def _tested(draws: Draws, rule: Rule) -> list[Tested]:
    study, measures, found = draws.study, effects.measures_of(draws.study), []
    trials.require_testable(study, rule.tests, rule.trial)
    lines = contrasts.lines_of(study)
    scales = {name: line.scale for name, line in lines.items()}
    scales |= {label: thresholds.RATIO for label, measure in measures.items() if measure.ratio}
    scales = {test: scales.get(test, thresholds.ANY) for test in rule.tests}
    for test, cut in zip(rule.tests, thresholds.by_row(rule.threshold, scales), strict=True):
        logged = np.log if scales[test] == thresholds.RATIO else np.asarray
        if test in study.rows:
            values = study.table(draws.stack)[:, list(study.rows).index(test)]
        else:
            assert rule.trial is not None
            plan = contrasts.Comparison(draws, rule.trial).planned([lines[test]], draws, len(draws))
            with np.errstate(all="ignore"):
                values = logged(plan.on(ByChain(draws)).evaluate()[:, 0, -1, 0, 0])
        if not np.isfinite(values).all() or np.ptp(values) < 1e-9:
            raise ModelError(f"{test!r} is fixed by the model, or undefined in some draws, so it cannot be tested.")
        found.append(Tested((values - values.mean()) / values.std(), (logged(cut) - values.mean()) / values.std()))
    return found


def _final_probabilities(
    draws: Draws, plan: Plan, horizon: float, tested: list[Tested], chosen: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For a course from each chosen draw, and each test: `p_below` in the analysis at the horizon."""
    whitened, weights, root, found = updating.Whitened(draws), draws.study.data.weights, None, []
    values = np.array([each.draws for each in tested])
    directions = values @ whitened.draws / len(draws)
    # A contrast is not quite linear in the parameters. The data are taken to tell as much of the rest as of that part.
    rest, linear = values - directions @ whitened.draws.T, (directions**2).sum(axis=1)
    places = iter(if_slow(chosen, "Analysing the study's courses", len(chosen)))
    for block, followed, continuation in plan.blocks(draws.at((chosen + 0.5) / len(draws)), horizon, rng):
        shares = np.ones(len(followed.people)) if weights is None else weights[followed.people]
        shares = shares * shares.sum() / (shares**2).sum()  # Kish's scale, as in the fit.
        before = updating.log_likelihood(continuation.likelihood_so_far(), shares)
        for truth, place in zip(block, places, strict=False):
            after = continuation.likelihood_after(truth, plan.until(followed, rng), rng)
            potential = whitened.potential(before, updating.log_likelihood(after, shares))
            root = updating.preconditioner(potential, 0 * whitened.draws[0]) if root is None else root
            means, variances = updating.updated(potential, whitened.draws[place], root, directions)
            means, variances = means + (1 - variances / linear) * rest[:, place], variances / linear
            found.append([each.final_probability(*pair) for each, *pair in zip(tested, means, variances, strict=True)])
    return np.array(found)


def table(draws: Draws, plan: Plan, horizon: float, rule: Rule, count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Each test's chance of success and its Monte Carlo error."""
    tested = _tested(draws, rule)
    # One course from each of equal slices of the first test's posterior, which removes most of their scatter.
    ranks = ((np.arange(count) + rng.random(count)) * len(draws) / count).astype(int)
    chosen = np.sort(np.argsort(tested[0].draws)[ranks])
    with simulating():
        below = _final_probabilities(draws, plan, horizon, tested, chosen, rng)
    if (failed := int(np.isnan(below).any(axis=1).sum())) > count / 10:
        raise ModelError(f"The later analysis found no mode in {failed} of {count} courses. Use tighter priors.")
    if failed:
        warn(f"The later analysis found no mode in {failed} of {count} courses, which count as no success.")
    successes = ((1 - below if rule.above else below) > rule.probability)[np.argsort(tested[0].draws[chosen])]
    estimate = np.clip(successes.mean(axis=0), 1 / (count + 1), count / (count + 1))
    within = np.maximum((np.diff(successes, axis=0) / 2).mean(axis=0), 1 / count)
    error = np.sqrt(within / count + 2 * estimate * (1 - estimate) / len(draws))  # The fit's own draws add theirs.
    return pd.DataFrame({"estimate": estimate, "error": error}, pd.Index(rule.tests, name="test"))
