"""Users' NumPyro functions under our sampler and under NumPyro's NUTS. `benchmarks.speed programs` runs these jobs.

Pass marks, cold, in effective draws a second. A function that restates the default priors: 0.8 of the default's, and
means within 4.5 Monte Carlo errors. Tied priors and an Emax term: 3 times NumPyro's NUTS on the marginal likelihood.
"""

import json
import sys
import warnings

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from benchmarks import cohorts
from benchmarks.jobs import timed

DRAWS = 2000


def tied():
    tau = numpyro.sample("tau", dist.HalfNormal(0.3))
    z = numpyro.sample("z", dist.Normal().expand([4]))
    return {"recurrent": tau * z, "terminal[x0]": dist.Normal(0, tau)}


def emax(dose):
    return numpyro.sample("top", dist.Normal()) * dose / (numpyro.sample("half", dist.LogNormal()) + dose)


def model_of(case, frame, data):
    import jfbayes as jf

    model = cohorts.model(frame)
    widths = {p.name: p.parts[0].arguments[1] for p in model._bind(data).parameters if p.measure}

    def restated():
        root = numpyro.sample("root", dist.HalfNormal(1.5))
        effects = {name: dist.Normal(0, width) for name, width in widths.items()}
        return effects | {"theta": root**2, "gamma": dist.Normal(0, 2), "terminal_shape": dist.LogNormal(0, 1)}

    if case == "emax":  # Dukes's stage stands for a dose of 0, 1 or 2.
        return model.replace(recurrent=jf.Hazard("x0 + x1 + emax(x2 + 2 * x3)", jf.Weibull(), terms={"emax": emax}))
    return model.replace(priors={"default": {}, "restated": restated, "tied": tied}[case])


def by_numpyro(model, data, seed):
    import jax
    from numpyro.infer import MCMC, NUTS

    mcmc = MCMC(NUTS(model.to_numpyro(data)), num_warmup=1000, num_samples=DRAWS, num_chains=4, progress_bar=False)
    mcmc.run(jax.random.key(seed))
    return jax.block_until_ready(mcmc.get_samples()) and mcmc


def job(path, case, sampler, seed):
    """NumPyro's time leaves out the summary, which ours includes."""
    import jfbayes as jf

    if sampler == "numpyro":
        numpyro.set_host_device_count(4)
    data = jf.read_events(frame := pd.read_csv(path), **cohorts.COLUMNS)
    model = model_of(case, frame, data)
    if sampler == "numpyro":
        seconds, mcmc = timed(lambda: by_numpyro(model, data, int(seed)))
        table = model.from_numpyro(data, mcmc.get_samples(group_by_chain=True)).summary()
    else:
        seconds, table = timed(lambda: model.sample(data, draws=DRAWS, seed=int(seed), progress=False).summary())
    main = table[~table.index.str.match("recurrent_|terminal_")]
    errors = main["sd"] / np.sqrt(main["ess_bulk"])
    figures = {"seconds": seconds, "ess": main[["ess_bulk", "ess_tail"]].min(axis=None)}
    return figures | main["mean"].add_prefix("mean ").to_dict() | errors.add_prefix("error ").to_dict()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps({name: float(value) for name, value in job(*sys.argv[1:]).items()}))
