"""Simulation-based calibration of what users get by default, of the latent form, and of correlated frailties.

The default model's knots and scaled priors are fixed from a pilot cohort, so that they do not depend on the data that
are fitted. A data set that no study would collect is drawn again, with new parameters: a rule that sees only the data
leaves every posterior as it is. The pass mark: no quantity is rejected at 5%, after Bonferroni's adjustment within its
scenario, and under 2% of fits fail.
"""

from functools import cache, partial

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import BSpline

import jfbayes as jf
from benchmarks.studies.calibration import designs, ranking
from benchmarks.studies.runner import Study
from benchmarks.studies.simulators import histories
from jfbayes.inference.prior_draws import draw_prior

END = 4.0
GRID = np.linspace(0, END, 4001)
PILOT = {"recurrent[x]": 0.4, "terminal[x]": 0.4, "theta": 0.8, "gamma": 0.7}


def simulate(rng, size, truth, rates):
    """Half are treated. `rates` has each baseline on the grid. None if the data are absurd."""
    x, frailty = np.arange(size) % 2, rng.gamma(1 / truth["theta"], truth["theta"], size)
    recurrences, deaths = (cumulative_trapezoid(rate, GRID, initial=0) for rate in rates)
    with np.errstate(all="ignore"):
        risk = np.exp(truth["gamma"] * np.log(frailty) + truth["terminal[x]"] * x)
        stop = np.interp(rng.exponential(size=size) / risk, deaths, GRID)
    multiplier, cumulative = frailty * np.exp(truth["recurrent[x]"] * x), partial(np.interp, xp=GRID, fp=recurrences)
    if not stop.min() > 1e-9 or multiplier @ cumulative(stop) > 1000 * size:
        return None
    events = histories.poisson_events(
        rng, multiplier, 0.0, stop, cumulative, partial(np.interp, xp=recurrences, fp=GRID)
    )
    if not (size / 5 <= len(events[0]) <= 10 * size and 0.1 <= np.mean(stop < END) <= 0.9):
        return None
    return jf.read_events(histories.event_table(events, 0.0, stop, stop < END, x=x), **histories.COLUMNS)


class Piloted(jf.FrailtyModel):
    def _bind(self, data, design=None):
        return super()._bind(data, pilot(data.n_subjects).design.for_other_data())


@cache
def pilot(size):
    data = simulate(np.random.default_rng(size), size, PILOT, np.outer([0.5, 0.15], np.ones_like(GRID)))
    return jf.FrailtyModel("x", "x")._bind(data)


def default(size, rng):
    study, data = pilot(size), None
    edges = [np.pad([0, *knots, END], 3, mode="edge") for knots in study.design.knots.values()]
    while data is None:
        values = {name: drawn[0] for name, drawn in draw_prior(study.layout, 1, rng).items()}
        truth = dict(zip(study.rows, study.table(values), strict=True))
        logs = [
            BSpline(own, values[f"{name}_log_rate"], 3)(GRID)
            for name, own in zip(study.design.knots, edges, strict=True)
        ]
        data = simulate(rng, size, truth, np.exp(logs))
    return ranking.ranks_at(Piloted("x", "x"), data, truth, rng)


def correlated(rng):
    """The priors of rho and theta_terminal are the defaults."""
    priors, size = designs.RECURRENT | designs.TERMINAL | {"theta": (-0.5, 0.5)}, designs.SUBJECTS
    model = jf.FrailtyModel(designs.HAZARD, designs.HAZARD, frailty="correlated", priors=ranking.laws(priors))
    truth = ranking.draw_truth(rng, model, priors) | {
        "rho": rng.uniform(-1, 1),
        "theta_terminal": rng.normal() ** 2,
    }
    x, (first, noise) = rng.integers(2, size=size), rng.normal(size=(2, size))
    second = np.sqrt(truth["theta_terminal"]) * (truth["rho"] * first + np.sqrt(1 - truth["rho"] ** 2) * noise)
    death = designs.deaths(rng, truth | {"gamma": 1}, x, np.exp(second))
    data = designs.follow(rng, truth, x, np.exp(np.sqrt(truth["theta"]) * first), 0.0, END, death)
    return ranking.ranks_at(model, data, truth, rng)


SCENARIOS = {
    "defaults": partial(default, designs.SUBJECTS),
    "guided": partial(ranking.ranks, "delayed-entry", chains=3),
    "latent": partial(ranking.ranks, "delayed-entry", frailties="latent"),
    "correlated": correlated,
}
STUDY = Study("calibration_defaults", SCENARIOS, ranking.tabulate, costly=("correlated",))

if __name__ == "__main__":
    STUDY.main()
