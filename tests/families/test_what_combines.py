"""Each cell of the manual's table of what combines, on tiny data. frailty/test_combinations.py predicts from pairs."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jfbayes as jf
from tests import support
from tests.manual import what_combines

TABLE = what_combines()
TERMS = {
    "value": "value(y)",
    "strata": "strata(site) + offset(w)",
    "centre": "(1 | site)",
    "s": "s(z, k=4)",
    "terms": "half(z)",
    "previous": "previous()",
    "impute": "blank",
}
HAZARD = {
    "Breslow": {"baseline": jf.Breslow()},
    "varying": {"varying": {"x": jf.Spline([])}},
    "terms": {"terms": {"half": lambda z: z / 2}},
}
RECURRENT = {"gap": {"clock": "gap"}, "once": {"once": True}, "Between": {"once": True}}
MODEL = {
    "frailty": {"frailty": "lognormal"},
    "correlated": {"frailty": "correlated"},
    "population": {"population": "rate"},
    "cure": {"cure": "1"},
    "AtLeastOneEvent": {"ascertainment": jf.AtLeastOneEvent(0, 1)},
    "NoEventBefore": {"ascertainment": jf.NoEventBefore(0.25)},
    "impute": {"missing": "impute"},
    "dropout": {"dropout": "1"},
}
PRIORS = {
    "borrow": lambda name: {f"{name}[x]": jf.borrow({"estimate": [0.0], "se": [0.3]})},
    "priors": lambda name: lambda: {f"{name}[x]": dist.Normal(0, 1)},
    "Horseshoe": lambda name: {name: jf.Horseshoe(nonzero=1)},
}
READER = {
    "entry": {"entry": "entry"},
    "AtLeastOneEvent": {"entry": "entry"},
    "NoEventBefore": {"entry": "entry"},
    "weights": {"weights": "w"},
    "unit": {"unit": "side"},
    "count": {"event": None, "count": "event"},
    "types": {"event": {"a": "a", "b": "b"}},
    "causes": {"terminal": {"c": "c", "d": "d"}},
    "died_after": {"died_after": "contact"},
    "dropout": {"dropout": "left"},
}

ID = np.arange(24)
PEOPLE = pd.DataFrame({"id": ID, "x": ID % 2, "z": np.sin(ID), "site": ID // 8, "w": 1 + ID / 24, "exit": 3 + ID / 12})
PEOPLE = PEOPLE.assign(died=ID % 3 > 0, c=ID % 3 == 1, d=ID % 3 == 2, left=ID % 6 == 0, entry=1.0, rate=0.05, side="a")
PEOPLE = PEOPLE.assign(blank=np.where(ID % 7, np.cos(2 * ID), np.nan), contact=np.where(ID % 3, 2.5, np.nan))
PEOPLE = PEOPLE.assign(onset=0.5 + ID / 60, well=1.0, found=np.where(ID % 5, 2.0, np.nan))
VISITS = PEOPLE.merge(pd.DataFrame({"t": [1.0, 1.5, 2.0]}), "cross").eval("y = z + t + sin(7 * id * t)")
BEFORE = PEOPLE.assign(start=0.0, stop=PEOPLE["onset"], event=1, a=ID < 12, b=ID >= 12, contact=np.nan)
BEFORE = BEFORE.assign(died=False, c=False, d=False, left=False, state="well", to="ill")
AFTER = PEOPLE.assign(start=PEOPLE["onset"], stop=PEOPLE["exit"], event=0, a=False, b=False, state="ill")
ROWS = pd.concat([BEFORE, AFTER.assign(to=np.where(PEOPLE["died"], "dead", "ill"))], ignore_index=True)


def merged(options, features):
    return {key: value for name in features for key, value in options.get(name, {}).items()}


def events(features):
    options = merged(READER, features)
    if "states" in features:
        moves = {"a": ("well", "ill"), "c": (["well", "ill"], "dead")}
        exact = {"exact_times": "Between" not in features, "transitions": moves}
        return jf.read_states(ROWS, id="id", start="start", stop="stop", state="state", to="to", **exact, **options)
    if "unit" in features:
        findings = {"event": None, "count": "event"} if "Between" in features else {}
        return support.events(pd.concat([ROWS, ROWS.assign(side="b")]), terminal="died", **options | findings)
    if "Between" in features:
        onsets = jf.Between("well", "found")
        return jf.read_subjects(PEOPLE, id="id", stop="exit", terminal="died", events=onsets, **options)
    return support.events(ROWS, **{"terminal": "died"} | options)


def build(family, *features):
    formula = " + ".join(["x", "I(z * x)", *(TERMS[name] for name in features if name in TERMS)])
    options, shared, own = (merged(part, features) for part in (MODEL, HAZARD, RECURRENT))
    for name in PRIORS.keys() & features:
        options["priors"] = PRIORS[name]("survival" if family == "MarkerModel" else "terminal")
    if family == "MarkerModel":
        model = jf.MarkerModel(
            "y ~ t", survival=jf.Hazard(formula, **shared, **own) if shared | own else formula, **options
        )
        reading = {"id": "id", "time": "t", "stop": "exit", "terminal": "died"} | merged(READER, features)
        data = events(features) if {"states", "Between"} & set(features) else jf.read_markers(VISITS, **reading)
        return model, data
    shared = {"baseline": jf.Weibull()} | shared
    recurrent = jf.Hazard(formula, **shared, **own)
    terminal = jf.Hazard(formula + " + value(y)" * (family == "JointModel" and "value" not in features), **shared)
    options["recurrent"] = dict.fromkeys("ab", recurrent) if "types" in features else recurrent
    options["terminal"] = dict.fromkeys("cd", terminal) if "causes" in features else terminal
    if "states" in features:
        options |= {"recurrent": {"a": recurrent}, "terminal": {"c": terminal}}
    if family == "FrailtyModel":
        return jf.FrailtyModel(**options), events(features)
    data = events(features).with_markers(VISITS[["id", "t", "y"]], time="t")
    return jf.JointModel({"y": "y ~ t"}, **options), data


def bind(family, *features):
    model, data = build(family, *features)
    model._bind(data).screen()
    if set(features) == {"Horseshoe", "weights"}:  # Only the fit refuses these, before it draws.
        model.sample(data, draws=1)


def test_the_table_has_a_row_for_each_feature():
    assert set(TABLE) == {*TERMS, *HAZARD, *RECURRENT, *MODEL, *PRIORS, *READER, "states"}


@pytest.mark.parametrize(("name", "family"), [(name, family) for name, row in TABLE.items() for family in row.families])
def test_a_cell(name, family):
    if TABLE[name].families[family]:
        bind(family, name)
    else:
        with pytest.raises((jf.ModelError, jf.DataError, TypeError)) as refusal:
            bind(family, name)
        assert refusal.type is not TypeError or "unexpected keyword argument" in str(refusal.value)


def test_a_horseshoe_goes_with_a_users_term():
    bind("FrailtyModel", "Horseshoe", "terms")


# The gap clock's pairs can be fitted, and test_combinations.py has their refused predictions.
@pytest.mark.parametrize(
    "pair", [(name, other) for name, row in TABLE.items() if name != "gap" for other in row.not_with], ids=" and ".join
)
def test_a_refused_pair(pair):
    for family in ("FrailtyModel", "JointModel"):
        with pytest.raises(jf.ModelError):
            bind(family, *pair)
