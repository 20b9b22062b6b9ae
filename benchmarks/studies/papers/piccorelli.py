"""A marker and survival under delayed entry: Table 3 of Piccorelli and Schluchter, and their Weibull scenario."""

from dataclasses import dataclass

import numpy as np

import jfbayes as jf
from benchmarks.studies import fitting, performance
from benchmarks.studies.runner import Study
from benchmarks.studies.simulators import visits

SUBJECTS, FIRST_AGE, LAST_AGE, NOISE = 300, 6.0, 45.0, np.sqrt(105.0)
# The marker's intercept, its slope and log survival: their means, the effects of w on them, and their covariance.
MEANS, EFFECTS = np.array([108.0, -1.65, 3.6]), np.array([10.8, 0.165, 0.36])
COVARIANCE = np.array([[458.0, -18.4, -3.23], [-18.4, 2.05, 0.57], [-3.23, 0.57, 0.26]])
LABELS = [
    *("marker[Intercept]", "marker[age]", "survival[Intercept]"),
    *("marker[w]", "marker[age:w]", "survival[w]"),
]
WEIBULL_SHAPE, WEIBULL_RATE, WEIBULL_LOADINGS, WEIBULL_MEDIAN = 4.465, 1.05e-7, np.array([0.0113, 0.3208]), 33.7


@dataclass(frozen=True)
class Scenario:
    """A `share` of the subjects enter at `late_age` and the rest at 6. The paper gives no visits: ours are yearly."""

    late_age: float
    share: float
    weibull: bool = False

    def simulate(self, rng):
        w = rng.normal(size=SUBJECTS)
        deviations = rng.multivariate_normal(np.zeros(3), COVARIANCE, SUBJECTS, method="cholesky")
        latent = MEANS + np.outer(w, EFFECTS) + deviations
        death = np.exp(latent[:, 2])
        if self.weibull:
            stretch = np.exp(deviations[:, :2] @ WEIBULL_LOADINGS + EFFECTS[2] * w)
            death = stretch * (rng.exponential(size=SUBJECTS) / WEIBULL_RATE) ** (1 / WEIBULL_SHAPE)
        entry = np.where(rng.uniform(size=SUBJECTS) < self.share, self.late_age, FIRST_AGE)
        return visits.marker_table(rng, latent, NOISE, entry, death, LAST_AGE, 1.0, w=w)

    def __call__(self, rng):
        model = jf.MarkerModel(marker="y ~ age * w", random="1 + age", survival="w")
        models = {"corrected": model, "uncorrected": model.replace(delayed_entry="naive")}
        truth = dict(zip(LABELS, [*MEANS, *EFFECTS], strict=True))
        if self.weibull:
            truth["survival[Intercept]"] = np.log(WEIBULL_MEDIAN)
        return fitting.estimates(models, jf.read_markers(self.simulate(rng), **visits.COLUMNS), truth)


SCENARIOS = {
    f"{law}-{age}-{share}": Scenario(age, share, law == "weibull")
    for law in ("lognormal", "weibull")
    for age in (10, 20, 30)
    for share in (0.2, 0.5, 0.8)
}
STUDY = Study("piccorelli", SCENARIOS, performance.tabulate)

if __name__ == "__main__":
    STUDY.main()
