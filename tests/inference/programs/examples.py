"""Small programs and data that the tests of users' functions share."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import jfbayes as jf


def counts(rng, log_rate, **columns):
    """Poisson counts over one unit of time: a model of them has a likelihood that is quick to compile."""
    size = len(log_rate)
    frame = pd.DataFrame(columns).assign(id=range(size), start=0.0, stop=1.0, n=rng.poisson(np.exp(log_rate)))
    return jf.read_events(frame, id="id", start="start", stop="stop", count="n")


def poisson(formula, terms=None, **options):
    return jf.FrailtyModel(jf.Hazard(formula, jf.Exponential(), terms=terms), frailty=None, **options)


def tied():
    tau = numpyro.sample("tau", dist.HalfNormal(0.3))
    z = numpyro.sample("z", dist.Normal().expand([2]))
    return {"recurrent": tau * z, "recurrent_log_rate": dist.Normal(0, 1 + tau)}


def emax(dose):
    return numpyro.sample("top", dist.Normal()) * dose / (numpyro.sample("half", dist.LogNormal()) + dose)


def mixture(shares, means, sds):
    components = dist.Normal(jnp.array(means), jnp.array(sds))
    return dist.MixtureSameFamily(dist.Categorical(jnp.array(shares)), components)


def draws_of(fit, name):
    draws = fit.idata["posterior"][name].to_numpy()
    return draws.reshape(-1, *draws.shape[2:])
