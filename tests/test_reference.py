"""The shared reference fits, run by their own checker."""

import json
import runpy

import pytest

from tests.support import SHARED, needs_shared

FOLDER = SHARED / "reference"
FILES = (
    [FOLDER / name for name in ("cases.json", "extensions.json", "incomplete.json", "structures.json")]
    if FOLDER.is_dir()
    else []
)
CASES = {
    case["name"]: case
    for file in FILES
    for case in json.loads(file.read_text())
    if case["group"] not in ("linked", "intervals")
}


def fitted(case):
    check = runpy.run_path(str(FOLDER / "check.py"))
    model, data = check["build"](case, FOLDER)
    return model.optimize(data, method="mle"), check["differences"]


@needs_shared
@pytest.mark.parametrize("name", list(CASES) or ["absent"])
@pytest.mark.long
def test_reference_case(name):
    fit, differences = fitted(CASES[name])
    assert differences(fit, CASES[name]["expected"], CASES[name].get("tolerance", 1)) == []
