"""A study's power, from simulating it and fitting each replicate. `model.power` calls it."""

import hashlib
import json
import os
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfbayes import limits
from jfbayes._version import __version__
from jfbayes.analysis.comparison import borrowing
from jfbayes.analysis.draws import tails
from jfbayes.analysis.estimands import contrasts
from jfbayes.analysis.planning import trials
from jfbayes.analysis.planning.replicates import digest, replicate
from jfbayes.analysis.planning.trials import END, TrialDesign
from jfbayes.api.fits.fit import Fit
from jfbayes.errors import DataError, ModelError, quietly, require_choice, require_count, suggestion, warn
from jfbayes.forks import unforked
from jfbayes.inference.sampling.runner import require_executor
from jfbayes.interface.study import Study
from jfbayes.storage import codec
from jfbayes.tables.columns import find_column, fold
from jfbayes.tables.files import as_frame

_COLUMNS = ["size", "replicate", "test", "estimate", "lower", "upper", "events", "deaths", "error"]


class Truth(NamedTuple):
    """What the studies are simulated from."""

    model: Any
    parameters: dict[str, Any]
    options: dict[str, Any]  # For `simulate`.
    end: float = 0.0  # Of a pilot's time axis.


def _from_pilot(pilot: Fit, changes: Mapping[str, float], options: dict[str, Any]) -> Truth:
    draws = pilot._draws.filled()
    study = draws.study
    if "unit" in study.data.roles:
        warn("The pilot's subjects have units, but each planned subject has only one.")
    if study.observation.has_intervals and (study.data.last_alive is not None or "visits" not in options):
        warn("The pilot has times between visits, but planned deaths are exact, and so are onsets without visits=.")
    # A mean of equal numbers may differ from them in its last digit, which a fixed value must not.
    means = {name: np.where(np.ptp(a, axis=0) > 0, a.mean(axis=0), a[0]) for name, a in draws.stack.items()}
    values = {p.name: np.array((draws.point or means)[p.name], float) for p in study.parameters if not p.random}
    for label, value in changes.items():
        if label not in study.rows:
            raise ModelError(
                f"changes has {label!r}, which the pilot did not estimate. {suggestion(label, study.rows)}"
            )
        parameter, element = study.rows[label]
        values[parameter.name].flat[element] = value
    parameters = {name: value.tolist() for name, value in values.items()}
    if (graph := study.terms.graph) is not None:
        options = {"transitions": graph} | options
    return Truth(study.terms.pinned(), parameters, {"time_unit": study.data.time_unit} | options, study.data.exit.max())


def truth_of(model: Any, given: Any, changes: Mapping[str, float] | None, options: dict[str, Any]) -> Truth:
    if taken := sorted(options.keys() & {"stop", "unit", "unselected", "subjects"}):
        raise ModelError(
            f"power() does not take {taken[0]}=. It follows each of `sizes` subjects, in one unit, as planned."
        )
    if isinstance(given, Fit):
        return _from_pilot(given, changes or {}, options)
    if not hasattr(given, "keys"):
        raise ModelError("parameters must be a pilot fit, or a dict or Series of values as for simulate().")
    return Truth(model, dict(given) | dict(changes or {}), options)


def _with_first_states(frame: pd.DataFrame, pilot: Study) -> pd.DataFrame:
    """Planned subjects begin where the pilot's did, unless they have states of their own."""
    if (graph := pilot.terms.graph) is None or fold(graph.column) in map(fold, frame.columns):
        return frame
    first, *others = pilot.data.frame[graph.column].iloc[pilot.data.first_rows].unique()
    if others:
        raise ModelError(
            f"The pilot's subjects began in several states. Give initial=, or covariates a {graph.column!r}."
        )
    return frame.assign(**{graph.column: first})


def covariates_of(source: Any, given: Any, options: dict[str, Any]) -> pd.DataFrame | None:
    """The rows to draw subjects from: the user's, or else a pilot's."""
    if source is not None:
        if not len(frame := as_frame(source)):
            raise DataError("covariates has no rows. Give rows like the subjects that you expect.")
        if isinstance(given, Fit) and "initial" not in options:
            frame = _with_first_states(frame, given._draws.study)
        return frame.drop(columns="id", errors="ignore")
    if not isinstance(given, Fit):
        return None
    study = given._draws.filled().study
    frame = study.data.frame.iloc[study.data.first_rows]
    named = [value for key, value in options.items() if key in ("entry", "start", "weights") and isinstance(value, str)]
    needed = [
        *study.terms.columns(net=False, markers=True),
        *study.terms.dropout_columns(),
        *study.terms.optional_columns(),
        *named,
    ]
    return frame[list(dict.fromkeys(find_column(frame, name, "the planned subjects") for name in needed))]


@dataclass(frozen=True)
class PowerPlan:
    model: Any
    truth: Truth
    design: TrialDesign
    tests: list[str]
    horizon: float | None
    method: str
    level: float

    @property
    def trial(self) -> contrasts.Trial | None:
        design = self.design
        if design.treatment is None or design.allocation is None:
            return None
        return contrasts.Trial(design.treatment, next(iter(design.allocation)), self.horizon)

    def simulate(self, size: int, rng: np.random.Generator) -> Any:
        truth, frame = self.truth, self.design.subjects(size, rng)
        # One more subject, who is dropped again, keeps all of a pilot's knots inside the simulation's time axis.
        spare = frame.iloc[:1].assign(**{END: max(frame[END].max(), truth.end)})
        frame, seed = pd.concat([frame, spare], ignore_index=True), int(rng.integers(2**63))
        data = truth.model.simulate(frame, truth.parameters, stop=END, seed=seed, **truth.options)
        return data.subset(data.ids != str(size + 1))

    def _fit(self, data: Any, rng: np.random.Generator) -> Any:
        if self.method in ("map", "mle"):
            if not (fit := self.model.optimize(data, method=self.method)).converged:
                raise ArithmeticError("The fit did not converge.")
            return fit
        run = self.model.sample if self.method == "nuts" else self.model.approximate
        return run(data, seed=int(rng.integers(2**31)), progress=False)

    def _interval(self, fit: Any, test: str) -> Any:
        if contrasts.is_estimand(test) and self.trial is not None:
            return trials.contrast_interval(fit._draws, self.trial, test, self.level)
        summary = fit.summary(self.level)
        if self.method == "map" and (prior := borrowing.borrowed_priors(fit).get(test)) is not None:
            if not np.isfinite(summary.loc[test, "se"]):
                return [np.nan] * 3
            posterior = borrowing.posterior_of_estimate(prior, *summary.loc[test, ["estimate", "se"]])
            return [posterior.quantile(share) for share in (0.5, *tails(self.level))]  # It may have two modes.
        return summary.loc[test, [summary.columns[0], "lower", "upper"]]

    def run(self, size: int, rng: np.random.Generator) -> list[dict[str, Any]]:
        with quietly():
            fit = self._fit(data := self.simulate(size, rng), rng)
            counts = {"events": data.counts().get("recurrences", 0), "deaths": data.counts()["deaths"]}
            return [
                {"test": test}
                | dict(zip(("estimate", "lower", "upper"), self._interval(fit, test), strict=True))
                | counts
                for test in self.tests
            ]

    def folder(self, directory: str | os.PathLike, size: int) -> Path:
        """Its name stands for all that a replicate depends on, so a changed plan never reads another's results."""
        rows = self.design.covariates
        identity = [
            __version__,
            [codec.identity(model) for model in (self.model, self.truth.model)],
            self.truth[1:],
            repr(replace(self.design, covariates=None)),
            None if rows is None else digest(rows),
            [self.tests, self.horizon, self.method, self.level],
        ]
        text = json.dumps(identity, default=lambda value: np.asarray(value).tolist())
        return Path(directory) / f"{size}-{hashlib.sha256(text.encode()).hexdigest()[:16]}"


def _checked(plan: PowerPlan, size: int) -> PowerPlan:
    """One study is simulated here, so that a mistake is an error at once and not a failure in every replicate."""
    tails(plan.level)
    require_choice("method", plan.method, ("map", "mle", "laplace", "nuts"))
    study = plan.model._bind(plan.simulate(size, np.random.default_rng(0)))
    if plan.trial is not None and any(map(contrasts.is_estimand, plan.tests)):
        usual = study.origin + (plan.design.follow_up or plan.design.accrual / 2)
        plan = replace(plan, horizon=usual if plan.horizon is None else plan.horizon)
        contrasts.settled(study, plan.trial)  # type: ignore[arg-type]
    trials.require_testable(study, plan.tests, plan.trial)
    return plan


def power(
    plan: PowerPlan,
    sizes: Any,
    replicates: int,
    seed: int,
    executor: Executor | None,
    directory: str | os.PathLike | None,
) -> tuple[pd.DataFrame, pd.DataFrame, float | None]:
    """The table of powers, each replicate's results, and the estimands' horizon."""
    require_executor(executor)
    if not len(sizes := np.atleast_1d(sizes).tolist()) or not plan.tests:
        raise ModelError("Give at least one size and one test.")
    for size in sizes:
        require_count("Each of sizes", size, 4, limits.ROWS)
    plan, tables = _checked(plan, max(sizes)), []
    for size in sorted(set(sizes)):
        folder = None if directory is None else plan.folder(directory, size)
        task = partial(unforked, os.getpid(), plan.run, size)
        with quietly():
            found = replicate(task, replicates, seed=seed, executor=executor, directory=folder)
        tables.append(found.assign(size=size))
    results = pd.concat(tables, ignore_index=True).reindex(columns=_COLUMNS)
    table, errors = trials.power_table(results, plan.tests, replicates), results["error"].dropna()
    if len(errors) == len(results):
        raise ModelError(f"No simulated study could be analysed. {errors.iloc[0]}")
    if table["failed"].any():
        reason = errors.iloc[0] if len(errors) else "It had no interval."
        warn(
            f"Up to {table['failed'].max()} of {replicates} studies failed, and count as showing nothing. First: "
            f"{reason}"
        )
    return table, results, plan.horizon
