"""What a release promises, as plain data. `python -m tests.release.record COMMIT` writes it for a new release."""

import inspect
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import typer.main

import jfbayes as jf
from jfbayes.cli import app
from tests.support import ROOT, read_spec

HERE = Path(__file__).parent
SAVED = ROOT / "tests/fixtures"


def _signature(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _members(name, item):
    """An object's public members, with a signature for those that can be called."""
    found = {}
    for member in (m for m in dir(item) if not m.startswith("_")):
        value = inspect.getattr_static(item, member)
        called = inspect.isfunction(value) or isinstance(value, classmethod | staticmethod)
        found[f"{name}.{member}"] = _signature(getattr(item, member)) if called else None
    return found


def interface():
    found = {}
    for name in jf.__all__:
        item = getattr(jf, name)
        made_by_users = inspect.isclass(item) and not issubclass(item, Exception | jf.Posterior | jf.Estimate)
        found[name] = _signature(item) if inspect.isfunction(item) or made_by_users else None
        if inspect.isclass(item) and not issubclass(item, Exception):
            found |= _members(name, item)
    found |= {f"plot.{name}": _signature(getattr(jf.plot, name)) for name in jf.plot.__all__}
    fit, marker = (jf.load(SAVED / f"format_1/{name}-posterior.nc") for name in ("frailty", "marker"))
    results = {"events": fit.data, "markers": marker.data, "diagnosis": fit.diagnose()}
    results |= {"check": fit.check(replicates=10), "population": fit.model.population}
    for name, result in results.items():
        found |= _members(f"<{name}>", result)
    return found


def command_line():
    root = typer.main.get_command(app)
    return {
        name: [[p.opts if p.opts[0].startswith("-") else p.name, p.required] for p in command.params]
        for name, command in {"": root, **root.commands}.items()
    }


def _table(frame):
    """Its column names, and up to 12 rows spread over it."""
    frame = frame.reset_index()
    rows = np.unique(np.linspace(0, len(frame) - 1, 12).astype(int))
    return {"rows": len(frame)} | {str(name): frame[name].iloc[rows].tolist() for name in frame}


def _whole_table(frame):
    """Every row by its label, and the order of the columns, which users' programs may read by position."""
    rows = {str(label): row for label, row in frame.to_dict("index").items()}
    return {"index": list(frame.index.names), "columns": {str(i): name for i, name in enumerate(frame)}, "rows": rows}


def _contrasts(fit, horizon):
    treatment = next((name for name in ("x", "arm") if name in fit._study.terms.columns()), None)
    if treatment is None:
        raise jf.ModelError("This fit has no arms.")
    return fit.contrasts(treatment, horizon, draws=4)


def saved_fit(path):
    """What a saved fit answers, where the answer takes no random numbers."""
    fit, few = jf.load(path), {"draws": 4}
    times, ids = np.quantile(fit.data.exit, [0.2, 0.6]), fit.data.ids[:6]
    calls = {
        "summary": fit.summary,
        "data": fit.data.to_frame,
        "survival": lambda: fit.survival(times=times, **few),
        "overall survival": lambda: fit.survival(times=times, net=False, alive_at=times[0] / 2, **few),
        "hazard": lambda: fit.hazard(times=times, **few),
        "mean_events": lambda: fit.mean_events(times=times, **few),
        "restricted_mean": lambda: fit.restricted_mean(times=times, **few),
        "median_survival": lambda: fit.median_survival(**few),
        "trajectory": lambda: fit.trajectory(times=times, among="survivors", **few),
        "baselines": fit.baselines,
        "forecast": lambda: fit.forecast(horizon=[0.5, 1], landmark=times[0], **few),
        "frailties": lambda: fit.frailties(ids=ids, **few)[["id", "effect", "estimate"]],
        "cure_probabilities": lambda: fit.cure_probabilities(ids=ids, **few),
        "residuals": lambda: fit.residuals(**few),
    }
    if isinstance(fit, jf.Posterior):
        calls["log_prior"] = lambda: fit.idata["log_prior"].dataset.to_dataframe()
        if "log_likelihood" in fit.idata.children:  # A weighted posterior has none.
            calls["log_likelihood"] = lambda: fit.idata["log_likelihood"].dataset.to_dataframe()
        calls["sensitivity"] = fit.sensitivity
    found = {"labels": list(fit.summary().index), "priors": fit._study.prior_outline()}
    whole = {"effects": fit.effects, "contrasts": lambda: _contrasts(fit, times[1])}
    for name, call in (calls | whole).items():
        try:
            found[name] = (_whole_table if name in whole else _table)(call())
        except jf.ModelError:
            continue
    return found


def spec(path, parameters=None):
    """A spec's labels, and its subjects' log-likelihoods at these parameters, by default the posterior mode."""
    read = read_spec(path)
    data = read.data()
    if parameters is None:
        fit = read.model.optimize(data)
        parameters = fit.summary()["estimate"].to_dict()
        parameters |= {p.name: fit._draws.point[p.name].tolist() for p in fit._study.parameters if p.random}
    terms = read.model.log_likelihood(data, parameters)
    labels = list(read.model._bind(data).rows)
    return {"parameters": parameters, "labels": labels, "total": terms.sum(), "subjects": _table(terms)}


if __name__ == "__main__":
    warnings.simplefilter("ignore", jf.JfbayesWarning)
    folder = HERE / sys.argv[1]  # It must hold copies of the release's specs, in specs/.
    records = {
        "interface": interface(),
        "command_line": command_line(),
        "fits": {f"{p.parent.name}/{p.name}": saved_fit(p) for p in sorted(SAVED.glob("format_*/*.nc"))},
        "specs": {p.name: spec(p) for p in sorted(folder.glob("specs/*.toml"))},
    }
    for name, record in records.items():
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
        with (folder / f"{name}.json").open("x") as file:  # A release's record is never rewritten.
            file.write(f"{{\n{lines}\n}}\n")
