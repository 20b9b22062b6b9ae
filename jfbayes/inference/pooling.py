"""A fit's way to pool completed data sets: draws are mixed, and estimates follow Rubin's rules."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jfbayes.errors import listing
from jfbayes.inference.optimisation.estimation import DRAWS, Optimum
from jfbayes.inference.problem import Problem
from jfbayes.inference.sampling.samples import Sample

_NOISY = 0.02  # Missing information over the number of sets: the share of a variance that is the imputations' chance.


def _joined(parts: Sequence[Any]) -> Any:
    if parts[0] is None or isinstance(parts[0], np.ndarray):
        return None if parts[0] is None else np.concatenate(parts)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def mixed(samples: Sequence[Sample]) -> Sample:
    """One sample, in which each set's chains follow those of the one before."""
    each = {name: [run.settings[name] for run in samples] for name in samples[0].settings}
    worst = ("quadrature_error", "missed_mode", "warmup", "target_accept", "fell_back", "modes", "funnel", "elsewhere")
    settings = samples[0].settings | {name: max(each[name]) for name in worst if name in each}
    settings |= {"discarded_divergences": sum(each["discarded_divergences"])}
    settings |= {"imputations": len(samples), "fixed_steps": min(each["fixed_steps"])}
    settings |= {"fixed_paths": sum(bool(run.state and run.state["leaps"]) for run in samples)}
    state = {
        f"{number}_{name}": array for number, run in enumerate(samples) for name, array in (run.state or {}).items()
    }
    values, statistics, latent, unadjusted = (
        _joined([getattr(run, field) for run in samples]) for field in ("values", "statistics", "latent", "unadjusted")
    )
    return Sample(values, statistics, settings, latent, state, unadjusted)


def by_data_set(sample: Sample) -> list[Sample]:
    """The samples that `mixed` was given, as far as going on with the chains needs."""
    count = sample.settings["imputations"]
    size, state = len(sample.statistics["lp"]) // count, sample.state or {}

    def one(number: int) -> Sample:
        chains = slice(number * size, (number + 1) * size)
        chain_state = {name.partition("_")[2]: array for name, array in state.items() if name.startswith(f"{number}_")}
        values, statistics = ({name: array[chains] for name, array in side.items()} for side in sample[:2])
        settings = sample.settings | ({"discarded_divergences": 0} if number else {})  # The total is counted once.
        latent = None if sample.latent is None else sample.latent[chains]
        return Sample(values, statistics, settings, latent, chain_state)

    return [one(number) for number in range(count)]


def variances(estimates: np.ndarray, within: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The total, and the share of it that lies between the sets. Both arguments lead with the sets."""
    between = (1 + 1 / len(estimates)) * estimates.var(axis=0, ddof=1)
    total = within.mean(axis=0) + between
    with np.errstate(all="ignore"):
        return total, between / total


def degrees_of_freedom(share: np.ndarray, count: int) -> np.ndarray:
    return (count - 1) / np.maximum(share, 1e-6) ** 2


def missing_information(share: np.ndarray, count: int) -> np.ndarray:
    return share + (1 - share) * 2 / (degrees_of_freedom(share, count) + 3)


def cautions(problem: Problem, share: np.ndarray, count: int) -> tuple[str, ...]:
    main = np.array([not parameter.nuisance for parameter, _ in problem.rows.values()])
    lost = np.nan_to_num(missing_information(share, count)) * main
    if lost.max() <= _NOISY * count:
        return ()
    return (
        f"With {lost.max():.0%} of the information on {list(problem.rows)[lost.argmax()]!r} missing, {count} completed "
        f"data sets leave the results to chance, and the curves' intervals too narrow. Use {lost.max() * 100:.0f}.",
    )


def by_rubins_rules(problem: Problem, optima: Sequence[Optimum]) -> Optimum:
    def mean(parts: Sequence[Any]) -> Any:
        """Equal numbers stay as they are, as a fixed value must."""
        return np.where(np.ptp(parts, axis=0) > 0, np.mean(parts, axis=0), parts[0])

    first, each = optima[0], -(-DRAWS // len(optima))
    estimates = np.array([problem.table(fit.values) for fit in optima])
    total, share = variances(estimates, np.array([fit.standard_errors**2 for fit in optima]))
    texts: dict[str, list[int]] = {}
    for number, fit in enumerate(optima, 1):
        for text in fit.problems:
            texts.setdefault(text, []).append(number)
    # Each set has its own stretch of the draws, since all were made from the same random numbers.
    stretches = (np.arange(each * len(optima)) % DRAWS).reshape(len(optima), each)
    return Optimum(
        first.method,
        {name: mean([fit.values[name] for fit in optima]) for name in first.values},
        np.sqrt(total),
        _joined([{n: a[rows] for n, a in fit.draws.items()} for fit, rows in zip(optima, stretches, strict=True)]),
        float(np.mean([fit.log_likelihood for fit in optima])),
        all(fit.converged for fit in optima),
        tuple(f"In completed data set {listing(numbers)}: {text}" for text, numbers in texts.items()),
        max(fit.quadrature_error for fit in optima),
        first.penalty and float(mean([fit.penalty for fit in optima])),
        share,
    )
