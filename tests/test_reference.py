"""The shared reference fits, run by their own checker."""

import json
import runpy

import pytest

from tests.support import SHARED, needs_shared

FOLDER = SHARED / "reference"
CASES = json.loads((FOLDER / "cases.json").read_text()) if FOLDER.is_dir() else [{"name": "absent"}]


@needs_shared
@pytest.mark.parametrize("case", CASES, ids=[case["name"] for case in CASES])
def test_reference_case(case):
    check = runpy.run_path(str(FOLDER / "check.py"))
    model, data = check["build"](case, FOLDER)
    assert check["differences"](model.optimize(data, method="mle"), case["expected"]) == []
