"""The fit of each completed data set in a list, and their pooling.

A model calls it when its data are multiply imputed.
"""

import os
from concurrent.futures import Executor
from functools import partial
from typing import Any, Literal

from jfbayes.forks import unforked
from jfbayes.incomplete.pooled import OneSet, PooledStudy
from jfbayes.inference import pooling
from jfbayes.inference.optimisation import estimation
from jfbayes.inference.optimisation.estimation import Optimum
from jfbayes.inference.progress import Progress, if_slow
from jfbayes.inference.sampling import sampler
from jfbayes.inference.sampling.checkpoint import Checkpoint
from jfbayes.inference.sampling.samples import Sample
from jfbayes.interface.design import StudyDesign
from jfbayes.randomness import generator


def sample(
    study: PooledStudy,
    options: sampler.Options,
    draws: int,
    progress: Progress,
    executor: Executor | None,
    checkpoint: Checkpoint | None,
) -> Sample:
    """The first set takes the seed and the checkpoint as they are, and each other has its own from those."""
    seeds, found = generator(options.seed, "imputations").integers(2**31, size=len(study.completed)), []
    for number, problem in enumerate(study.problems()):
        set_options, kept = options, checkpoint
        if number:
            set_options = options._replace(seed=int(seeds[number]))
            kept = checkpoint and Checkpoint(checkpoint.folder / f"imputation-{number + 1}")
        progress.prefix = f"Data set {number + 1} of {len(seeds)}. "
        found.append(sampler.sample(problem, set_options, draws, progress, executor, kept))
    return pooling.mixed(found)


def extend(study: PooledStudy, earlier: Sample, draws: int, progress: Progress, executor: Executor | None) -> Sample:
    each = zip(study.problems(), pooling.by_data_set(earlier), strict=True)
    return pooling.mixed([sampler.extend(problem, run, draws, progress, executor) for problem, run in each])


def _estimate(model: Any, first: Any, design: StudyDesign, data: Any, method: Literal["map", "mle"]) -> Optimum:
    return estimation.estimate(OneSet(model._bind(first, design), data), method)


def estimate(study: PooledStudy, method: Literal["map", "mle"], executor: Executor | None) -> Optimum:
    if executor is None:
        optima = (estimation.estimate(problem, method) for problem in study.problems())
        return pooling.by_rubins_rules(study, list(if_slow(optima, "Fitting the data sets", len(study.completed))))
    task = partial(unforked, os.getpid(), _estimate, study.spec, study.complete.data, study.design)
    futures = [executor.submit(partial(task, data, method)) for data in study.completed]
    try:
        return pooling.by_rubins_rules(study, [future.result() for future in futures])
    finally:
        for future in futures:
            future.cancel()
