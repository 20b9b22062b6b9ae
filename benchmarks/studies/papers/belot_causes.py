"""Two causes of our differences from Belot et al., tested on the scenarios that played no part in guessing them.

The causes: their patients were followed for about two years, and died of other causes at about two thirds of the rate
that the fit subtracted. The pass marks, over the 36 rows of scenarios 1, S2 and S3: every mean standard error is
within 10% of the paper's, and at most 5 biases differ from the paper's by |z| > 1.96.
"""

from dataclasses import replace

from benchmarks.studies import performance
from benchmarks.studies.papers import belot
from benchmarks.studies.runner import Study


def tabulate(name, rows):
    return {name: performance.tabulate("belot", rows)["belot"]}


SCENARIOS = {name: replace(belot.SCENARIOS[name], years=2, other_causes=2 / 3) for name in ("1", "S2", "S3")}
STUDY = Study("belot_causes", SCENARIOS, tabulate)

if __name__ == "__main__":
    STUDY.main()
