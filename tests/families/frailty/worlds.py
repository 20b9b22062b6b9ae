"""Models with the newer terms, each beside the same world written as plain rates for the forward simulator."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

import jfbayes as jf
from benchmarks.studies.simulators import forward
from benchmarks.studies.simulators.forward import Process

END = 4.0
CUBIC = np.array([0.8, 0.4, -0.6, 0.1, 0.5])
EFFECT = BSpline([0] * 4 + [1.5] + [END] * 4, CUBIC, 3)


def weibull(level, shape, slope=0.0):
    return lambda t, people, state: np.exp(level + slope * people["x"]) * shape * t ** (shape - 1)


def times(rate, factor):
    return lambda t, people, state: rate(t, people, state) * np.exp(factor(t, people, state))


def hazard(formula="x", **options):
    return jf.Hazard(formula, jf.Weibull(), **options)


def named(name, level, shape, slope):
    return {f"{name}_log_rate": level, f"{name}_shape": shape, f"{name}[x]": slope}


class World(NamedTuple):
    model: jf.FrailtyModel
    parameters: dict
    processes: dict
    history: bool = False  # Whether events before entry are recorded.
    cure: float = 0.0

    def live(self, rng, people):
        u = forward.frailties(rng, len(people), self.model.frailty, self.parameters.get("theta"))
        return forward.live(rng, people, u, self.processes, END, rng.random(len(people)) >= self.cure)

    @property
    def types(self):
        return [name for name, process in self.processes.items() if not process.fatal]

    @property
    def causes(self):
        return {name: [name, *["population"] * (name == self.model.excess_cause)] for name in self.model.causes}

    def event_free(self, lives, until):
        return lives.count([name for name, p in self.processes.items() if p.once], 0, until) == 0

    def data(self, lives, entry=0.0):
        kept = self.history or self.event_free(lives, entry)
        return self.read(forward.table(lives, entry, END, 0.0 if self.history else None, kept))

    def read(self, frame, **options):
        roles = {"event": {name: ("status", name) for name in self.types}}
        roles["terminal"] = {name: ("status", codes) for name, codes in self.causes.items()}
        return jf.read_events(frame, id="id", start="start", stop="stop", entry="entry", **roles, **options)


def people(rng, size, **fixed):
    columns = {"x": rng.integers(2, size=size), "g": rng.choice(["a", "b"], size), "o": rng.normal(0, 0.3, size)}
    return pd.DataFrame(columns | {"rate": 0.08} | fixed, range(size))


TYPES = named("a", -0.7, 1.2, 0.4) | named("b", -1.5, 1.0, -0.3) | named("c", -2.5, 1.4, 0.5) | named("d", -2.4, 1.0, 0)
TYPES |= {"theta": 0.7, "gamma[b]": 0.5, "gamma[c]": 1.3, "gamma[d]": -0.5}
FOUR = {
    "a": Process(weibull(-0.7, 1.2, 0.4)),
    "b": Process(weibull(-1.5, 1.0, -0.3), 0.5),
    "c": Process(weibull(-2.5, 1.4, 0.5), 1.3, fatal=True),
    "d": Process(weibull(-2.4, 1.0), -0.5, fatal=True),
}
BACKGROUND = {"population": Process(lambda t, people, state: people["rate"], None, fatal=True)}


def four(a=None, b=None, c=None, **options):
    return jf.FrailtyModel(
        {"a": a or hazard(), "b": b or hazard()}, {"c": c or hazard(), "d": hazard()}, origin=0, **options
    )


def stratified(t, people, state):
    return np.where(people["g"] == "a", np.exp(-0.9), np.exp(-1.2) * 1.5 * t**0.5) * np.exp(people["o"])


WORLDS = {
    "types": World(four(), TYPES, FOUR),
    "types, cure, excess, gap": World(
        four(b=hazard(clock="gap"), frailty="lognormal", cure="1", population={"d": "rate"}),
        TYPES | {"cure": [np.log(0.25)], "b_shape": 1.5},
        FOUR | BACKGROUND | {"b": Process(lambda t, p, s: weibull(-1.5, 1.5, -0.3)(t - s["since b"], p, s), 0.5)},
        history=True,
        cure=0.2,
    ),
    "strata, offset, varying": World(
        jf.FrailtyModel(
            hazard("x + strata(g) + offset(o)", varying={"x": jf.Spline([1.5], end=END)}),
            hazard(varying={"x": jf.Piecewise([2])}),
            origin=0,
        ),
        {"recurrent_log_rate": [-0.9, -1.2], "recurrent_shape": [1, 1.5], "recurrent_varying": CUBIC}
        | {"terminal_log_rate": -2, "terminal_shape": 1.3, "terminal_varying": [-0.6, 0.5], "theta": 0.6, "gamma": 0.8},
        {
            "recurrent": Process(times(stratified, lambda t, p, s: p["x"] * EFFECT(t))),
            "terminal": Process(
                times(weibull(-2, 1.3), lambda t, p, s: p["x"] * np.where(t <= 2, -0.6, 0.5)), 0.8, True
            ),
        },
    ),
    "once": World(four(b=hazard(once=True)), TYPES, FOUR | {"b": FOUR["b"]._replace(once=True)}),
    "illness-death": World(
        jf.FrailtyModel(hazard(once=True), hazard("x + previous()"), origin=0),
        named("recurrent", -1.2, 1.1, 0.4)
        | named("terminal", -2.4, 1.2, -0.3)
        | {"terminal[previous()]": 1.2, "theta": 0.5, "gamma": 0.7},
        {
            "recurrent": Process(weibull(-1.2, 1.1, 0.4), once=True),
            "terminal": Process(times(weibull(-2.4, 1.2, -0.3), lambda t, p, s: 1.2 * s["recurrent"]), 0.7, True),
        },
    ),
    "previous, cure, excess": World(
        four(
            hazard("x + minimum(previous(), 2)"), c=hazard("x + I(previous(b) > 0)"), cure="1", population={"d": "rate"}
        ),
        TYPES | {"a[minimum(previous(), 2)]": 0.25, "c[I(previous(b) > 0)]": 0.9, "cure": [np.log(0.25)]},
        FOUR
        | BACKGROUND
        | {
            "a": Process(times(FOUR["a"].rate, lambda t, p, s: 0.25 * np.minimum(s["a"] + s["b"], 2))),
            "c": Process(times(FOUR["c"].rate, lambda t, p, s: 0.9 * (s["b"] > 0)), 1.3, True),
        },
        history=True,
        cure=0.2,
    ),
}
