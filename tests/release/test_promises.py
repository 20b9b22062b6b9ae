"""Programs and saved files that worked with a release go on working. Each folder here is one release's record."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest

import jfbayes as jf
from tests.release import record

RELEASES = sorted(path.parent for path in record.HERE.glob("*/interface.json"))
# Values that 9c312a5 changed, by fit, table, column and row. They are held to its figures. Beside each are the relative
# errors before and since, against rules with four times the cells and half the spacing of nodes, which agree with rules
# half as fine to 1e-6. The mean counts were corrected. The linked curves are as near as before: their rule over the
# random effects is good to about 3e-4, and its nodes moved.
CHANGED = [
    ("format_1/frailty-posterior.nc", "mean_events", "estimate", 0),  # 2.6e-5, 3.8e-7
    ("format_1/frailty-posterior.nc", "mean_events", "estimate", 1),  # 2.4e-5, 5.8e-7
    ("format_1/frailty-posterior.nc", "mean_events", "upper", 0),  # 8.5e-5, 9.3e-7
    ("format_2/linked-map.nc", "hazard", "estimate", 1),  # 8.8e-5, 6.7e-5
    ("format_2/linked-map.nc", "trajectory", "lower", 1),  # 1.4e-4, 1.1e-4
    ("format_2/linked-posterior.nc", "overall survival", "upper", 1),  # 9.3e-7, 2.8e-5
    ("format_2/linked-posterior.nc", "hazard", "lower", 1),  # 1.8e-4, 1.1e-4
    ("format_2/linked-posterior.nc", "trajectory", "estimate", 1),  # 2.2e-4, 2.8e-4
    ("format_2/linked-posterior.nc", "trajectory", "lower", 1),  # 1.9e-4, 2.3e-4
]


@cache
def recorded(folder, kind):
    found = json.loads((folder / f"{kind}.json").read_text())
    if kind == "fits" and folder.name in ("8d61462", "d3cb48b"):
        later = recorded(record.HERE / "9c312a5", kind)
        for fit, table, column, row in (place for place in CHANGED if place[0] in found):
            found[fit][table][column][row] = later[fit][table][column][row]
    return found


# Several releases hold most fits, so each is evaluated once.
saved_fit = cache(record.saved_fit)


def promised(kind):
    """The first release's fits and specs stand for the rest in the quick run."""
    return [
        pytest.param(
            folder,
            key,
            value,
            id=f"{folder.name}/{key}",
            marks=[pytest.mark.long] * (folder != RELEASES[0] and kind != "command_line"),
        )
        for folder in RELEASES
        for key, value in recorded(folder, kind).items()
    ]


def broken(old, new):
    """How a call that suited the old signature could fail, or mean something else, under the new one."""
    if old is None:
        return []
    now, before = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}, set()
    found = []
    for place, (name, kind, default) in enumerate(old):
        before.add(name)
        if name not in now:
            found.append(f"{name} is gone")
        elif kind.startswith("POSITIONAL") and now[name][:2] != (place, kind):
            found.append(f"{name} has moved")
        elif default is not None and now[name][2] != default:
            found.append(f"{name} has another default")
    required = [name for name, (_, kind, default) in now.items() if default is None and not kind.startswith("VAR")]
    return found + [f"{name} is new and required" for name in required if name not in before]


def assert_kept(old, new, where=""):
    """Everything in the old record is in the new one. More keys, such as new columns, break nothing."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert key in new, f"{where}/{key} is gone"
            assert_kept(value, new[key], f"{where}/{key}")
    elif np.asarray(old).dtype.kind != "f":
        assert new == old, where
    else:
        assert new == pytest.approx(old, rel=2e-5, abs=1e-7, nan_ok=True), where


def test_the_comparison_of_signatures_sees_each_kind_of_break():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert broken([a, b], [a, b, ["c", "KEYWORD_ONLY", "None"]]) == []
    assert broken([a, b], [a]) == ["b is gone"]
    assert broken([a, b], [b, a]) == ["a has moved", "b has moved"]
    assert broken([a, b], [a, [*b[:2], "2"]]) == ["b has another default"]
    assert broken([a], [a, ["c", "KEYWORD_ONLY", None]]) == ["c is new and required"]


@pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)
def test_names_and_signatures(folder):
    old, new = json.loads((folder / "interface.json").read_text()), record.interface()
    assert not old.keys() - new.keys()
    assert not {name: found for name in old if (found := broken(old[name], new[name]))}


@pytest.mark.parametrize(("folder", "command", "old"), promised("command_line"))
def test_commands_and_flags(folder, command, old):
    new = record.command_line()[command]
    assert [item for item in new if item in old] == old
    assert not [name for name, required in new if required and [name, required] not in old]


@pytest.mark.filterwarnings("error:This fit's log-likelihood")
@pytest.mark.parametrize(("folder", "name", "old"), promised("fits"))
def test_saved_fits_give_the_same_numbers(folder, name, old):
    assert_kept(old, saved_fit(record.SAVED / name))


@pytest.mark.parametrize(("folder", "name", "old"), promised("specs"))
def test_specs_give_the_same_labels_and_likelihood(folder, name, old):
    assert_kept(old, record.spec(folder / "specs" / name, old["parameters"]))


def test_a_seed_gives_the_cohort_of_late_entrants_that_it_gave_in_9c312a5():
    people = pd.DataFrame({"x": np.arange(200) % 2, "entry": np.linspace(0, 3, 200)})
    truth = {"recurrent": [0.5], "terminal": [0.5], "theta": 0.8, "gamma": 0.7, "recurrent_log_rate": -0.8}
    truth |= {"recurrent_shape": 0.9, "terminal_log_rate": -2.0, "terminal_shape": 1.3}
    hazard = jf.Hazard("x", jf.Weibull())
    data = jf.FrailtyModel(hazard, hazard, origin=0).simulate(people, truth, entry="entry", stop=6.0, seed=1)
    assert len(data.to_frame()) == 348 and data.exit.sum() == pytest.approx(878.2841786003894)
