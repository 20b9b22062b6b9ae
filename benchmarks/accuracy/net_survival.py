"""Net survival of Slovenian colorectal cancers, against Pohar Perme: python -m benchmarks.accuracy.net_survival.

The pass mark: with varying effects, the standardised curve is within 0.015 of Pohar Perme's at 1 and 5 years.
"""

from pathlib import Path

import pandas as pd

import jfbayes as jf
from benchmarks.cohorts import PEERS

RESULTS = Path(__file__).parents[1] / "results/accuracy/net-survival.csv"
YEARS = [1, 5, 10]
FORMULA = "center(age) + C(sex) + C(stage)"

if __name__ == "__main__":
    data = jf.read_events(PEERS / "colrec.csv", stop="time", terminal="stat")
    sex, slovenia = ("sex", {1: "male", 2: "female"}), jf.LifeTable.read(PEERS / "slopop.rda")
    population = slovenia.match(age="age", age_unit="days", year="diag", sex=sex, time_unit="days")
    days = [365.25 * years for years in YEARS]
    table = {"pohar_perme": jf.observed(data, "net_survival", days, population=population)["estimate"]}
    for name, varying in {"proportional": {}, "varying": {"center(age)": jf.Spline(), "C(stage)": jf.Spline()}}.items():
        model = jf.FrailtyModel(terminal=jf.Hazard(FORMULA, varying=varying), frailty=None, population=population)
        table[name] = model.optimize(data).survival(times=days, draws=2)["estimate"]
    print(found := pd.DataFrame(table).set_axis(pd.Index(YEARS, name="years")))
    found.to_csv(RESULTS, float_format="%.4f")
