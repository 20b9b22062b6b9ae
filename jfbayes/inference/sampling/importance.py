"""What `approximate` computes: the Laplace approximation, corrected by Pareto-smoothed importance sampling."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from jfbayes import limits
from jfbayes.errors import ModelError
from jfbayes.inference import compiling
from jfbayes.inference.compiling import Objective
from jfbayes.inference.optimisation import modes
from jfbayes.inference.problem import Problem
from jfbayes.inference.progress import Progress
from jfbayes.inference.sampling import pareto, samples
from jfbayes.inference.sampling.samples import Sample


def approximate(problem: Problem, draws: int, seed: int, progress: Progress) -> Sample:
    if problem.layout.size - len(problem.layout.supports()) > limits.LINKED_EFFECTS * 2:
        raise ModelError("The groups have too many effects for importance sampling to correct. Use sample.")
    objective, rng = Objective(problem.target("marginal")), np.random.default_rng(seed)
    progress.begin("Compiling, and finding the mode")
    mode = modes.normal(objective, objective.target.layout, problem.data.n_subjects)
    normal = rng.standard_normal((draws, len(mode.centre)))
    z, potentials = mode.centre + normal @ mode.root.T, []
    progress.begin("Weighting draws", draws)
    with ThreadPoolExecutor(compiling.cores()) as pool:
        alone = problem.data.n_subjects > compiling.LARGE
        for potential in pool.map(objective.value if alone else lambda point: objective(point)[0], z):
            potentials.append(potential)
            progress.advance(1)
    log_weights, pareto_k = pareto.smoothed((normal**2).sum(axis=1) / 2 - np.array(potentials))
    weights = np.exp(log_weights)
    # Systematic resampling repeats as few draws as the weights allow.
    chosen = rng.permutation(np.searchsorted(np.cumsum(weights)[:-1], (rng.random() + np.arange(draws)) / draws))
    settings = {"algorithm": "laplace", "seed": seed, "pareto_k": pareto_k, "ess": float(1 / (weights**2).sum())}
    settings["missed_mode"] = mode.missed(objective.target.layout, z[chosen])
    settings |= {"elsewhere": mode.elsewhere, "funnel": int(mode.has_funnel)}
    statistics = {"lp": -np.array(potentials)[None, chosen]}
    return samples.from_coordinates(problem, objective, z[None, chosen], statistics, settings)
