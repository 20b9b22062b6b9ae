"""Deaths from other causes, drawn from the bundled United States life table without jfbayes' look-up."""

from functools import cache
from importlib.resources import files

import numpy as np
import pandas as pd

# The year in which the patients of Belot et al. were diagnosed.
YEAR = 1995


@cache
def _rates():
    """Indexed by sex (men are 1), age and years since `YEAR`."""
    table = pd.read_csv(files("jfbayes") / "data" / "bundled" / "us_life_table.csv.gz").query(f"year >= {YEAR}")
    return np.stack([rows.pivot(index="age", columns="year", values="rate") for _, rows in table.groupby("sex")])


def rate(age, male, time):
    """For people who were `age` at the start of `YEAR`."""
    return _rates()[male, np.floor(age + time).astype(int), np.floor(time).astype(int)]


def lifetimes(rng, age, male, years, scale=1.0):
    """Infinite for those who outlive `years`. The rate changes on each birthday and each new year's day."""
    death, birthday = np.full(len(age), np.inf), 1 - age % 1
    for year in range(years):
        for start, stop in [(year, year + birthday), (year + birthday, year + 1)]:
            time = start + rng.exponential(1 / (scale * rate(age, male, (start + stop) / 2)))
            death = np.minimum(death, np.where(time < stop, time, np.inf))
    return death
