"""NUTS with default settings on real and difficult data: python -m benchmarks.accuracy.hard_cases [WORD ...]."""

import sys
import warnings
from pathlib import Path

import arviz_stats
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jfbayes as jf
from benchmarks.cohorts import PEERS

RESULTS = Path(__file__).parents[1] / "results/accuracy/hard-cases.csv"
SIMULATED = Path(__file__).parents[2] / "models/data"


def weibull(formula, **options):
    return jf.FrailtyModel(jf.Hazard(formula, jf.Weibull()), jf.Hazard(formula, jf.Weibull()), **options)


def readmission():
    data = jf.read_events(
        PEERS / "readmission.csv", id="id", start="t.start", stop="t.stop", event="event", terminal="death"
    )
    return weibull("chemo + sex + dukes"), data


def hfaction():
    data = jf.read_events(PEERS / "hfaction.csv", id="patid", stop="time", event=("status", 2), terminal=("status", 1))
    return jf.FrailtyModel("trt_ab + age60", "trt_ab + age60"), data


def colorectal():
    data = jf.read_events(
        PEERS / "colorectal.csv", id="id", start="time0", stop="time1", event="new.lesions", terminal="state"
    )
    return weibull("treatment", frailty="lognormal"), data


def strong_frailty():
    """Belot's estimates for colon cancer, with baselines that give about as many events as the registry had."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"age": rng.normal(72, 11, 290).clip(30, 95), "sex": rng.choice(["male", "female"], 290)})
    population = jf.LifeTable.us().match(age="age", sex="sex", year=1995, time_unit="years")
    model = weibull(
        "sex + I(age - 70)", frailty="lognormal", population=population, priors={"gamma": dist.Normal(0, 3)}
    )
    truth = {"recurrent": [0.04, 0.053], "terminal": [-0.01, 0.242], "theta": 7, "gamma": 2.9}
    truth |= {"recurrent_log_rate": -2.7, "recurrent_shape": 1.8, "terminal_log_rate": -7.5, "terminal_shape": 4}
    return model, model.simulate(people, truth, stop=5, seed=0)


def correlated(rho):
    people, model = {"x": np.arange(400) % 2}, weibull("x", frailty="correlated")
    truth = {"recurrent": [0.5], "terminal": [0.5], "theta": 1, "theta_terminal": 1, "rho": rho}
    truth |= {"recurrent_log_rate": -0.5, "recurrent_shape": 1, "terminal_log_rate": -2, "terminal_shape": 1.2}
    return model, model.simulate(people, truth, stop=5, seed=0)


def pbcseq(age_scale):
    frame = jf.dataset("pbcseq").eval(
        f"entry = age * {age_scale:d}\nt = entry + day / 365.25\nexit = entry + futime / 365.25"
    )
    data = jf.read_markers(frame, id="id", time="t", stop="exit", entry="entry", terminal=("status", 2), censored=1)
    return jf.MarkerModel("log(bili) ~ t", "1 + t", "sex"), data


def lung_function():
    data = jf.read_markers(
        SIMULATED / "lung-function.csv", id="id", time="age", stop="stop", terminal="death", entry="entry"
    )
    return jf.MarkerModel("fev1 ~ age * w", "1 + age", "w"), data


# Each case, and whether the latent form is run beside the marginal one.
CASES = {
    "readmission": (readmission, True),
    "hfaction": (hfaction, False),
    "colorectal": (colorectal, False),
    "theta 7, gamma 2.9": (strong_frailty, False),
    "rho 0.5": (lambda: correlated(0.5), False),
    "rho 0.98": (lambda: correlated(0.98), False),
    "pbcseq": (lambda: pbcseq(False), True),
    "pbcseq by age": (lambda: pbcseq(True), False),
    "lung function": (lung_function, True),
}


def examine(model, data, latent):
    fit = model.sample(data, seed=1, progress=False)
    table = fit.summary()
    row = fit.diagnose().metrics | {"mle_converged": model.optimize(data, method="mle").converged}
    row["min_ess_main"] = table["ess_bulk"][~table.index.str.match("recurrent_|terminal_")].min()
    shown = table.filter(regex="^(theta|gamma|rho)", axis=0).iterrows()
    row["estimates"] = "; ".join(f"{name} {r['mean']:.2f} ({r['lower']:.2f} to {r['upper']:.2f})" for name, r in shown)
    if latent:
        other = model.sample(data, seed=1, frailties="latent", progress=False)
        names = list(dict.fromkeys(label.partition("[")[0] for label in table.index))
        both = [table, other.summary()]
        error = np.sqrt(
            sum(
                arviz_stats.summary(f.to_idata(log_likelihood=False), var_names=names, round_to="none")["mcse_mean"]
                ** 2
                for f in (fit, other)
            )
        )
        row |= {
            "latent_largest_z": ((both[0]["mean"] - both[1]["mean"]) / error).abs().max(),
            "latent_ok": other.diagnose().ok,
        }
    return row | {
        "method": fit._method()["method"],
        "cautions": " | ".join(text[:45] for text in fit.diagnose().cautions),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", jf.JfbayesWarning)
    rows = pd.read_csv(RESULTS, index_col="case").to_dict("index") if RESULTS.exists() else {}
    for name, (make, latent) in CASES.items():
        if not PEERS.is_dir() and make in (readmission, hfaction, colorectal):
            print(f"Skipping {name}, which is not in ../shared.")
        elif not sys.argv[1:] or any(word in name for word in sys.argv[1:]):
            rows[name] = examine(*make(), latent)
            print(name, rows[name], flush=True)
            pd.DataFrame.from_dict(rows, orient="index").to_csv(RESULTS, index_label="case", float_format="%.4g")
