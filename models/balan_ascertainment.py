"""Recurrent events in subjects who were selected by an event (Balan and others), with latent gamma frailties.

Subject i has the rate z_i exp(beta'x_i) lambda_0(t), and is in the sample because they had an event in a window. Their
likelihood is divided by the chance of that, with the frailty integrated out. ascertainment.toml is the same model.
"""

from pathlib import Path

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC, NUTS, init_to_median

numpyro.enable_x64()

KNOTS = np.array([0.0, 1.0, 2.0, 3.0, np.inf])  # lambda_0 is constant between these.


def time_in_pieces(start, stop):
    return np.diff(np.clip(KNOTS, np.array(start)[:, None], np.array(stop)[:, None]), axis=1)


def read():
    rows = pd.read_csv(Path(__file__).parent / "data/ascertained.csv")
    people, events = rows.groupby("id").last(), rows[rows["event"] == 1]
    counts = pd.crosstab(events["id"], np.searchsorted(KNOTS, events["stop"]))
    return {
        "x": people[["x", "z"]].to_numpy(),
        "events": counts.to_numpy(),  # These three are by subject and piece.
        "at_risk": time_in_pieces(rows.groupby("id")["start"].first(), people["stop"]),
        "in_window": time_in_pieces(people["window_start"], np.minimum(people["window_stop"], people["stop"])),
    }


def model(x, events, at_risk, in_window):
    beta = numpyro.sample("beta", dist.Normal(0, 1).expand([x.shape[1]]).to_event(1))
    log_lambda_0 = numpyro.sample("log_lambda_0", dist.Normal(0, 2).expand([events.shape[1]]).to_event(1))
    theta = numpyro.sample("theta", dist.LogNormal(-0.5, 1))
    rate = jnp.exp((x @ beta)[:, None] + log_lambda_0)

    with numpyro.plate("subjects", len(x)):
        z = numpyro.sample("z", dist.Gamma(1 / theta, 1 / theta))[:, None]
        numpyro.factor("history", (events * jnp.log(z * rate) - z * rate * at_risk).sum(axis=1))
        log_no_event = -jnp.log1p(theta * (rate * in_window).sum(axis=1)) / theta
        numpyro.factor("ascertainment", -jnp.log(-jnp.expm1(log_no_event)))


def main(draws=1000, chains=4):
    kernel = NUTS(model, target_accept_prob=0.9, init_strategy=init_to_median)
    mcmc = MCMC(kernel, num_warmup=draws, num_samples=draws, num_chains=chains, progress_bar=False)
    mcmc.run(jax.random.key(1), **read())
    return az.summary(az.from_numpyro(mcmc), var_names=["beta", "log_lambda_0", "theta"])


if __name__ == "__main__":
    numpyro.set_host_device_count(4)
    print(main())
