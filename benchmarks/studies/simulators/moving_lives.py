"""Whole lives that move between states, in plain NumPy that shares no code with jfbayes' simulator or its engine."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import jfbayes as jf


class Move(NamedTuple):
    """Its cumulative rate is (t / scale)**shape, or that of `rates` between `knots`, times u**power * exp(effect * x).

    `in_states` has the log of a further factor in each state but the first that it leaves.
    """

    origins: tuple[str, ...]
    target: str
    scale: float = 1.0
    shape: float = 1.0
    clock: str = "calendar"
    power: float = 1.0
    effect: float = 0.0
    in_states: tuple[float, ...] = ()
    knots: tuple[float, ...] = ()
    rates: tuple[float, ...] = ()

    def _table(self):
        edges = np.array([0, *self.knots, 1e6])
        return edges, np.append(0, np.cumsum(np.diff(edges) * self.rates))

    def cumulative(self, t):
        return np.interp(t, *self._table()) if self.rates else (t / self.scale) ** self.shape

    def inverse(self, total):
        return np.interp(total, *self._table()[::-1]) if self.rates else self.scale * total ** (1 / self.shape)


class World(NamedTuple):
    moves: dict[str, Move]
    theta: float = 0.0
    frailty: str = "gamma"

    @property
    def transitions(self):
        return {name: (list(move.origins), move.target) for name, move in self.moves.items()}

    @property
    def living(self):
        return list(dict.fromkeys(state for move in self.moves.values() for state in move.origins))

    def model(self, **options):
        """The model that is right for this world. Its first move must be between living states."""
        sides = {True: {}, False: {}}
        for name, move in self.moves.items():
            baseline = jf.Piecewise(knots=list(move.knots)) if move.rates else jf.Weibull()
            formula = "x + state" if move.in_states else "x"
            sides[move.target in self.living][name] = jf.Hazard(formula, baseline, move.clock)
        return jf.FrailtyModel(
            sides[True], sides[False] or None, **{"frailty": self.frailty if self.theta else None} | options
        )

    def parameters(self):
        found = {"theta": self.theta} if self.theta else {}
        for place, (name, move) in enumerate(self.moves.items()):
            found[name] = [move.effect, *move.in_states]
            found[f"{name}_log_rate"] = np.log(move.rates) if move.rates else -move.shape * np.log(move.scale)
            found |= {} if move.rates else {f"{name}_shape": move.shape}
            found |= {f"gamma[{name}]": move.power} if place and self.theta else {}
        return found

    def frailties(self, rng, count):
        if not self.theta:
            return np.ones(count)
        if self.frailty == "gamma":
            return rng.gamma(1 / self.theta, self.theta, count) + 1e-300
        return rng.lognormal(0, np.sqrt(self.theta), count)

    def lives(self, rng, x, stop, initial, u=None, start=0.0, entered=0.0):
        """A row for each stay, until death or `stop`. Each move has its own waiting time, and the first one wins."""
        count, names = len(x), np.array([move.target for move in self.moves.values()], object)
        u, stop = self.frailties(rng, count) if u is None else u, np.broadcast_to(stop, count)
        who, now, zero = np.arange(count), np.full(count, float(start)), np.full(count, float(entered))
        state, stays = np.broadcast_to(np.asarray(initial, object), count), []
        while len(who):
            times = np.full((len(self.moves), len(who)), np.inf)
            for waits, move in zip(times, self.moves.values(), strict=True):
                for origin, log_factor in zip(move.origins, np.append(0, move.in_states or [0] * 9), strict=False):
                    here = state == origin
                    since = zero[here] * (move.clock == "gap")
                    with np.errstate(over="ignore", divide="ignore"):
                        factor = u[who[here]] ** move.power * np.exp(move.effect * x[who[here]] + log_factor)
                        total = move.cumulative(now[here] - since) + rng.exponential(size=here.sum()) / factor
                        waits[here] = np.maximum(since + move.inverse(total), np.nextafter(now[here], np.inf))
            end = np.minimum(times.min(axis=0), stop[who])
            to = np.where(end < stop[who], names[times.argmin(axis=0)], None)
            stays.append(pd.DataFrame({"id": who, "start": now, "stop": end, "from": state, "to": to, "x": x[who]}))
            going = np.any([to == name for name in self.living], axis=0)
            who, now, zero, state = who[going], end[going], end[going], to[going]
        return pd.concat(stays, ignore_index=True)

    def read(self, rows, **options):
        columns = {"id": "id", "start": "start", "stop": "stop", "state": "from", "to": "to"}
        return jf.read_states(rows, **columns | {"transitions": self.transitions} | options)

    def outcomes(self, rows, time, start=0.0):
        """Whether each life is in each living state at a time, and since `start` its time there and its moves."""
        subject, found = pd.factorize(rows["id"])[0], {}
        lower, upper = rows["start"].to_numpy(), rows["stop"].to_numpy()
        here = {state: (rows["from"] == state).to_numpy() for state in self.living}
        for state in self.living:
            found["occupancy", state] = here[state] & (lower < time) & (upper >= time)
            found["time", state] = here[state] * (upper.clip(start, time) - lower.clip(start, time))
        for name, move in self.moves.items():
            made = np.any([here[origin] for origin in move.origins], axis=0) & (rows["to"] == move.target).to_numpy()
            found["moves", name] = made & (upper > start) & (upper <= time)
        return pd.DataFrame({key: np.bincount(subject, amounts) for key, amounts in found.items()})

    def curves(self, fit, times, **options):
        """A fit's predictions of the same outcomes for x = 1, with a row for each time."""
        found, ask = {}, {"newdata": {"x": 1}, "times": times, "draws": 2} | options
        occupancy = fit.occupancy(**ask)
        for state in self.living:
            found["occupancy", state] = occupancy[occupancy["state"] == state]
            found["time", state] = fit.restricted_mean(state=state, **ask)
        for name, move in self.moves.items():
            recurs = move.target in self.living
            found["moves", name] = fit.mean_events(event=name, **ask) if recurs else fit.incidence(cause=name, **ask)
        return pd.DataFrame({key: table["estimate"].to_numpy() for key, table in found.items()}, times)


def hospital(stay=0.05, theta=0.8, **changes):
    """Admissions, short stays on the gap clock, and a rate of death that is seven times as high in hospital."""
    moves = {
        "admission": Move(("home",), "hospital", 1.2, 1.1, effect=-0.4),
        "discharge": Move(("hospital",), "home", stay, 1.3, "gap", -0.4, 0.1),
        "death": Move(("home", "hospital"), "dead", 10.0, 1.2, power=1.0, effect=-0.2, in_states=(2.0,)),
    }
    return World({name: move._replace(**changes.get(name, {})) for name, move in moves.items()}, theta)
