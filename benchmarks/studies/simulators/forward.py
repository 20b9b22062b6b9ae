"""Whole lives under any rates, by thinning. It shares no code with jfbayes, and so can judge it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd


class Process(NamedTuple):
    """`rate(t, people, state)` is at a frailty of 1. `state` has each process's count, and its latest time as
    "since NAME". Between events, no rate may pass its largest value on a grid by more than a fifth.
    """

    rate: Callable
    power: float = 1.0
    fatal: bool = False
    once: bool = False


class Lives(NamedTuple):
    people: pd.DataFrame
    death: np.ndarray
    cause: np.ndarray  # Its name, or "".
    events: pd.DataFrame  # person, time, kind

    def count(self, kinds, after, until):
        """For each person, the events of these kinds in (after, until]."""
        own = self.events[self.events["kind"].isin(np.atleast_1d(kinds))]
        after, until = (np.broadcast_to(t, len(self.death))[own["person"]] for t in (after, until))
        return np.bincount(own["person"], (own["time"] > after) & (own["time"] <= until), len(self.death))


def frailties(rng, size, family, theta):
    if family == "gamma":
        return rng.gamma(1 / theta, theta, size)
    return np.exp(rng.normal(0, np.sqrt(theta) if family else 0, size))


def live(rng, people, u, processes, end, ill=True):
    """From time 0 to death or `end`. Those who are not `ill` have only the processes whose power is None."""
    size, columns = len(people), {name: people[name].to_numpy() for name in people}
    state = {key: np.zeros(size) for name in processes for key in (name, f"since {name}")}
    factors = {name: np.ones(size) if p.power is None else u**p.power * ill for name, p in processes.items()}
    now, death, cause, found = np.zeros(size), np.full(size, np.inf), np.full(size, "", object), []
    active, bound, stale = np.arange(size), np.zeros(size), np.arange(size)

    def rates(who, t):
        own, past = ({key: column[who] for key, column in table.items()} for table in (columns, state))
        return np.array(
            [factors[n][who] * p.rate(t, own, past) * ~(p.once & (past[n] > 0)) for n, p in processes.items()]
        )

    while len(active):
        grid = np.linspace(now[stale] + 1e-9, end, 9)
        bound[stale] = 1.2 * np.max([rates(stale, t).sum(axis=0) for t in grid], axis=0) + 1e-9
        now[active] += rng.exponential(size=len(active)) / bound[active]
        active = active[now[active] <= end]
        cumulative = rates(active, now[active]).cumsum(axis=0)
        assert (cumulative[-1] <= bound[active]).all(), "A rate passed its bound."
        winner = (cumulative < rng.random(len(active)) * bound[active]).sum(axis=0)
        for index, (name, process) in enumerate(processes.items()):
            who = active[winner == index]
            state[name][who] += 1
            state[f"since {name}"][who] = now[who]
            if process.fatal:
                death[who], cause[who] = now[who], name
            else:
                found.append(pd.DataFrame({"person": who, "time": now[who], "kind": name}))
        stale = active[(winner < len(processes)) & np.isinf(death[active])]
        active = active[np.isinf(death[active])]
    empty = pd.DataFrame({"person": np.zeros(0, int), "time": 0.0, "kind": ""})
    return Lives(people, death, cause, pd.concat([empty, *found], ignore_index=True))


def table(lives, entry, stop, start=None, kept=True):
    """Rows of those alive at entry, from `start` (by default entry), with what ends each in `status`."""
    entry, stop, start = (
        np.broadcast_to(t, len(lives.death)) for t in (entry, stop, entry if start is None else start)
    )
    exit, kept = np.minimum(lives.death, stop), kept & (lives.death > entry)
    events = lives.events[
        (lives.events["time"] > start[lives.events["person"]]) & (lives.events["time"] < exit[lives.events["person"]])
    ]
    ends = {
        "person": np.arange(len(exit)),
        "time": exit,
        "kind": np.where(lives.death <= stop, lives.cause, "censored"),
    }
    rows = pd.concat([events, pd.DataFrame(ends)]).sort_values(["person", "time"], ignore_index=True)
    rows = rows[kept[rows["person"]]].reset_index(drop=True)
    person = rows["person"].to_numpy()
    begins = rows.groupby("person")["time"].shift().fillna(pd.Series(start[person]))
    own = {"id": person, "start": begins, "stop": rows["time"], "status": rows["kind"], "entry": entry[person]}
    return pd.DataFrame(own).join(lives.people.iloc[person].reset_index(drop=True))
