"""The warm-up schedule that `sampler` follows: only as long as the posterior needs.

It is a function of the stages' results alone, so a checkpoint resumes it by handing the same results back.
The metric is the one under which draws and gradients have one covariance. See "Fitting" in docs/methods.md.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jfbayes.inference import diagnostics
from jfbayes.inference.compiling import Objective
from jfbayes.inference.optimisation.modes import NormalApproximation
from jfbayes.inference.optimisation.sparse_hessian import Pattern
from jfbayes.inference.sampling import hmc, surrogates
from jfbayes.inference.sampling.chain import Metric, Run, stream_of, unused_stream
from jfbayes.inference.sampling.jumps import Jumps

_FIRST_STAGE = 100
_WINDOWS = (150, 250, 100)
_WINDOWS_IF_ANCHORED = (150, 100)  # The noise then has its scales from the start.
_SHORTEST_WITH_WINDOWS = 300
_NEARLY_NORMAL = 0.12  # Mean squared difference between whitened gradient and position; 0 for a normal.
_ROUGHLY_NORMAL = 0.3
_NORMAL_AT_STARTS = 0.5  # The same, summed over the coordinates, which is what one step's rejections depend on.
_USUAL_ACCEPT, _CAREFUL_ACCEPT = 0.8, 0.9
STRICTER_ACCEPTS = (0.97, 0.995)
_TRIAL, _RETRIAL, _TRIAL_STEPS, _MOST_STEPS, _MOST_REFITS = 50, 60, 2, 5, 3
_SHORT_TRIAL = 32
_WORTH_A_CHAIN = 0.005  # A mode's share of the posterior.
_REJECTED_WITH_EFFECTS = 0.06  # Rejections gather in the tails of an sd, so few can be afforded.
_REJECTED_IF_CURVED, _REJECTED_UNGUIDED = 0.04, 0.08
_REJECTED, _REJECTED_WITH_SURROGATE, _LONGEST_STAY = 0.12, 0.16, 30


class Tuning(NamedTuple):
    """Where the chains stand between stages, and what they have learnt."""

    metric: Metric
    positions: np.ndarray
    streams: list[np.ndarray]
    step_size: float
    accept: float = _USUAL_ACCEPT
    stages: tuple[int, ...] = ()  # The length of each so far.
    warmed: int = 0
    jumps: Jumps | None = None

    def after(self, run: Run) -> "Tuning":
        return self._replace(
            positions=run.positions[:, -1],
            streams=[unused_stream(chain) for chain in run.chains],
            step_size=run.step_size,
            stages=(*self.stages, run.positions.shape[1]),
        )


Adapt = Callable[[Tuning, int], Run]  # Runs every chain for so many steps, adapting the step size.


def initial(
    objective: Objective, normal: NormalApproximation, pattern: Pattern | None, chains: int, seed: int
) -> Tuning:
    """Chains scattered about the mode, under the normal approximation's metric."""
    extra, generators = objective.target.latent_size, np.random.default_rng(seed).spawn(chains)
    centre = np.concatenate([normal.centre, normal.effects, np.zeros(extra)])
    metric = Metric(centre, normal.root, np.ones(len(centre) - len(normal.root)))
    if pattern is not None and len(normal.effects):
        of_effects = {"blocks": normal.blocks, "places": pattern.places, "slots": pattern.slots}
        metric = metric._replace(coupling=normal.coupling @ normal.root, **of_effects)
    limit = objective(centre)[0] + 20 + 3 * len(centre)
    positions = np.stack([_start(objective, metric, limit, rng) for rng in generators])
    return Tuning(metric, positions, list(map(stream_of, generators)), 1.4 * len(metric.centre) ** -0.25)


def with_jumps(tuning: Tuning, jumps: Jumps) -> Tuning:
    """The chains spread over the modes, so that R-hat sees it if the jumps between them fail."""
    positions, metric = tuning.positions.copy(), tuning.metric
    size = len(metric.root)
    for chain, y in enumerate(positions):
        mode = chain % max(1, int((jumps.shares > _WORTH_A_CHAIN).sum()))
        y[:size] = np.linalg.solve(metric.root, jumps.centres[mode] + jumps.roots[mode] @ y[:size] - jumps.centres[0])
    return tuning._replace(positions=positions, jumps=jumps)


def try_fixed_path(adapt: Adapt, tuning: Tuning, objective: Objective, shortcut: bool) -> Tuning:
    """Short stages along a fixed path, which is kept if the posterior is nearly normal, or gently curved.

    With the `shortcut`, one stage will do where a single step already serves without a surrogate.
    """
    if len(tuning.metric.slots):
        return _try_with_effects(adapt, tuning)
    blank = surrogates.blank(len(tuning.metric.centre))  # Every stage keeps its shape, and so the compiled code.
    if len(tuning.metric.scales):
        return _try_latent(adapt, tuning, blank)
    steps = 1 if _normal_at_starts(objective, tuning) else _TRIAL_STEPS + 1
    shortcut = shortcut and steps == 1 and bool(blank.size)
    path = tuning.metric._replace(leapfrog_steps=steps, surrogate=blank)
    trial, run = _first_trial(adapt, tuning._replace(metric=path), _SHORT_TRIAL if shortcut else _TRIAL)
    worth_short_steps = _nearly_normal(run, 2 * _ROUGHLY_NORMAL)  # Scattered starts exaggerate the departure.
    if _nearly_normal(run, _ROUGHLY_NORMAL) and not fixed_path_failed(run):
        metric, positions = _adapted(trial.metric, run)
        metric, seen = metric._replace(surrogate=blank), [_rewhitened(run, trial.metric, metric)]
        trial = trial._replace(metric=metric, positions=positions)
        if shortcut and _rejected(run) < _REJECTED_UNGUIDED:
            return trial._replace(metric=_with_surrogate(metric, seen))
        if blank.size:
            trial, kept = _try_surrogate(adapt, trial, seen)
            if kept:
                return trial
        trial, run = _stage(adapt, trial._replace(metric=metric._replace(leapfrog_steps=_TRIAL_STEPS)), _TRIAL)
        steps = max(1, _steps_needed(run, _TRIAL_STEPS))
        # One short stage can miss a curve that the stages before it saw.
        positions, gradients = np.concatenate([*seen, _rewhitened(run, metric, metric)], axis=1)
        straight = _nearly_normal(run) and _small(gradients - positions, _NEARLY_NORMAL)
        if straight and steps <= _MOST_STEPS and not fixed_path_failed(run):
            return trial._replace(metric=metric._replace(leapfrog_steps=steps))
    if worth_short_steps and (trial := try_short_steps(adapt, trial)).metric.leapfrog_steps:
        return trial
    return tuning._replace(streams=trial.streams, stages=trial.stages)


def try_short_steps(adapt: Adapt, tuning: Tuning) -> Tuning:
    """A fixed path with steps as short as those of NUTS, for a posterior that curves, as under `tau * z`.

    The result has no path if this fails.
    """
    path: dict[str, Any] = {"leapfrog_steps": _MOST_STEPS, "surrogate": surrogates.blank(len(tuning.metric.centre))}
    trial, run = _stage(adapt, tuning._replace(metric=tuning.metric._replace(**path)), 2 * _TRIAL)
    if not fixed_path_failed(run):
        metric, last = _adapted(trial.metric, run)
        positions, gradients = _rewhitened(run, trial.metric, metric)
        if _small(gradients - positions, _ROUGHLY_NORMAL):
            wider = _widened(trial._replace(metric=metric._replace(**path), positions=last), gradients - positions)
            trial, run = _stage(adapt, wider, _TRIAL)
            if _rejected(run) < _REJECTED_IF_CURVED and not fixed_path_failed(run):
                return trial
    return trial._replace(metric=trial.metric.without_path(), warmed=0)


def _widened(tuning: Tuning, departures: np.ndarray) -> Tuning:
    """A curved direction turns too slowly unless the metric is as wide as the draws.

    Where draws and gradients share a covariance, that is the identity plus half the covariance of their `departures`.
    """
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(departures.T)))
    change, positions = vectors * np.sqrt(1 + values / 2) @ vectors.T, tuning.positions.copy()
    positions[:, : len(change)] = positions[:, : len(change)] @ np.linalg.inv(change)
    return tuning._replace(metric=tuning.metric._replace(root=tuning.metric.root @ change), positions=positions)


def _normal_at_starts(objective: Objective, tuning: Tuning) -> bool:
    """Whether the gradients at the scattered starts are so near a normal's that a path needs no step on its way."""
    metric = tuning.metric
    gradients = np.stack([metric.whiten_gradient(objective(z)[1]) for z in metric.unwhiten(tuning.positions)])
    return bool(((gradients - tuning.positions) ** 2).sum(axis=1).max() < _NORMAL_AT_STARTS)


def _first_trial(adapt: Adapt, tuning: Tuning, length: int) -> tuple[Tuning, Run]:
    """A start can lie high on a steep side, where a path stays, or is thrown far and stays there.

    That says nothing of the posterior's bulk.
    """
    trial, run = _stage(adapt, tuning, length)
    at_start = (run.positions == run.positions[:, :1]).all(axis=-1)
    if not (at_start[:, _TRIAL // 4].any() or (at_start & run.statistics["diverging"]).any()):
        return trial, run
    return _stage(adapt, trial._replace(positions=trial.positions / (1 + at_start[:, -1:])), _RETRIAL)


def _try_surrogate(adapt: Adapt, trial: Tuning, seen: list[np.ndarray]) -> tuple[Tuning, bool]:
    """Stages that each refit the surrogate, until it serves, or until more gradients would not improve it.

    Their positions and gradients are added to `seen`.
    """
    metric, length = trial.metric, _TRIAL
    while True:
        # A cubic has size**3 / 6 coefficients, and a gradient tells `size` numbers. Three for each will do.
        determined = sum(points.shape[1] for points in seen) >= len(metric.root) ** 2 / 2
        trial, run = _stage(adapt, trial._replace(metric=_with_surrogate(metric, seen)), length)
        seen.append(_rewhitened(run, metric, metric))
        length = 2 * _TRIAL
        sound = _nearly_normal(run) and not fixed_path_failed(run)
        if sound and _rejected(run) < _REJECTED_WITH_SURROGATE:
            return trial._replace(metric=_with_surrogate(metric, seen)), True
        if determined or not sound or len(seen) > _MOST_REFITS:
            return trial, False


def _try_with_effects(adapt: Adapt, tuning: Tuning) -> Tuning:
    """Each of many effects adds a little to the gradient of their sd, so a path is judged by its rejections alone."""
    trial = tuning
    for _ in range(2):
        trial, run = _stage(adapt, trial._replace(metric=trial.metric._replace(leapfrog_steps=_MOST_STEPS)), _TRIAL)
        if fixed_path_failed(run):
            break
        metric, positions = _adapted(trial.metric, run)
        trial = trial._replace(metric=metric, positions=positions)
    else:
        if _rejected(run) < _REJECTED_WITH_EFFECTS:
            return trial._replace(metric=metric._replace(leapfrog_steps=_MOST_STEPS))
    return tuning._replace(streams=trial.streams, stages=trial.stages)


def _try_latent(adapt: Adapt, tuning: Tuning, blank: np.ndarray) -> Tuning:
    """Stages that adapt the metric, each with as many steps as the rejections in the last one call for."""
    trial, steps = tuning, hmc.MOST_STEPS
    for _ in range(3):
        path = trial.metric._replace(leapfrog_steps=steps, surrogate=blank)
        trial, run = _stage(adapt, trial._replace(metric=path), _TRIAL)
        if fixed_path_failed(run):
            break
        needed = _steps_needed(run, steps)
        metric, positions = _adapted(path, run)
        trial, steps = trial._replace(metric=metric, positions=positions), min(max(needed, 4), hmc.MOST_STEPS)
    else:
        if needed <= hmc.MOST_STEPS:
            positions, gradients = _rewhitened(run, path, metric)
            steps = max(steps, int(path.leapfrog_steps))  # Fewer than were tried can diverge in a long run.
            kept = trial._replace(metric=metric._replace(leapfrog_steps=steps, surrogate=blank))
            return _widened(kept, gradients - positions)
    return tuning._replace(streams=trial.streams, stages=trial.stages)


def _rejected(run: Run) -> float:
    return 1 - run.statistics["acceptance_rate"].mean()


def _steps_needed(run: Run, taken: int) -> int:
    """Rejections fall with the square of the steps' length."""
    return int(np.ceil(taken * np.sqrt(_rejected(run) / _REJECTED)))


def _rewhitened(run: Run, old: Metric, new: Metric) -> np.ndarray:
    """The parameters' positions and gradients in a run under the old metric, as the new one has them."""
    size = len(old.root)
    positions, gradients = (array.reshape(-1, len(old.centre)) for array in (run.positions, run.gradients))
    moved = np.linalg.solve(new.root, (old.unwhiten(positions) - new.centre)[:, :size].T).T
    return np.stack([moved, gradients[:, :size] @ np.linalg.solve(old.root, new.root)])


def _with_surrogate(metric: Metric, seen: list[np.ndarray]) -> Metric:
    return metric._replace(leapfrog_steps=1, surrogate=surrogates.fit(*np.concatenate(seen, axis=1)))


def fixed_path_failed(run: Run) -> bool:
    """Whether a chain diverged, or stuck, as it would in a tail that is not normal after all."""
    moves = [np.flatnonzero(np.r_[True, np.diff(chain) != 0, True]) for chain in run.statistics["lp"]]
    return bool(run.statistics["diverging"].any() or max(np.diff(times).max() for times in moves) > _LONGEST_STAY)


def mixed_slowly(run: Run, metric: Metric) -> bool:
    """Whether a fixed path, among many effects or often rejected, has left the parameters short of a clean verdict."""
    suspect = len(metric.scales) or _rejected(run) > _REJECTED_UNGUIDED
    if not suspect or run.positions[..., 0].size < 5 * diagnostics.ESS:
        return False
    found = diagnostics.convergence(metric.parameters(run.positions))
    least = min(found["ess_bulk"].min(), found["ess_tail"].min())
    return bool(least < diagnostics.ESS or found["r_hat"].max() > diagnostics.R_HAT)


def warm_up(adapt: Adapt, tuning: Tuning, steps: int | None, accept: float | None, anchored: bool) -> Tuning:
    """A first stage for the step size, and then windows that adapt the metric too. None leaves the choice here."""
    tuning = tuning._replace(accept=accept or _USUAL_ACCEPT)
    if steps is not None and steps < _SHORTEST_WITH_WINDOWS:
        return _stage(adapt, tuning, steps)[0] if steps else tuning
    tuning, run = _stage(adapt, tuning, _FIRST_STAGE)
    has_groups = len(tuning.metric.slots) > 0
    if steps is None and len(tuning.metric.scales) == len(tuning.metric.slots) and _nearly_normal(run):
        return tuning
    usual = _WINDOWS_IF_ANCHORED if anchored or has_groups else _WINDOWS
    for length in usual if steps is None else _windows(steps - _FIRST_STAGE):
        metric, positions = _adapted(tuning.metric, run, tuning.jumps)
        tuning = tuning._replace(metric=metric, positions=positions, accept=accept or _CAREFUL_ACCEPT)
        tuning, run = _stage(adapt, tuning, length)
    return tuning


def smaller_steps_may_mend(run: Run) -> bool:
    """Whether there are divergences, but not so many that the fault is the model's."""
    return bool(0 < run.statistics["diverging"].mean() < 0.1)


def tighten(adapt: Adapt, tuning: Tuning, accept: float) -> Tuning:
    """One more window, for smaller steps under the same metric."""
    return _stage(adapt, tuning._replace(step_size=tuning.step_size / 2, accept=accept), _WINDOWS[-1])[0]


def _stage(adapt: Adapt, tuning: Tuning, steps: int) -> tuple[Tuning, Run]:
    run = adapt(tuning, steps)
    return tuning.after(run)._replace(warmed=tuning.warmed + steps), run


def _windows(total: int) -> list[int]:
    lengths = [window * total // sum(_WINDOWS) for window in _WINDOWS[:-1]]
    return [*lengths, total - sum(lengths)]


def _start(objective: Objective, metric: Metric, limit: float, rng: np.random.Generator) -> np.ndarray:
    """Half as wide again as the normal approximation, so that R-hat has a chance to see a second mode."""
    y = rng.standard_normal(len(metric.centre))
    y[: len(metric.root)] *= 1.5
    for _ in range(20):
        if objective(metric.unwhiten(y))[0] < limit:
            break
        y = y / 2
    return y


def _settled(run: Run) -> tuple[np.ndarray, np.ndarray]:
    skip, size = run.positions.shape[1] // 4, run.positions.shape[2]
    return run.positions[:, skip:].reshape(-1, size), run.gradients[:, skip:].reshape(-1, size)


def _nearly_normal(run: Run, limit: float = _NEARLY_NORMAL) -> bool:
    positions, gradients = _settled(run)
    return _small(gradients - positions, limit)


def _small(departures: np.ndarray, limit: float) -> bool:
    mismatch = departures.var(axis=0)
    return bool(mismatch.mean() < limit and mismatch.max() < 4 * limit)


def _adapted(metric: Metric, run: Run, jumps: Jumps | None = None) -> tuple[Metric, np.ndarray]:
    """The metric under which draws and gradients have the same covariance, and the chains' places in it.

    For a normal posterior that is exact from very few draws. Both covariances are shrunk towards the identity.
    """
    positions, gradients = _settled(run)
    size, mean = len(metric.root), positions.mean(axis=0)
    # The gradients have a mean of 0 and nearly the same noise, which among many effects would add up.
    mean[size : size + len(metric.slots)] -= gradients[:, size : size + len(metric.slots)].mean(axis=0)
    if jumps is not None:  # A path stays within one mode, so the distance between modes is no part of the metric.
        positions = positions.copy()
        positions[:, :size] -= np.linalg.solve(metric.root, jumps.nearest(metric.unwhiten(positions)).T).T
    shrink = (5 + size) / (5 + size + 5 * len(positions))

    def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix)
        return vectors * np.maximum(values, 1e-12) ** exponent @ vectors.T

    change, inverse = np.eye(size), np.eye(size)
    if size < len(positions):
        spread, force = (
            (1 - shrink) * np.atleast_2d(np.cov(a[:, :size].T)) + shrink * np.eye(size) for a in (positions, gradients)
        )
        half = power(spread, 0.5)
        covariance = half @ power(half @ force @ half, -0.5) @ half
        change, inverse = power(covariance, 0.5), power(covariance, -0.5)
    scales = ((positions[:, size:].var(axis=0) + 0.01) / (gradients[:, size:].var(axis=0) + 0.01)) ** 0.25
    last = run.positions[:, -1] - mean
    moved = np.concatenate([last[:, :size] @ inverse.T, last[:, size:] / scales], axis=1)
    fields = {"centre": metric.unwhiten(mean), "root": metric.root @ change, "scales": metric.scales * scales}
    fields |= {"coupling": metric.coupling @ change} if len(metric.slots) else {}
    return metric.without_path()._replace(**fields), moved
