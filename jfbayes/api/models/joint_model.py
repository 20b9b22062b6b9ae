"""`JointModel`, which users write for markers whose trajectories enter the hazards."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

import pandas as pd

from jfbayes.api.fits.posterior import Posterior
from jfbayes.api.models.model import Model
from jfbayes.families.linked import new_cohort
from jfbayes.families.linked.markers import measurements
from jfbayes.families.linked.markers.measurements import Data
from jfbayes.families.linked.spec import JointSpec
from jfbayes.families.linked.study import JointStudy
from jfbayes.hazards.simulation.new_cohort import CohortPlan
from jfbayes.incomplete import imputed
from jfbayes.incomplete.uses import CENTRES, Uses
from jfbayes.interface.design import EMPTY, StudyDesign
from jfbayes.interface.study import Study


class JointModel(JointSpec, Model):
    """Markers whose true trajectories drive the hazards of death and of recurrences.

    A hazard's formula links to the marker named y by `value(y)`, `slope(y)`, `area(y)`, `mean(y)` or `random(y, term)`,
    alone or times a covariate. All but the last take `lag=`, and the middle three also `window=`.

    Args:
        markers: A `Marker`, or its formula, for each name.
        terminal: A `Hazard`, a formula (with a spline baseline), None, or a dict of hazards by competing cause.
        recurrent: The same, for recurrences. A dict has several types.
        frailty: None, "gamma" or "lognormal". It is independent of the random effects.
        population: For excess hazard, as in `FrailtyModel`.
        delayed_entry: "naive" ignores that late entrants are survivors, to show the bias that this causes.
        origin: When the random effects' distribution holds, and where `area` starts. By default, the earliest entry.
        fixed: Values to hold, by parameter name or summary label.
        priors: NumPyro distributions, by parameter name or summary label.
        missing: As in `FrailtyModel`.
        refine: From 2 to 4, multiplies the nodes of the rules over time and over each random effect.
        default_priors: "diffuse" widens the defaults, so far that they predict impossible counts.
        dropout: As `terminal`, for leaving the study. It has its own links, and curves leave it out.
        population_ratio, cure, ascertainment: As in `FrailtyModel`. The cured have the same markers as the rest.

    Example:
        >>> jf.JointModel({"bili": jf.Marker("log(bili) ~ year", random="1 + year")}, terminal="age + value(bili)")
    """

    def _bind(self, data: Data, design: StudyDesign = EMPTY) -> Study:
        if not self.imputes:
            return JointStudy(self, data, design)
        measurements.require_suited(self, data)
        gather, time = partial(measurements.completed, self), measurements.visits_of(data).arguments["time"]
        formulas = [text for marker in self.marker_specs.values() for text in marker.all_formulas.values()]
        changes = measurements.changes_of(self, measurements.events_of(data := gather(data)))
        barred = dict.fromkeys(() if changes is None else changes.frame.columns, "it changes between visits")
        uses = Uses(data.frame, self, formulas, barred | dict.fromkeys(self.marker_centres, CENTRES), time)
        return imputed.bind(JointStudy, self, data, design, uses, gather)

    def sample(self, data: Any, *, frailties: Literal["marginal", "latent"] | None = None, **options: Any) -> Posterior:
        """Sample the posterior with NUTS.

        Args:
            data: From `read_markers`, or event data `with_markers`.
            frailties: "marginal" or "latent". By default the random effects are integrated out where that is
                affordable, and sampled otherwise. The printed fit says which.
            options: Those of `Model.sample`.

        Returns:
            A `Posterior`.

        Example:
            >>> joint.sample(joint_fit.data, draws=100, chains=1, seed=1)
        """
        return super().sample(data, frailties=frailties, **options)

    def simulate(
        self,
        subjects: Any,
        parameters: Any,
        *,
        time: str,
        visits: Sequence[float] | pd.DataFrame,
        stop: float | str,
        entry: float | str | None = None,
        unselected: Literal["redraw", "drop"] = "redraw",
        seed: int | None = None,
        time_unit: str | None = None,
        weights: str | None = None,
        limits: Mapping[str, float] | None = None,
        start: float | str | None = None,
        unit: str | None = None,
        counted_between: Sequence[float] | None = None,
        transitions: Mapping[str, Any] | None = None,
        initial: Any = None,
    ) -> Data:
        """Simulate subjects who were alive at entry.

        Args:
            subjects, parameters, stop, entry, start, unselected: As for `FrailtyModel.simulate`.
            seed, time_unit, unit, weights, transitions, initial: Likewise.
            time: The name that the formulas give to the time of measurement.
            visits: The planned times since entry; or a table with `id`, the time, and any covariates that change.
            limits: The limit of detection of each marker that has `below`, by its name.
            counted_between: Times since `start`, between which events are only counted, as for its `visits`.

        Returns:
            A `MarkerData` or, with recurrences, an `EventData` with visits.

        Example:
            >>> truth = {"y[Intercept]": 0, "y[year]": 0.2, "y_sigma": 0.3, "y_sd[Intercept]": 1}
            >>> truth |= {"terminal[value(y)]": 0.8, "terminal_log_rate": -2}
            >>> joint.simulate(50, truth, time="year", visits=[0, 1, 2], stop=5, seed=1)
        """
        plan = CohortPlan(stop, entry, start, unselected, unit, weights, counted_between, transitions, initial)
        measuring = new_cohort.VisitPlan(time, visits, limits)
        return new_cohort.simulate(
            self.complete_data_spec, subjects, self.without_imputation(parameters), plan, measuring, seed, time_unit
        )
