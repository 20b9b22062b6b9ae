"""The manual's code blocks, the notebooks at a reduced size, and the papers' programs."""

import re
import runpy
import subprocess
import sys

import numpy as np
import pytest

from tests.support import ROOT, SHARED

pytestmark = pytest.mark.examples
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if BLOCK.search(page.read_text("utf-8")) and page.name != "api.md"  # test_docstrings.py runs that one.
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(BLOCK.findall(page.read_text("utf-8"))), encoding="utf-8")
    done = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("notebook", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs(notebook):
    if "../../shared/" in notebook.read_text("utf-8") and not SHARED.is_dir():
        pytest.skip("needs the peers' data in ../shared")
    done = subprocess.run(
        [sys.executable, "notebooks/run.py", "--quick", notebook.stem], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("program", sorted((ROOT / "models").glob("*.py")), ids=lambda path: path.stem)
def test_a_papers_program_samples(program):
    table = runpy.run_path(str(program))["main"](draws=10, chains=1)
    assert np.isfinite(table["mean"].astype(float)).all()
