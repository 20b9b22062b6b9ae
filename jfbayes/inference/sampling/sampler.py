"""What `sample` and `extend` compute: the mode, the warm-up and the draws. See "The sampler" in docs/sampling.md."""

from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jfbayes.errors import ModelError, counted
from jfbayes.inference.compiling import Objective, compiled
from jfbayes.inference.horseshoe import UnderHorseshoe
from jfbayes.inference.optimisation import grouped, modes, other_modes, variational
from jfbayes.inference.optimisation.modes import NormalApproximation
from jfbayes.inference.optimisation.optimizer import SMALL
from jfbayes.inference.optimisation.sparse_hessian import Pattern
from jfbayes.inference.problem import Problem
from jfbayes.inference.progress import Progress
from jfbayes.inference.sampling import hmc, nuts, samples, warmup
from jfbayes.inference.sampling.chain import METRIC_KEYS, Chain, Metric, Run, begin, same_coordinates
from jfbayes.inference.sampling.checkpoint import Checkpoint
from jfbayes.inference.sampling.jumps import Jumps
from jfbayes.inference.sampling.runner import Runner
from jfbayes.inference.sampling.samples import Sample
from jfbayes.inference.sampling.warmup import Tuning
from jfbayes.inference.target import Purpose
from jfbayes.threads import one_blas_thread

_SHORT_WARM_UP = 20_000  # Subjects from which a stage is dear, and a posterior is likely to be all but normal.


class Options(NamedTuple):
    """The arguments of `model.sample` that decide every step of the chains."""

    frailties: Purpose
    chains: int
    warmup: int | None
    target_accept: float | None
    seed: int
    sampler: str

    @property
    def automatic(self) -> bool:
        return self.warmup is None and self.target_accept is None

    @property
    def may_fix_path(self) -> bool:
        return self.sampler == "auto" and self.automatic


def sample(
    problem: Problem,
    options: Options,
    draws: int,
    progress: Progress,
    executor: Executor | None = None,
    checkpoint: Checkpoint | None = None,
) -> Sample:
    # A fixed path could stay within a mixture's narrow component, and never see that it has a wide one.
    may_fix_path = options.may_fix_path and not other_modes.has_mixture(problem.layout)
    may_fix_path &= not any(isinstance(part, UnderHorseshoe) for part in problem.layout.parts)
    pattern, latent = grouped.pattern_of(problem), options.frailties == "latent"
    is_older = checkpoint is not None and checkpoint.is_older
    began_with_nuts = latent and is_older
    as_path = may_fix_path and pattern is None and not began_with_nuts
    objective, marginal = _objectives(problem, options.frailties, as_path)
    progress.begin("Compiling, and finding the mode")
    anchors = latent and (checkpoint is None or checkpoint.anchors)
    # Any anchor compiles the same code.
    objective = _anchored(problem, objective, np.zeros(marginal.target.layout.size if anchors else 0), as_path)
    suits_path = not latent or (objective.target.anchored and pattern is None and not began_with_nuts)
    may_fix_path &= suits_path
    # The marginal form of such a model takes far longer to compile and to evaluate than the latent one.
    by_bound = latent and may_fix_path and not other_modes.may_have_several(problem.layout)
    jobs = [objective.compile] if by_bound or not latent else [marginal.compile, objective.compile]
    if executor is None and not may_fix_path and pattern is None:
        jobs.insert(1, partial(nuts.precompile, objective))
    objective.trace()
    beside_ours = one_blas_thread if problem.layout.size <= SMALL else nullcontext
    with compiled(*jobs) as compiler, beside_ours():
        if latent:
            compiler.submit(samples.precompile_latent, objective)
        if executor is None and isinstance(objective, hmc.PathObjective):
            compiler.submit(objective.precompile_draws)  # On the core that the search for the mode leaves idle.
        normal = _mode(problem, objective if by_bound else marginal, pattern, options, checkpoint)
    anchor = np.append(normal.centre, normal.effects) if anchors else np.zeros(0)
    objective = _anchored(problem, objective, anchor, as_path)
    jumps = Jumps(normal.centres, normal.roots, normal.shares) if len(normal.shares) else None
    stage = partial(_stage, Runner(objective, executor, progress, jumps), checkpoint)
    adapt, draw = partial(stage, adapting=True), partial(stage, steps=draws, adapting=False)
    with beside_ours():
        tuning = warmup.initial(objective, normal, pattern, options.chains, options.seed)
        tuning, run = warmup.with_jumps(tuning, jumps) if jumps else tuning, None
        if may_fix_path and not (jumps or normal.has_funnel):
            shortcut = problem.data.n_subjects > _SHORT_WARM_UP and not is_older
            tuning, run = _along_a_path(adapt, draw, warmup.try_fixed_path(adapt, tuning, objective, shortcut))
        if run is None:
            tuning = warmup.warm_up(adapt, tuning, options.warmup, options.target_accept, objective.target.anchored)
            run = draw(tuning)
        tuning, run, discarded = _mended(adapt, draw, tuning, run) if options.automatic else (tuning, run, 0)
    parameters = tuning.metric.parameters(run.positions)
    settings = {
        "algorithm": "nuts",
        "seed": options.seed,
        "warmup": tuning.warmed,
        "target_accept": tuning.accept,
        "discarded_divergences": discarded,
        "fixed_steps": int(tuning.metric.leapfrog_steps),
        "missed_mode": normal.missed(objective.target.layout, parameters),
        "guided": int(tuning.metric.surrogate.any()),
        "fell_back": int(options.may_fix_path and suits_path and not tuning.metric.leapfrog_steps),
        "modes": max(1, len(normal.shares)),
        "funnel": int(normal.has_funnel),
        "elsewhere": 0.0 if problem.weights is None else normal.elsewhere,  # The sandwich knows only one mode.
    }
    sampled = _finish(problem, objective, marginal, tuning.metric, anchor, run, settings)
    return sampled._replace(state=(sampled.state or {}) | jumps.to_state()) if jumps else sampled


def _along_a_path(adapt: warmup.Adapt, draw: Callable[[Tuning], Run], tuning: Tuning) -> tuple[Tuning, Run | None]:
    """The draws along the tuning's fixed path, unless it has none, or they fail."""
    run = draw(tuning) if tuning.metric.leapfrog_steps else None
    if run and tuning.metric.surrogate.any() and warmup.fixed_path_failed(run):  # It may be at fault in a far tail.
        tuning = warmup.try_short_steps(adapt, tuning.after(run))
        run = draw(tuning) if tuning.metric.leapfrog_steps else None
    if run and (warmup.fixed_path_failed(run) or warmup.mixed_slowly(run, tuning.metric)):
        return tuning.after(run)._replace(metric=tuning.metric.without_path(), warmed=0), None
    return tuning, run


def _mended(adapt: warmup.Adapt, draw: Callable[[Tuning], Run], tuning: Tuning, run: Run) -> tuple[Tuning, Run, int]:
    """Draws made again with smaller steps while a few diverge, and the number of divergences that were discarded."""
    discarded = 0
    for stricter in warmup.STRICTER_ACCEPTS:
        if warmup.smaller_steps_may_mend(run):
            discarded += int(run.statistics["diverging"].sum())
            tuning = warmup.tighten(adapt, tuning.after(run), stricter)
            run = draw(tuning)
    return tuning, run, discarded


def extend(problem: Problem, earlier: Sample, draws: int, progress: Progress, executor: Executor | None) -> Sample:
    """The same chains, with the draws that a longer run would have made next."""
    if earlier.settings["algorithm"] != "nuts":
        raise ModelError("Only a fit from model.sample can be extended. Make this one again with more draws.")
    if (state := earlier.state) is None:
        raise ModelError(
            "This fit was saved in format 1, which does not keep the sampler's state, so it cannot be extended. "
            "Use fit.model.sample(fit.data, draws=...)."
        )
    metric = Metric(*(state[name] for name in METRIC_KEYS if name in state))
    form: Purpose = "marginal" if earlier.latent is None else "latent"
    objective, marginal = _objectives(problem, form, as_path := bool(metric.leapfrog_steps) and not len(metric.slots))
    chains = [Chain._make(map(np.array, row)) for row in zip(*(state[name] for name in Chain._fields), strict=True)]
    progress.begin("Compiling")
    objective = _anchored(problem, objective, anchor := state.get("anchor", np.zeros(0)), as_path)
    if not same_coordinates(objective, metric, chains):
        raise ModelError(
            "This version of jfbayes samples the model in other coordinates than the one that made the fit, so its "
            "chains cannot go on. Use fit.model.sample(fit.data, draws=...)."
        )
    run = Runner(objective, executor, progress, Jumps.from_state(state)).run(metric, None, chains, draws)
    return _finish(problem, objective, marginal, metric, anchor, run, earlier.settings, earlier)


def _objectives(problem: Problem, form: Purpose, fixed_path: bool) -> tuple[Objective, Objective]:
    """What is sampled, and the marginal form, which gives the mode and the quadrature's error."""
    target = problem.target(form)
    objective = hmc.path_objective(target) if fixed_path and form == "marginal" else Objective(target)
    return objective, objective if form == "marginal" else Objective(problem.target("marginal"))


def _anchored(problem: Problem, objective: Objective, anchor: np.ndarray, fixed_path: bool) -> Objective:
    """The objective with its latent noise placed for these coordinates, if there are any."""
    likelihood = problem.anchored(objective.target.forward(anchor)[0]) if anchor.size else None
    if likelihood is None:
        return objective
    return (hmc.path_objective if fixed_path else Objective)(
        replace(objective.target, likelihood=likelihood, anchored=True)
    )


def _mode(
    problem: Problem, objective: Objective, pattern: Pattern | None, options: Options, checkpoint: Checkpoint | None
) -> NormalApproximation:
    layout, subjects = objective.target.layout, problem.data.n_subjects
    find = partial(modes.normal, objective, layout, subjects, rough=True)
    if objective.target.anchored:
        placed_for = partial(_anchored, problem, objective, fixed_path=True)
        find = partial(variational.normal, placed_for, layout.size, subjects)
    elif pattern is not None:
        find = partial(grouped.normal, objective, layout, pattern, subjects)
    if checkpoint is None:
        return find()
    checkpoint.claim(problem, objective, options._asdict())
    return checkpoint.mode(find)


def _stage(runner: Runner, checkpoint: Checkpoint | None, tuning: Tuning, steps: int, adapting: bool) -> Run:
    starts = [
        begin(runner.objective, tuning.metric, position, tuning.step_size, stream)
        for position, stream in zip(tuning.positions, tuning.streams, strict=True)
    ]
    run = partial(runner.run, tuning.metric, tuning.accept if adapting else None, starts, steps)
    if checkpoint is None:
        return run()
    journal = checkpoint.journal(tuning.stages)
    try:
        with journal:
            return run(journal)
    except KeyboardInterrupt as interrupt:
        kept = 0 if adapting else min(journal.kept.values(), default=0)
        so_far = f" Each chain has at least {counted(kept, 'draw')}: ask for draws={kept} to see them." if kept else ""
        interrupt.add_note(f"The run is kept in {str(checkpoint.folder)!r}, and the same call resumes it.{so_far}")
        raise


def _finish(
    problem: Problem,
    objective: Objective,
    marginal: Objective,
    metric: Metric,
    anchor: np.ndarray,
    run: Run,
    settings: dict[str, Any],
    earlier: Sample | None = None,
) -> Sample:
    """The run's draws, after any earlier ones of the same chains."""
    z, statistics = metric.parameters(run.positions), run.statistics
    if len(metric.slots):  # The effects of groups are parameters too.
        z = metric.unwhiten(run.positions)[..., : objective.target.layout.size].copy()
    latent = samples.latent_values(problem, objective, metric, run.positions)
    if earlier is not None and earlier.state is not None:
        z = np.hstack([earlier.state["coordinates"], z])
        before = earlier.statistics
        statistics = {name: np.hstack([before[name], new]) for name, new in statistics.items() if name in before}
        latent = None if latent is None or earlier.latent is None else np.hstack([earlier.latent, latent])
    ends = {name: np.stack(arrays) for name, arrays in zip(Chain._fields, zip(*run.chains, strict=True), strict=True)}
    state = dict(earlier.state or {}) if earlier else {}
    state |= dict(zip(METRIC_KEYS, map(np.asarray, metric), strict=True)) | ends | {"coordinates": z}
    state |= {"anchor": anchor} if objective.target.anchored else {}
    return samples.from_coordinates(problem, marginal, z, statistics, settings, latent, state)
