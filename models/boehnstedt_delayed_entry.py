"""A joint frailty model with delayed entry (Boehnstedt and others), with latent gamma frailties.

Subject i has recurrences at the rate u_i exp(beta'x_i) r_0(t), and the hazard of death u_i^gamma exp(alpha'x_i) h_0(t).
They are in the sample because they lived to v_i, so their likelihood is divided by the chance of that. The frailty must
be integrated out of that chance, which takes quadrature. delayed-entry.toml is the same model.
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

GRID = np.arange(-25.0, 7.0, 0.4)  # Of log u, in units of the root of theta.


def read():
    rows = pd.read_csv(Path(__file__).parent / "data/delayed-entry.csv")
    by_subject = rows.assign(log_time=rows["event"] * np.log(rows["stop"])).groupby("id")
    return {
        "x": by_subject[["x", "z"]].first().to_numpy(),
        "n": by_subject["event"].sum().to_numpy(),
        "sum_log_t": by_subject["log_time"].sum().to_numpy(),  # Over the recurrences.
        "t": by_subject["stop"].last().to_numpy(),
        "delta": by_subject["death"].last().to_numpy(),
        "v": by_subject["start"].first().to_numpy(),
    }


def model(x, n, sum_log_t, t, delta, v):
    beta = numpyro.sample("beta", dist.Normal(0, 1).expand([x.shape[1]]).to_event(1))
    alpha = numpyro.sample("alpha", dist.Normal(0, 1).expand([x.shape[1]]).to_event(1))
    level = numpyro.sample("level", dist.Normal(0, 3).expand([2]).to_event(1))  # Recurrence, and then death.
    k = numpyro.sample("k", dist.LogNormal(0, 0.5).expand([2]).to_event(1))  # The Weibull shapes.
    theta = numpyro.sample("theta", dist.LogNormal(-0.5, 1))
    gamma = numpyro.sample("gamma", dist.Normal(0, 2))
    r, h = jnp.exp(level[0] + x @ beta), jnp.exp(level[1] + x @ alpha)

    w = jnp.sqrt(theta) * GRID
    log_weights = jax.nn.log_softmax((w - jnp.exp(w)) / theta)
    log_alive_at_entry = jax.nn.logsumexp(log_weights - (h * v ** k[1])[:, None] * jnp.exp(gamma * w), axis=1)

    with numpyro.plate("subjects", len(x)):
        u = numpyro.sample("u", dist.Gamma(1 / theta, 1 / theta))
        r, h = u * r, u**gamma * h
        numpyro.factor("recurrences", n * jnp.log(r * k[0]) + (k[0] - 1) * sum_log_t - r * (t ** k[0] - v ** k[0]))
        numpyro.factor("death", delta * jnp.log(h * k[1] * t ** (k[1] - 1)) - h * t ** k[1])
        numpyro.factor("truncation", -log_alive_at_entry)


def main(draws=1000, chains=4):
    kernel = NUTS(model, target_accept_prob=0.9, init_strategy=init_to_median)
    mcmc = MCMC(kernel, num_warmup=draws, num_samples=draws, num_chains=chains, progress_bar=False)
    mcmc.run(jax.random.key(1), **read())
    return az.summary(az.from_numpyro(mcmc), var_names=["beta", "alpha", "level", "k", "theta", "gamma"])


if __name__ == "__main__":
    numpyro.set_host_device_count(4)
    print(main())
