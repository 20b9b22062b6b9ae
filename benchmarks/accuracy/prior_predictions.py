"""What the default priors predict for real studies: python -m benchmarks.accuracy.prior_predictions.

The pass mark, in every study: nine replicates in ten have at most 30 times the real number of events, and at most one
in twenty has a subject with 1,000. The diffuse priors must fail it.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jfbayes as jf
from benchmarks import cohorts
from jfbayes.inference.prior_draws import draw_prior

RESULTS, REPLICATES = Path(__file__).parents[1] / "results/accuracy/prior-predictions.csv", 1000


def studies():
    flags = {"event": ("status", 1), "terminal": ("status", [2, 3])}
    bladder = jf.read_events(jf.dataset("bladder1").query("stop > 0"), id="id", start="start", stop="stop", **flags)
    yield "bladder1", bladder, "treatment + number + size"
    yield (
        "cgd",
        jf.read_events(jf.dataset("cgd"), id="id", start="tstart", stop="tstop", event="status"),
        "treat + sex + age",
    )
    if cohorts.PEERS.is_dir():
        yield "readmission", jf.read_events(cohorts.readmission(), **cohorts.COLUMNS), "x0 + x1 + x2 + x3"
        rows = {"id": "id", "start": "time0", "stop": "time1", "event": "new.lesions", "terminal": "state"}
        yield "colorectal", jf.read_events(cohorts.PEERS / "colorectal.csv", **rows), "treatment + age + `who.PS`"


def predictions(model, data):
    study, rng = model._bind(data), np.random.default_rng(0)
    replicator, draws = study.replicator(), draw_prior(study.layout, REPLICATES, rng)
    counts = []
    for i in range(REPLICATES):
        try:
            outcome = replicator.run({name: values[i] for name, values in draws.items()}, data.exit, rng)
            counts.append(np.bincount(outcome.events["recurrent"].subject, minlength=data.n_subjects))
        except FloatingPointError:
            counts.append(np.full(data.n_subjects, 1000))
    ratio, most = np.sum(counts, axis=1) / len(replicator.real.events["recurrent"].subject), np.max(counts, axis=1)
    found = {f"events_ratio_{q}": np.percentile(ratio, q) for q in (10, 50, 90)}
    found |= {"median_of_most": np.median(most), "share_with_1000": np.mean(most >= 900)}  # The cap is on a mean.
    return found | {"passed": found["events_ratio_90"] <= 30 and found["share_with_1000"] <= 0.05}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table = pd.DataFrame(
        {"study": name, "priors": priors}
        | predictions(jf.FrailtyModel(formula, formula if data.died.any() else None, default_priors=priors), data)
        for name, data, formula in studies()
        for priors in ("plausible", "diffuse")
    )
    print(table.to_string())
    table.to_csv(RESULTS, index=False, float_format="%.3g")
