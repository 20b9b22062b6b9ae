"""R-hat, effective sample sizes and the integrals' error, and a fit's verdict on them (docs/diagnostics.md)."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jfbayes import limits
from jfbayes.data.records import evenly_spaced
from jfbayes.errors import counted, listing
from jfbayes.inference.compiling import Objective
from jfbayes.inference.problem import Problem
from jfbayes.likelihood.arrays import Values

MAX_DEPTH = 10  # The depth at which a NUTS tree stops.
R_HAT, ESS, E_BFMI, QUADRATURE, PARETO_K = 1.01, 400, 0.3, 1e-3, 0.7
_CHECKED_SUBJECTS = 2000
_METRICS = {
    "max_r_hat": ("Largest R-hat", "{:.3f}", f"at most {R_HAT}"),
    "min_ess_bulk": ("Smallest effective sample size in the bulk", "{:,.0f}", f"at least {ESS}"),
    "min_ess_tail": ("Smallest effective sample size in the tails", "{:,.0f}", f"at least {ESS}"),
    "ess": ("Effective sample size", "{:,.0f}", f"at least {ESS}"),
    "divergences": ("Divergent transitions", "{:,.0f}", "0"),
    "min_e_bfmi": ("Smallest E-BFMI", "{:.2f}", f"at least {E_BFMI}"),
    "pareto_k": ("Pareto k", "{:.2f}", f"at most {PARETO_K}"),
    "quadrature_error": ("Largest error in a subject's log-likelihood", "{:.2g}", f"at most {QUADRATURE}"),
}
_NO_CHAINS = (
    "The draws came without chains, so nothing shows that they follow the posterior: a variational guide's are often "
    "too narrow, however many there are. Give from_numpyro the MCMC object, or compare with model.sample(data)."
)
_NO_STATISTICS = (
    "The draws came without a record of divergences. R-hat and ESS are evidence only if the first axis holds separate "
    "Markov chains: a variational guide's draws always pass them."
)
FUNNEL = (
    "The posterior has a funnel: it narrows without end as a scale among the sites nears 0, and the fit may miss "
    "that part. Write the prior non-centred, as tau * z with z from Normal(0, 1), or use numpyro.handlers.reparam."
)
_MADE_ELSEWHERE = (
    "The draws were made outside jfbayes. If the NumPyro model had further priors or factors, the priors shown here, "
    "loo() and sensitivity() know nothing of them."
)


def metric_in_words(name: str, value: float) -> tuple[str, str, str]:
    """A diagnostic's name, its value, and what that should be."""
    words, form, wanted = _METRICS[name]
    return words, form.format(value), wanted


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """A verdict on a fit.

    Attributes:
        problems: Why the computation cannot be trusted, each with a remedy.
        cautions: What the data or the design cannot tell, however good the computation.
        metrics: The numbers behind the verdict.
        sampler: Which sampler ran, and why. It is empty for an estimate.
    """

    problems: tuple[str, ...]
    cautions: tuple[str, ...]
    metrics: dict[str, float]
    sampler: str = ""

    @property
    def ok(self) -> bool:
        """Whether there are no problems. There may still be cautions."""
        return not self.problems

    @property
    def headline(self) -> str:
        if self.ok:
            return "No computational problem found."
        return f"Do not trust this fit yet: {counted(len(self.problems), 'problem')}."

    @property
    def details(self) -> list[str]:
        figures = ["{}: {} (should be {})".format(*metric_in_words(*metric)) for metric in self.metrics.items()]
        problems = [f"Problem: {text}" for text in self.problems]
        return [*problems, *(f"Caution: {text}" for text in self.cautions), *figures, *filter(None, [self.sampler])]

    def __repr__(self) -> str:
        lines = [textwrap.fill(item, 110, initial_indent="  ", subsequent_indent="    ") for item in self.details]
        return "\n".join([self.headline, *lines])


def quadrature_error(problem: Problem, objective: Objective, points: np.ndarray, latent: bool = False) -> float:
    """The error of the compiled likelihood at these coordinates."""
    values = [objective.target.forward(z)[0] for z in points]
    return quadrature_error_at(problem, values, [] if latent else [objective.pointwise(z) for z in points], latent)


def checked_subjects(problem: Problem, values: Values, most: int, terms: np.ndarray | None = None) -> np.ndarray:
    """The subjects whose integrals are checked. Half are the least typical, for whom a rule errs most."""
    if (count := problem.data.n_subjects) <= most:
        return np.arange(count)
    with np.errstate(all="ignore"):
        terms = problem.likelihood.pointwise(values) if terms is None else terms
    return np.union1d(evenly_spaced(count, most // 2), np.argsort(terms[:count])[: most // 2])


def quadrature_error_at(
    problem: Problem, points: Sequence[Values], terms: Sequence[np.ndarray] = (), latent: bool = False
) -> float:
    """The largest error in a subject's log-likelihood, against a finer rule.

    `terms` has every subject's log-likelihood at each point, if they are known already.
    """
    count, worst = problem.data.n_subjects, 0.0
    chosen = checked_subjects(problem, points[0], _CHECKED_SUBJECTS, terms[0] if terms else None)
    data = problem.data if len(chosen) == count else problem.data.subset(chosen)
    coarse, fine = problem.coarse_and_fine(data, latent)
    with np.errstate(all="ignore"):
        for i, values in enumerate(points):
            usual = terms[i][chosen] if terms else coarse(values)[: len(chosen)]
            worst = np.maximum(worst, np.abs(usual - fine(values)[: len(chosen)]).max())
    return float(worst)


def quadrature_remedy(frail: bool, refinable: bool) -> str:
    """Of what this model has: a frailty, or a setting for the rule over its random effects."""
    remedies = ["Raise the model's refine=, and fit again."] if refinable else []
    if frail:
        remedies.append("If theta or gamma is extreme, give it a tighter prior, or try another frailty=.")
    return " ".join(remedies) or "Look for extreme estimates, and give those tighter priors."


def quadrature_problems(error: float, remedy: str) -> list[str]:
    if error <= QUADRATURE:
        return []
    return [
        f"A numerical integral is too coarse: a subject's log-likelihood is off by up to {error:.2g}. {remedy}".strip()
    ]


def convergence(draws: np.ndarray) -> dict[str, np.ndarray]:
    """Effective sample sizes and R-hat, for draws of shape (chains, draws, quantities)."""
    from arviz_stats.base import array_stats

    series, absent = np.moveaxis(draws, -1, 0), np.full(draws.shape[-1], np.nan)
    if draws.shape[1] < 4:
        return {"ess_bulk": absent, "ess_tail": absent, "r_hat": absent}
    halves = series if len(draws) > 1 else series[..., : draws.shape[1] // 2 * 2].reshape(len(series), 2, -1)
    return {
        "ess_bulk": array_stats.ess(series, method="bulk"),
        "ess_tail": array_stats.ess(series, method="tail", prob=(0.05, 0.95)),
        "r_hat": array_stats.rhat(halves) if halves.shape[-1] >= 4 else absent,
    }


def convergence_table(draws: np.ndarray, labels: Sequence[str], settings: dict[str, Any]) -> pd.DataFrame:
    """The summary's last columns. Only chains have an R-hat."""
    if settings["algorithm"] == "laplace":
        return pd.DataFrame({"ess_bulk": settings["ess"], "ess_tail": settings["ess"], "r_hat": np.nan}, labels)
    with np.errstate(all="ignore"):  # Chains of different completed data sets are not meant to agree.
        each = [convergence(chains) for chains in np.split(draws, settings.get("imputations", 1))]
    totals = {name: np.sum([run[name] for run in each], axis=0) for name in ("ess_bulk", "ess_tail")}
    table = pd.DataFrame(totals | {"r_hat": np.max([run["r_hat"] for run in each], axis=0)}, labels)
    return table if settings.get("chained", True) else table.assign(r_hat=np.nan)


def judge(
    table: pd.DataFrame,
    statistics: dict[str, np.ndarray],
    settings: dict[str, Any],
    cautions: tuple[str, ...],
    remedy: str = "",
) -> Diagnosis:
    """The verdict on posterior draws, however they were made. `remedy` is for a coarse integral."""
    if settings["algorithm"] == "laplace":
        metrics = {name: settings[name] for name in ("pareto_k", "ess")}
        problems = judge_weights(*metrics.values())
    elif settings.get("chained", True):
        problems, metrics = judge_chains(table, statistics)
    else:
        problems, metrics = [_NO_CHAINS], {}
    if share := settings.get("missed_mode"):
        problems.append(
            f"The posterior has two modes, of opposite sign in gamma or rho, and the draws keep to one. The lesser "
            f"holds roughly {share:.0%} of it. Give that parameter a prior with one sign, or fix it, and report each "
            "sign."
        )
    problems += _of_shape(settings, metrics.get("divergences", 0))
    if settings["algorithm"] == "numpyro" and "priors" not in settings:
        cautions += (_MADE_ELSEWHERE,) if problems or "diverging" in statistics else (_MADE_ELSEWHERE, _NO_STATISTICS)
    error = settings["quadrature_error"]
    problems += quadrature_problems(error, remedy)
    return Diagnosis(tuple(problems), cautions, metrics | {"quadrature_error": error}, _sampler(settings))


def other_modes_problem(share: float) -> str:
    return (
        "The priors or terms give the posterior more than one mode, and this fit describes only the largest. The "
        f"others hold roughly {share:.0%} of it. model.sample(data) gives each its share, if there are no weights."
    )


def _of_shape(settings: dict[str, Any], divergences: float) -> list[str]:
    """Smaller steps can end a funnel's divergences while its neck is still out of reach, so those count too."""
    problems = [other_modes_problem(share)] if (share := settings.get("elsewhere")) else []
    if settings.get("modes", 1) > limits.MODES:
        problems.append(
            f"The posterior has over {limits.MODES} modes, and the search for more was stopped. Give fewer "
            "parameters a prior with several modes, or remove a symmetry between the sites."
        )
    diverged = divergences or settings.get("discarded_divergences") or settings["algorithm"] == "laplace"
    return problems + ([FUNNEL] if settings.get("funnel") and diverged else [])


def _sampler(settings: dict[str, Any]) -> str:
    if settings["algorithm"] != "nuts":
        return ""
    if settings.get("fixed_steps"):
        return "Sampled along a fixed path (Hamiltonian Monte Carlo), since the posterior is nearly normal."
    if (modes := settings.get("modes", 1)) > 1:
        return f"Sampled by NUTS, with jumps between the {modes} modes that were found."
    reason = ", since the posterior is too far from normal for a fixed path" if settings.get("fell_back") else ""
    return f"Sampled by NUTS{reason}."


def _least_bfmi(energy: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        return float(((np.diff(energy) ** 2).sum(axis=1) / ((energy.T - energy.mean(axis=1)) ** 2).sum(axis=0)).min())


def judge_chains(table: pd.DataFrame, statistics: dict[str, np.ndarray]) -> tuple[list[str], dict[str, float]]:
    """A statistic that the sampler did not record is neither judged nor reported."""
    divergences = int(np.sum(statistics.get("diverging", 0)))
    bfmi = _least_bfmi(statistics["energy"]) if "energy" in statistics else np.nan
    ess = table[["ess_bulk", "ess_tail"]].min(axis=1, skipna=False)
    deepest = np.mean(statistics.get("tree_depth", 0) >= MAX_DEPTH)
    unmixed, few = table.index[~(table["r_hat"] <= R_HAT)], table.index[~(ess >= ESS)]
    checks = [
        (
            divergences,
            f"{counted(divergences, 'draw')} diverged, so part of the posterior may be missing. Raise target_accept "
            "towards 1; if that fails, tighten the priors of weakly identified parameters (often gamma), or fix them.",
        ),
        (
            len(unmixed),
            f"The chains disagree (R-hat above {R_HAT}) on {listing(unmixed)}. Raise draws and warmup; if that "
            "fails, the posterior has several modes or a ridge, which fit.idata's trace plots will show.",
        ),
        (len(few), f"There are under {ESS} effective draws of {listing(few)}. Raise draws."),
        (
            "energy" in statistics and not bfmi >= E_BFMI,
            f"E-BFMI is {bfmi:.2f}: the sampler moves slowly through heavy tails. Use lighter-tailed priors.",
        ),
        (deepest > 0.05, f"{deepest:.0%} of draws hit the longest trajectory. Raise warmup, or simplify the model."),
    ]
    metrics = {
        "max_r_hat": float(table["r_hat"].max(skipna=False)),
        "min_ess_bulk": float(table["ess_bulk"].min(skipna=False)),
        "min_ess_tail": float(table["ess_tail"].min(skipna=False)),
    }
    metrics |= {"divergences": divergences} if "diverging" in statistics else {}
    metrics |= {"min_e_bfmi": bfmi} if "energy" in statistics else {}
    return [text for failed, text in checks if failed], metrics


def judge_weights(pareto_k: float, ess: float) -> list[str]:
    if not pareto_k <= PARETO_K:
        return [
            f"Pareto k is {pareto_k:.2f}, above {PARETO_K}: the posterior is too far from normal for importance "
            "sampling to correct. NUTS is needed: use model.sample(data)."
        ]
    return [] if ess >= ESS else [f"There are only {ess:.0f} effective draws. Raise draws, or use model.sample(data)."]
