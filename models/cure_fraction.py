"""A joint frailty model with a cured fraction, with latent gamma frailties.

Subject i is cured with a probability p_i that is logistic in x, and then has no recurrence and does not die. Otherwise
one frailty omega_i multiplies both their rate of recurrence and their hazard of death. cure.toml is the same model.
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
    rows = pd.read_csv(Path(__file__).parent / "data/cure.csv")
    by_subject = rows.assign(log_time=rows["event"] * np.log(rows["stop"])).groupby("id")
    return {
        "x": by_subject[["x", "z"]].first().to_numpy(),
        "n": by_subject["event"].sum().to_numpy(),
        "sum_log_t": by_subject["log_time"].sum().to_numpy(),  # Over the recurrences.
        "t": by_subject["stop"].last().to_numpy(),
        "delta": by_subject["death"].last().to_numpy(),
    }


def model(x, n, sum_log_t, t, delta):
    beta = numpyro.sample("beta", dist.Normal(0, 1).expand([x.shape[1]]).to_event(1))
    alpha = numpyro.sample("alpha", dist.Normal(0, 1).expand([x.shape[1]]).to_event(1))
    level = numpyro.sample("level", dist.Normal(0, 3).expand([2]).to_event(1))  # Recurrence, and then death.
    k = numpyro.sample("k", dist.LogNormal(0, 0.5).expand([2]).to_event(1))  # The Weibull shapes.
    theta = numpyro.sample("theta", dist.LogNormal(-0.5, 1))
    cure = numpyro.sample("cure", dist.Normal(0, 1.5).expand([2]).to_event(1))
    logit_p = cure[0] + cure[1] * x[:, 0]

    with numpyro.plate("subjects", len(x)):
        omega = numpyro.sample("omega", dist.Gamma(1 / theta, 1 / theta))
        r, h = omega * jnp.exp(level[0] + x @ beta), omega * jnp.exp(level[1] + x @ alpha)
        recurrences = n * jnp.log(r * k[0]) + (k[0] - 1) * sum_log_t - r * t ** k[0]
        death = delta * jnp.log(h * k[1] * t ** (k[1] - 1)) - h * t ** k[1]
        not_cured = jax.nn.log_sigmoid(-logit_p) + recurrences + death
        either = jnp.logaddexp(not_cured, jax.nn.log_sigmoid(logit_p))
        numpyro.factor("history", jnp.where(n + delta == 0, either, not_cured))


def main(draws=1000, chains=4):
    kernel = NUTS(model, target_accept_prob=0.9, init_strategy=init_to_median)
    mcmc = MCMC(kernel, num_warmup=draws, num_samples=draws, num_chains=chains, progress_bar=False)
    mcmc.run(jax.random.key(1), **read())
    return az.summary(az.from_numpyro(mcmc), var_names=["beta", "alpha", "cure", "level", "k", "theta"])


if __name__ == "__main__":
    numpyro.set_host_device_count(4)
    print(main())
