"""What follows a fit, against the sampling: python -m benchmarks.answers [CASE ...]. Run it on an idle machine.

Each case has a process of its own, with default settings and an empty cache. Pass marks, as shares of `sample`: a half
for each call, or 2 seconds if that is more; a twentieth for curves asked again for other covariates; 1 for the
correlated case's contrasts; 2 for the report with eight links. 100,000 subjects must take under 4 GB.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd

from benchmarks import cohorts

RESULTS = Path(__file__).with_name("results") / "answers.csv"
SIMULATED = cohorts.PEERS.parent / "simulated"
ROWS = {"id": "id", "start": "start", "stop": "stop"}


def types(jf):
    events, causes = {"admission": 1, "stroke": 2}, {"cardiac": 3, "other": 4}
    flags = [{name: ("status", code) for name, code in own.items()} for own in (events, causes)]
    data = jf.read_events(SIMULATED / "trial.csv", **ROWS, event=flags[0], terminal=flags[1])
    return jf.FrailtyModel(dict.fromkeys(events, "x + z"), dict.fromkeys(causes, "x + z"), origin=0), data, "x", 3, 2


def colon(jf):
    data = jf.read_events(jf.dataset("colon_events"), id="id", stop="time", event=("status", 1), terminal=("status", 2))
    formula = "rx + age + node4 + extent"
    return jf.FrailtyModel(jf.Hazard(formula, once=True), f"{formula} + previous()"), data, "rx", 365, 1095


def _pbc(jf):
    frame = jf.dataset("pbcseq")
    frame = frame.assign(year=frame["day"] / 365.25, years=frame["futime"] / 365.25)
    return jf.read_markers(frame, id="id", time="year", stop="years", terminal=("status", 2), censored=[0, 1])


def pbcseq(jf):
    model = jf.JointModel({"bili": jf.Marker("log(bili) ~ year", "1 + year")}, "trt + age + value(bili)")
    return model, _pbc(jf), "trt", 2, 3


def three_markers(jf):
    markers = {
        "bili": jf.Marker("log(bili) ~ year", "1 + year"),
        "prothrombin": jf.Marker("protime ~ year", "1 + year"),
        "ascites": jf.Marker("ascites ~ year", "1 + year", "binary"),
    }
    model = jf.JointModel(markers, "trt + age + value(bili) + value(prothrombin) + value(ascites)")
    return model, _pbc(jf), "trt", 5, 2


def eight_links(jf):
    markers = {"bili": jf.Marker("log(bili) ~ year", "1 + year"), "albumin": jf.Marker("albumin ~ year", "1 + year")}
    links = " + ".join(f"{link}({name})" for name in markers for link in ("value", "slope", "area"))
    links += " + value(bili):sex + value(albumin):sex"
    return jf.JointModel(markers, f"trt + age + sex + {links}"), _pbc(jf), "trt", 5, 2


def colrec(jf):
    data, table = jf.read_events(cohorts.PEERS / "colrec.csv", stop="time", terminal="stat"), "slopop.rda"
    population = jf.LifeTable.read(cohorts.PEERS / table).match(
        age="age", age_unit="days", year="diag", sex=("sex", {1: "male", 2: "female"}), time_unit="days"
    )
    hazard = jf.Hazard("center(age) + C(sex) + C(stage)", varying={"center(age)": jf.Spline()})
    return jf.FrailtyModel(terminal=hazard, frailty=None, population=population), data, "sex", 365, 1095


def correlated(jf):
    data = jf.read_events(SIMULATED / "correlated.csv", **ROWS, event="event", terminal="death")
    formula = "x + z + I(previous() > 0)"
    return jf.FrailtyModel(formula, formula, frailty="correlated"), data.subset(list(range(400))), "x", 1, 2


def large(jf):
    frame = cohorts.simulated(100_000, late=1)
    return cohorts.model(frame, "Spline"), jf.read_events(frame, **cohorts.COLUMNS), "x0", 3, 1


USUAL = ("curves", "curves again", "contrasts", "accuracy", "check", "report", "loo")
CASES = {own.__name__: (own, USUAL) for own in (types, colon, pbcseq, colrec)} | {
    "correlated": (correlated, ("contrasts",)),
    "three_markers": (three_markers, ("forecast", "curves", "contrasts", "accuracy", "check", "report")),
    "eight_links": (eight_links, ("report",)),
    "large": (large, ("curves", "contrasts", "accuracy", "check", "report", "loo")),
}


def calls(fit, arm, landmark, horizon, folder):
    others = fit.data.frame.iloc[fit.data.first_rows[1::2]]
    return {
        "curves": lambda: fit.survival(treatment=arm),
        "curves again": lambda: fit.survival(others, treatment=arm),
        "contrasts": lambda: fit.contrasts(arm),
        "accuracy": lambda: fit.accuracy(landmark=landmark, horizon=horizon),
        "forecast": lambda: fit.forecast(landmark=landmark, horizon=horizon),
        "check": fit.check,
        "loo": fit.loo,
        "report": lambda: fit.report(Path(folder) / "report.html"),
    }


def job(name, folder):
    import jfbayes as jf

    warnings.simplefilter("ignore", jf.JfbayesWarning)
    (make, wanted), rows = CASES[name], []
    model, data, *asked = make(jf)

    def timed(call, run):
        began, used = time.perf_counter(), time.process_time()
        result = run()
        seconds, cpu = time.perf_counter() - began, time.process_time() - used
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        rows.append({"case": name, "call": call, "seconds": seconds, "cpu_seconds": cpu, "peak_gb": peak})
        return result

    fit = timed("sample", lambda: model.sample(data, seed=1, progress=False))
    for call in wanted:
        timed(call, calls(fit, *asked, folder)[call])
    return [row | {"share_of_sample": row["seconds"] / rows[0]["seconds"]} for row in rows]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--job", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        return print(json.dumps(job(options.job, os.environ["JFBAYES_CACHE"])))
    for name in options.cases or CASES:
        with tempfile.TemporaryDirectory() as folder:
            command, cold = [sys.executable, "-m", "benchmarks.answers", "--job", name], {"JFBAYES_CACHE": folder}
            output = subprocess.run(command, env=os.environ | cold, stdout=subprocess.PIPE, text=True, check=True)
        table = pd.DataFrame(json.loads(output.stdout.splitlines()[-1])).round(3)
        print(table.to_string(index=False))
        others = [pd.read_csv(RESULTS).query("case != @name")] if RESULTS.exists() else []
        pd.concat([*others, table]).to_csv(RESULTS, index=False)


if __name__ == "__main__":
    main()
