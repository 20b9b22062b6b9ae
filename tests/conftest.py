import os

import matplotlib
import numpy as np
import pytest

from tests import support

matplotlib.use("Agg")


def pytest_configure(config):
    # The tests keep their compiled code with the checkout, and leave the user's cache alone.
    os.environ.setdefault("JFBAYES_CACHE", str(support.ROOT / ".compiled_cache"))
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Each worker has a core, and idle threads would spin on it.


def pytest_report_header():
    return f"JFBAYES_TEST_SEED={support.SEED // 1000}"


@pytest.fixture
def rng():
    return np.random.default_rng(support.SEED)


@pytest.fixture
def home(tmp_path, monkeypatch):
    """A home folder of the test's own. Nothing may be left in the working folder, such as a folder called ~."""
    home, working = tmp_path / "home", tmp_path / "working"
    home.mkdir(), working.mkdir()
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.setenv("USERPROFILE", str(home))
    monkeypatch.chdir(working)
    yield home
    assert not list(working.iterdir())


@pytest.fixture(scope="session")
def late_frame():
    return support.cohort(np.random.default_rng(support.SEED), 140, late=3.0)


@pytest.fixture(scope="session")
def late_data(late_frame):
    return support.events(late_frame)


@pytest.fixture(scope="session")
def posterior(late_data):
    return support.joint().sample(late_data, **support.QUIET)


@pytest.fixture(scope="session")
def marker_data():
    return support.markers(support.marker_cohort(np.random.default_rng(support.SEED), 140))


@pytest.fixture(scope="session")
def marker_posterior(marker_data):
    return support.marker_model().sample(marker_data, **support.QUIET)


@pytest.fixture(scope="session")
def small_data():
    return support.events(support.cohort(np.random.default_rng(support.SEED), 25))
