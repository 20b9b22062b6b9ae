"""Simulation-based calibration of NUTS, in five designs with Weibull baselines and in one that must fail."""

from functools import partial

from benchmarks.studies.calibration import designs
from benchmarks.studies.calibration.ranking import ranks, tabulate
from benchmarks.studies.runner import Study

SCENARIOS = {design: partial(ranks, design) for design in designs.DESIGNS}
STUDY = Study("calibration", SCENARIOS, tabulate, replicates=400)

if __name__ == "__main__":
    STUDY.main()
