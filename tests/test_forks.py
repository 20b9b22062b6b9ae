import subprocess
import sys

import pytest

from tests import support

PROGRAM = """
import os, signal, sys
import jfbayes as jf

fit = jf.load(sys.argv[1])
fit.survival()  # The parent's only use of JAX.
calls = {
    "sample": lambda: fit.model.sample(fit.data, progress=False),
    "load": lambda: jf.load(sys.argv[1]),
    "frailties": lambda: fit.frailties(),
    "survival": lambda: fit.survival(),
    "prior_check": lambda: fit.model.prior_check(fit.data),
    "idata": lambda: fit.to_idata(log_likelihood=False),
    "summary": lambda: fit.summary(),
}
for name, call in calls.items():
    if not (child := os.fork()):
        signal.alarm(120)  # A hang then ends with no line.
        try:
            call()
            print(name, "ran", flush=True)
        except jf.ModelError as error:
            print(name, "refused" if "spawn" in str(error) else error, flush=True)
        os._exit(0)
    os.waitpid(child, 0)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.long
def test_a_fork_refuses_whatever_needs_compiled_code():
    saved = support.ROOT / "tests/fixtures/format_3/frailty-posterior.nc"
    output = subprocess.run([sys.executable, "-c", PROGRAM, saved], check=True, capture_output=True, text=True).stdout
    refused = dict.fromkeys(["sample", "survival", "prior_check", "idata"], "refused")
    ran = dict.fromkeys(["load", "frailties", "summary"], "ran")  # These integrate in NumPy, if at all.
    assert dict(line.split(" ", 1) for line in output.splitlines()) == refused | ran
