"""Programs and saved files that worked with a release go on working. Each folder here is one release's record."""

import json

import numpy as np
import pytest

from tests.release import record

RELEASES = sorted(path.parent for path in record.HERE.glob("*/interface.json"))
# A released integral had an error of its own, so it is held to the accuracy that the manual states for its rule.
OVER_EFFECTS = ("survival", "overall survival", "hazard", "mean_events", "restricted_mean", "trajectory", "forecast")
STATED = {False: [("/mean_events", 1e-4)], True: [(f"/{name}", 5e-4) for name in OVER_EFFECTS]}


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
        for key, value in json.loads((folder / f"{kind}.json").read_text()).items()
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


def assert_kept(old, new, where="", looser=()):
    """Everything in the old record is in the new one. More keys, such as new columns, break nothing."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert key in new, f"{where}/{key} is gone"
            assert_kept(value, new[key], f"{where}/{key}", looser)
    elif np.asarray(old).dtype.kind != "f":
        assert new == old, where
    else:
        assert new == pytest.approx(
            old, rel=next((rel for part, rel in looser if where.startswith(part)), 2e-5), abs=1e-7, nan_ok=True
        ), where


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
    assert_kept(old, record.saved_fit(record.SAVED / name), looser=STATED["linked" in name])


@pytest.mark.parametrize(("folder", "name", "old"), promised("specs"))
def test_specs_give_the_same_labels_and_likelihood(folder, name, old):
    assert_kept(old, record.spec(folder / "specs" / name, old["parameters"]))
