"""The papers' NumPyro programs in models/, with their latent effects integrated out here, against the package."""

import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from scipy.special import logsumexp

import jfbayes as jf
from tests.support import ROOT, events, weibull

DATA = ROOT / "models/data"
BOTH = {"recurrent": weibull("x + z"), "terminal": weibull("x + z"), "origin": 0.0}
SITES = {"beta": [0.4, 0.2], "alpha": [0.6, -0.3], "level": [-0.8, -2.4], "k": [1.1, 1.3], "theta": 0.6}
OURS = {"recurrent": SITES["beta"], "terminal": SITES["alpha"], "theta": 0.6, "recurrent_log_rate": -0.8}
OURS |= {"terminal_log_rate": -2.4, "recurrent_shape": 1.1, "terminal_shape": 1.3}


def by_subject(name, sites, latent):
    """The program's joint log density of each subject's record and latent effect, as a function of the effects."""
    program = runpy.run_path(str(ROOT / "models" / f"{name}.py"))
    data, sites = program["read"](), {key: np.array(value) for key, value in sites.items()}

    def density(effects):
        trace = handlers.trace(handlers.substitute(program["model"], sites | {latent: effects})).get_trace(**data)
        total = jnp.zeros(len(effects))
        for site in (site for site in trace.values() if site["type"] == "sample" and site["cond_indep_stack"]):
            terms = site["fn"].log_prob(site["value"])
            total = total.at[data["subject"]].add(terms) if site["name"] == "y" else total + terms
        return total

    return density


@pytest.mark.parametrize(
    ("name", "file", "latent", "sites", "model", "ours"),
    [
        (
            "balan_ascertainment",
            "ascertained",
            "z",
            {"beta": [0.4, 0.2], "log_lambda_0": [-0.5, -0.2, 0.1, -0.3], "theta": 0.6},
            {
                "recurrent": jf.Hazard("x + z", jf.Piecewise([1, 2, 3])),
                "ascertainment": jf.AtLeastOneEvent("window_start", "window_stop"),
            },
            {"recurrent": [0.4, 0.2], "recurrent_log_rate": [-0.5, -0.2, 0.1, -0.3], "theta": 0.6},
        ),
        ("boehnstedt_delayed_entry", "delayed-entry", "u", SITES | {"gamma": 0.7}, BOTH, OURS | {"gamma": 0.7}),
        (
            "cure_fraction",
            "cure",
            "omega",
            SITES | {"cure": [-0.5, 0.4]},
            BOTH | {"cure": "x", "fixed": {"gamma": 1}},
            OURS | {"cure": [-0.5, 0.4]},
        ),
        (
            "belot_excess_hazard",
            "excess",
            "standard_w",
            SITES | {"gamma": 0.7},
            BOTH | {"frailty": "lognormal", "population": "population_rate"},
            OURS | {"gamma": 0.7},
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_frailty_program_has_our_likelihood(name, file, latent, sites, model, ours):
    expected = jf.FrailtyModel(**model).log_likelihood(events(DATA / f"{file}.csv"), ours)
    density, positive, step = by_subject(name, sites, latent), latent != "standard_w", 0.05
    grid = np.arange(-20 if positive else -8, 8, step)[:, None] + np.zeros(len(expected))
    terms = jax.jit(jax.vmap(density))(np.exp(grid) if positive else grid) + grid * positive
    np.testing.assert_allclose(logsumexp(terms, axis=0) + np.log(step), expected, atol=1e-5)


def test_the_marker_program_has_our_likelihood():
    columns = {"id": "id", "time": "age", "entry": "entry", "stop": "stop", "terminal": "death"}
    ours = {"marker": [105, -1.5, 4, 0.1], "survival": [3.6, 0.15], "sigma_marker": 6, "sigma_survival": 0.4}
    ours |= {"sigma_random": [18, 1.1], "rho": [0.2, 0.5], "correlation": [-0.4]}
    data = jf.read_markers(DATA / "lung-function.csv", **columns)
    expected = jf.MarkerModel("fev1 ~ age * w", "1 + age", "w").log_likelihood(data, ours)
    root = np.linalg.cholesky([[1, -0.4, 0.2], [-0.4, 1, 0.5], [0.2, 0.5, 1]])
    sites = {
        "alpha": [[105, -1.5, 3.6], [4, 0.1, 0.15]],
        "sd": [18, 1.1, 0.4],
        "correlation_root": root,
        "sigma_e": 6.0,
    }
    density = by_subject("piccorelli_marker", sites, "b")

    # Gauss-Hermite quadrature about each subject's mode.
    slope = jax.grad(lambda b: density(b).sum())
    b = np.tile([105.0, -1.5], (len(expected), 1))
    newton = jax.jit(lambda b: (slope(b), jax.jacfwd(lambda move: slope(b + move))(np.zeros(2))))
    for _ in range(6):
        gradient, hessian = map(np.asarray, newton(b))
        b = b - np.linalg.solve(hessian, gradient[..., None])[..., 0]
    roots, (x, weights) = np.linalg.cholesky(np.linalg.inv(-hessian)), np.polynomial.hermite_e.hermegauss(15)
    points, log_weights = np.stack(np.meshgrid(x, x), -1).reshape(-1, 2), np.log(np.outer(weights, weights)).ravel()
    terms = jax.jit(jax.vmap(density))(b + np.einsum("sij,pj->psi", roots, points))
    terms += (log_weights + (points**2).sum(axis=1) / 2)[:, None] + np.linalg.slogdet(roots)[1]
    np.testing.assert_allclose(logsumexp(terms, axis=0), expected, atol=1e-5)
