"""A joint frailty model for recurrence and excess mortality (Belot and others), with latent log-normal frailties.

Subject i has recurrences at the rate r_0(t) exp(beta'x_i + w_i). Their hazard of death is the population's, lambda_P,
plus the excess lambda_0(t) exp(alpha'x_i + gamma w_i). The population's survival has no parameter, and is left out.
excess-hazard-joint.toml is such a model, with a life table.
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


def read():
    rows = pd.read_csv(Path(__file__).parent / "data/excess.csv")
    by_subject = rows.assign(log_time=rows["event"] * np.log(rows["stop"])).groupby("id")
    return {
        "x": by_subject[["x", "z"]].first().to_numpy(),
        "n": by_subject["event"].sum().to_numpy(),
        "sum_log_t": by_subject["log_time"].sum().to_numpy(),  # Over the recurrences.
        "t": by_subject["stop"].last().to_numpy(),
        "delta": by_subject["death"].last().to_numpy(),
        "lambda_p": by_subject["population_rate"].last().to_numpy(),  # At time t.
    }


def model(x, n, sum_log_t, t, delta, lambda_p):
    beta = numpyro.sample("beta", dist.Normal(0, 1).expand([x.shape[1]]).to_event(1))
    alpha = numpyro.sample("alpha", dist.Normal(0, 1).expand([x.shape[1]]).to_event(1))
    level = numpyro.sample("level", dist.Normal(0, 3).expand([2]).to_event(1))  # Recurrence, and then death.
    k = numpyro.sample("k", dist.LogNormal(0, 0.5).expand([2]).to_event(1))  # The Weibull shapes.
    theta = numpyro.sample("theta", dist.LogNormal(-0.5, 1))
    gamma = numpyro.sample("gamma", dist.Normal(0, 2))

    with numpyro.plate("subjects", len(x)):
        w = jnp.sqrt(theta) * numpyro.sample("standard_w", dist.Normal(0, 1))
        r, excess = jnp.exp(level[0] + x @ beta + w), jnp.exp(level[1] + x @ alpha + gamma * w)
        numpyro.factor("recurrences", n * jnp.log(r * k[0]) + (k[0] - 1) * sum_log_t - r * t ** k[0])
        numpyro.factor("death", delta * jnp.log(excess * k[1] * t ** (k[1] - 1) + lambda_p) - excess * t ** k[1])


def main(draws=1000, chains=4):
    kernel = NUTS(model, target_accept_prob=0.9, init_strategy=init_to_median)
    mcmc = MCMC(kernel, num_warmup=draws, num_samples=draws, num_chains=chains, progress_bar=False)
    mcmc.run(jax.random.key(1), **read())
    return az.summary(az.from_numpyro(mcmc), var_names=["beta", "alpha", "level", "k", "theta", "gamma"])


if __name__ == "__main__":
    numpyro.set_host_device_count(4)
    print(main())
