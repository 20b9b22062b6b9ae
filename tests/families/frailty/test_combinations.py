"""Every pair of features works, unless the manual's table says why it is refused."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import jfbayes as jf
from jfbayes.inference.compiling import Objective
from tests.manual import what_combines
from tests.support import assert_recorded, cohort, events, known

RULES = {"AtLeastOneEvent": jf.AtLeastOneEvent(0, 1), "NoEventBefore": jf.NoEventBefore(1)}
TERMS = {"strata": " + strata(arm) + offset(rate)", "centre": " + (1 | site)", "previous": " + I(previous() > 0)"}
FEATURES = [
    "entry",
    "gap",
    "Breslow",
    "correlated",
    "population",
    "cure",
    "unit",
    "varying",
    "weights",
    "count",
    "once",
]
FEATURES += ["types", "causes", *RULES, *TERMS]
REFUSED = {frozenset((name, other)) for name, row in what_combines().items() for other in row.not_with}
PAIRS = [pair for pair in combinations(FEATURES, 2) if set(pair) != set(RULES)]  # A model has one rule.


def build(features):
    formula = "x" + "".join(term for name, term in TERMS.items() if name in features)
    shared = {"baseline": jf.Breslow() if "Breslow" in features else jf.Weibull()}
    shared["varying"] = {"x": jf.Spline([])} if "varying" in features else None
    recurrent = jf.Hazard(formula, **shared, clock="gap" if "gap" in features else "calendar", once="once" in features)
    terminal, rates = jf.Hazard(formula, **shared), "rate" if "population" in features else None
    return jf.FrailtyModel(
        dict.fromkeys("ab", recurrent) if "types" in features else recurrent,
        dict.fromkeys("cd", terminal) if "causes" in features else terminal,
        frailty="correlated" if "correlated" in features else "gamma",
        population={"d": rates} if "causes" in features and rates else rates,
        cure="1" if "cure" in features else None,
        ascertainment=next((rule for name, rule in RULES.items() if name in features), None),
    )


def table(features, rng):
    frame = cohort(rng, 140).assign(rate=0.05, entry=1.0 * bool(features & {"entry", *RULES}))
    if "once" in features:
        frame["event"] *= frame.groupby("id")["event"].cumsum() == 1
    subject = frame.assign(early=(frame["stop"] <= 1) & (frame["event"] == 1)).groupby("id")
    early, kept = subject["early"].transform("any"), subject["stop"].transform("max") > 1
    frame = frame[kept & (early if "AtLeastOneEvent" in features else ~early if "NoEventBefore" in features else True)]
    if "count" in features:  # No row may be only partly inside the window.
        across = (frame["start"] < 1) & (frame["stop"] > 1)
        frame = pd.concat(
            [frame[across].assign(stop=1.0, event=0, death=0), frame.assign(start=frame["start"].mask(across, 1.0))]
        )
    if "unit" in features:
        second = frame.sort_values("stop").groupby("id").tail(1).assign(start=0.0, side="right", event=0)
        frame = pd.concat([frame.assign(side="left"), second])
    rank = pd.factorize(frame["id"], sort=True)[0]
    first = pd.Series(rank, frame.index).groupby(frame["id"].to_numpy()).transform("first") % 2
    frame = frame.assign(
        arm=rank // 2 % 2,
        site=rank % 5,
        w=1 + rank % 3,
        a=frame["event"] * first.to_numpy(),
        c=frame["death"] * first.to_numpy(),
    )
    frame = frame.assign(b=frame["event"] - frame["a"], d=frame["death"] - frame["c"])
    roles = {"entry": "entry", "event": None, "unit": "side" if "unit" in features else None}
    roles["count" if "count" in features else "event"] = {"a": "a", "b": "b"} if "types" in features else "event"
    roles |= {"terminal": {"c": "c", "d": "d"}} if "causes" in features else {}
    return events(frame, **roles, weights="w" if "weights" in features else None)


def use(features, rng):
    model, data = build(features), table(features, rng)
    study = model._bind(data)
    study.screen()
    start = study.layout.forward(np.zeros(study.layout.size))[0]
    assert (model.log_likelihood(data, start).abs() < 1500).all()  # Neither NaN nor the stand-in for log 0.
    fit, row = known(model, data, start), {"x": [1], "arm": [0], "site": [0], "rate": [0.05]}
    twice = study.replicator().repeated(2)
    outcome = twice.run(start, np.tile(data.exit + 1, 2), rng)
    assert_recorded(twice.recorded(outcome), outcome, start)
    assert outcome.died.any() and all(len(outcome.events[name].row) for name in study.event_types)
    assert (fit.mean_events(row, [1, 3], draws=2)["estimate"].diff().iloc[1:] > 0).all()
    forecast = fit.forecast(ids=data.ids[~data.died][0], horizon=1.5, landmark=2, draws=2)
    assert forecast["estimate"].between(0 if "once" in features else 1e-5, 50).all()


@pytest.mark.parametrize("pair", PAIRS, ids=" and ".join)
def test_a_pair(rng, pair):
    if frozenset(pair) in REFUSED:
        with pytest.raises(jf.ModelError, match=r"cannot have|not identified|not supported"):
            use(set(pair), rng)
    else:
        use(set(pair), rng)


@pytest.mark.parametrize(
    ("features", "purpose"),
    [
        (
            {"correlated", "population", "AtLeastOneEvent", "unit", "types", "count", "strata", "varying", "weights"},
            "marginal",
        ),
        ({"correlated", "Breslow", "gap", "cure", "NoEventBefore", "centre", "previous", "strata"}, "latent"),
    ],
)
@pytest.mark.long
def test_many_at_once_have_the_right_gradient(rng, features, purpose):
    objective = Objective(build(features)._bind(table(features, rng)).target(purpose))
    z, direction = rng.normal(0, 0.2, (2, objective.target.layout.size + objective.target.latent_size))
    difference = (objective(z + 1e-4 * direction)[0] - objective(z - 1e-4 * direction)[0]) / 2e-4
    assert objective(z)[1] @ direction == pytest.approx(difference, rel=1e-4)
