"""A marker and survival under left truncation (Piccorelli and Schluchter), with latent random effects.

Subject i's marker is y_i = Z_i b_i + e_i, a line in age. Their intercept and slope b_i and their log age at death T_i
are jointly normal, with means that are linear in w_i. They are in the sample because T_i > L_i, so their likelihood is
divided by the chance of that. marker-delayed-entry.toml is the same model.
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
    rows = pd.read_csv(Path(__file__).parent / "data/lung-function.csv")
    people, visits = rows.groupby("id").first(), rows.dropna(subset="fev1")
    with np.errstate(divide="ignore"):
        log_entry = np.maximum(np.log(people["entry"].to_numpy()), -50.0)  # Entry at birth selects nobody.
    return {
        "subject": people.index.get_indexer(visits["id"]),
        "age": visits["age"].to_numpy(),
        "y": visits["fev1"].to_numpy(),
        "w": people["w"].to_numpy(),
        "log_entry": log_entry,
        "log_exit": np.log(people["stop"].to_numpy()),
        "delta": people["death"].to_numpy(),
    }


def model(subject, age, y, w, log_entry, log_exit, delta):
    # The columns are the intercept, the slope and T. The second row is the effect of w on each.
    centre, width = np.array([[100.0, 0.0, 3.5], [0.0, 0.0, 0.0]]), np.array([30.0, 3.0, 1.0])
    alpha = numpyro.sample("alpha", dist.Normal(centre, width).to_event(2))
    sd = numpyro.sample("sd", dist.HalfNormal(width).to_event(1))
    root = sd[:, None] * numpyro.sample("correlation_root", dist.LKJCholesky(3))  # Of the covariance, Omega.
    sigma_e = numpyro.sample("sigma_e", dist.HalfNormal(10))
    mean = alpha[0] + w[:, None] * alpha[1]

    with numpyro.plate("subjects", len(w)):
        b = numpyro.sample("b", dist.MultivariateNormal(mean[:, :2], scale_tril=root[:2, :2]))
        shift = (b - mean[:, :2]) @ jnp.linalg.solve(root[:2, :2].T, root[2, :2])
        score = (log_exit - mean[:, 2] - shift) / root[2, 2]  # Of T, given b.
        died = dist.Normal().log_prob(score) - jnp.log(root[2, 2]) - log_exit
        numpyro.factor("survival", jnp.where(delta == 1, died, jax.scipy.special.log_ndtr(-score)))
        numpyro.factor("truncation", -jax.scipy.special.log_ndtr((mean[:, 2] - log_entry) / sd[2]))
    with numpyro.plate("visits", len(y)):
        numpyro.sample("y", dist.Normal(b[subject, 0] + b[subject, 1] * age, sigma_e), obs=y)


def main(draws=1000, chains=4):
    kernel = NUTS(model, target_accept_prob=0.9, init_strategy=init_to_median)
    mcmc = MCMC(kernel, num_warmup=draws, num_samples=draws, num_chains=chains, progress_bar=False)
    mcmc.run(jax.random.key(1), **read())
    return az.summary(az.from_numpyro(mcmc), var_names=["alpha", "sd", "sigma_e"])


if __name__ == "__main__":
    numpyro.set_host_device_count(4)
    print(main())
