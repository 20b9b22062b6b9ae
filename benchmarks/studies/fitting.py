"""One replicate's maximum likelihood fits, as rows."""

import warnings
from contextlib import contextmanager

import jfbayes as jf


@contextmanager
def quietly():
    """A study records what went wrong with each fit, and does not print it thousands of times."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jf.JfbayesWarning)
        yield


def estimates(models, data, truth):
    """A row for each model and each parameter in `truth`. A failed fit keeps its rows, so that it is counted."""
    rows = []
    for method, model in models.items():
        try:
            with quietly():
                fit = model.optimize(data, method="mle")
            status = "converged" if fit.converged else "not converged"
            found = fit.summary()[["estimate", "se", "lower", "upper"]].to_dict("index")
        except (jf.DataError, jf.ModelError) as error:
            status, found = f"refused: {error}", {name: {} for name in truth}
        shared = {"method": method, "status": status, "subjects": data.n_subjects}
        rows += [shared | {"parameter": name, "truth": value} | found[name] for name, value in truth.items()]
    return rows


def posterior_rows(fit, truth):
    """A row for each parameter in `truth`. A fit with a problem stays in, since leaving it out would flatter."""
    found = fit.summary().rename(columns={"mean": "estimate", "sd": "se"})[["estimate", "se", "lower", "upper"]]
    shared = {"method": "posterior", "status": "converged", "subjects": fit.n_subjects}
    return [shared | {"parameter": name, "truth": value} | dict(found.loc[name]) for name, value in truth.items()]
