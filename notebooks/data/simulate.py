"""Writes the simulated files of the case studies, without jfbayes: `python -m notebooks.data.simulate`."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.studies.simulators import forward, mortality
from benchmarks.studies.simulators.forward import Process

FOLDER = Path(__file__).parent
YEAR = 365.25


def dates(origin, days):
    return (pd.Timestamp(origin) + pd.to_timedelta(np.asarray(days), "D")).strftime("%d/%m/%Y")


def trial_rate(level, drug, severe, shape=1.0, centres=False):
    def rate(t, people, _):
        shift = people["centre_effect"] if centres else 0
        return level * shape * t ** (shape - 1) * drug ** people["drug"] * severe ** people["severe"] * np.exp(shift)

    return rate


# Rates a year, and the ratios for the drug and for severe symptoms. The frailty is gamma, with variance 0.8.
TRIAL = {
    "admission": Process(trial_rate(0.5, 0.7, 1.6, centres=True)),
    "cardiovascular death": Process(trial_rate(0.08, 0.8, 1.8, shape=1.2), power=1.0, fatal=True),
    "other death": Process(trial_rate(0.04, 1.0, 1.0, shape=1.2), power=0.0, fatal=True),
}


def trial(rng, size=900, centres=24):
    """Two years of accrual, then two of follow-up. The centres' log rates of admission have an sd of 0.3."""
    centre, drug, severe = rng.integers(centres, size=size), rng.permutation(size) % 2, rng.random(size) < 0.4
    people = pd.DataFrame({"drug": drug, "severe": 1 * severe, "centre_effect": rng.normal(0, 0.3, centres)[centre]})
    lives = forward.live(rng, people, forward.frailties(rng, size, "gamma", 0.8), TRIAL, 4.0)
    joined = np.sort(rng.integers(730, size=size))
    ends = np.ceil([1460 - joined, lives.death * YEAR, rng.exponential(YEAR / 0.03, size)])
    days = ends.min(axis=0)
    patients = {
        "patient": [f"P{number:03}" for number in range(1, size + 1)],
        "centre": [f"C{number + 1:02}" for number in centre],
        "arm": np.where(drug, "drug", "placebo"),
        "symptoms": np.where(severe, "severe", "mild"),
        "randomised": dates("2018-01-01", joined),
        "last_seen": dates("2018-01-01", joined + days),
        "outcome": np.choose(ends.argmin(axis=0), ["alive", lives.cause, "withdrew"]),
    }
    stays, free = [], np.zeros(size)
    for person, time in lives.events.sort_values(["person", "time"])[["person", "time"]].itertuples(index=False):
        # Nobody is admitted while in hospital.
        if free[person] < (day := np.ceil(time * YEAR)) <= days[person]:
            free[person] = min(day + rng.integers(2, 9), days[person])
            stays.append(
                [patients["patient"][person], *dates("2018-01-01", joined[person] + np.array([day, free[person]]))]
            )
    return pd.DataFrame(patients), pd.DataFrame(stays, columns=["patient", "admitted", "discharged"])


def excess(t, people, _):
    """Age matters in the first year or two, and hardly after. The stages' ratios are constant."""
    by_age = 0.5 * np.exp(-t) * (people["age"] - 70) / 10
    return (0.015 + 0.05 * np.exp(-t / 2)) * np.array([1, 3, 12])[people["stage"]] * np.exp(by_age)


def population(t, people, _):
    return mortality.rate(people["age"] - people["year"], people["male"], people["year"] + t)


def registry(rng, size=2000):
    """Diagnoses from 1995 to 1999, followed to the end of 2004. Other deaths follow the United States life table."""
    diagnosed, age = np.sort(rng.integers(1826, size=size)), np.round((30 + 62 * rng.beta(3.2, 2, size)) * YEAR)
    male, stage = rng.integers(2, size=size), rng.choice(3, size, p=[0.4, 0.4, 0.2])
    people = pd.DataFrame({"age": age / YEAR, "year": diagnosed / YEAR, "male": male, "stage": stage})
    causes = {"cancer": Process(excess, fatal=True), "other": Process(population, fatal=True)}
    death = np.ceil(forward.live(rng, people, np.ones(size), causes, 10.0).death * YEAR)
    days = np.minimum(death, 3652 - diagnosed)
    cases = {
        "case": np.arange(1, size + 1),
        "sex": 2 - male,
        "born": dates("1995-01-01", diagnosed - age),
        "diagnosed": dates("1995-01-01", diagnosed),
        "stage": np.array(["local", "regional", "distant"])[stage],
        "last_contact": dates("1995-01-01", diagnosed + days),
        "vital_status": np.where(death == days, "dead", "alive"),
    }
    return pd.DataFrame(cases)


def ageing(rng, size=1000):
    """Examined every three years for twelve. Time is in years since joining, and every rate is constant."""
    schooled, sbp = rng.random(size) < 0.4, rng.normal(140, 18, size)
    high = (sbp - 140) / 20
    onset = rng.exponential(1 / (0.05 * 0.6**schooled * 1.4**high))
    dying_well = 0.04 * 1.3**high
    first, second = rng.exponential(1 / dying_well), onset + rng.exponential(1 / (5 * dying_well))
    death = np.where(first < onset, first, second)
    exit = np.minimum(death, 12.0)
    last_free = 3 * np.floor(np.minimum(onset, exit) / 3)
    found = (onset < exit) & (last_free + 3 <= exit)
    # Those who died early, and so missed the later examinations, are the likeliest to have no reading.
    blank = rng.random(size) < np.where(exit < 6, 0.6, 0.15)
    people = {
        "person": np.arange(1, size + 1),
        "schooled": 1 * schooled,
        "sbp": np.where(blank, np.nan, sbp.round()),
        "last_free": last_free,
        "first_found": np.where(found, last_free + 3, np.nan),
        "exit": np.ceil(exit * 1000) / 1000,
        "died": 1 * (death < 12),
    }
    return pd.DataFrame(people)


if __name__ == "__main__":
    tables = [*trial(np.random.default_rng(1)), registry(np.random.default_rng(2)), ageing(np.random.default_rng(3))]
    for name, table in zip(["trial-patients", "trial-admissions", "registry", "ageing"], tables, strict=True):
        table.to_csv(FOLDER / f"{name}.csv", index=False)
