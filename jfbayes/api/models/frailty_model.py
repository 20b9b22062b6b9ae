"""`FrailtyModel`, which users write for event processes that share a frailty."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from jfbayes.api.models.model import Model
from jfbayes.data.events import EventData
from jfbayes.families.frailty.spec import FrailtySpec
from jfbayes.families.frailty.study import FrailtyStudy, simulate
from jfbayes.hazards.requirements import require_suited
from jfbayes.hazards.simulation.new_cohort import CohortPlan
from jfbayes.incomplete import imputed
from jfbayes.incomplete.uses import Uses
from jfbayes.interface.design import EMPTY, StudyDesign
from jfbayes.interface.study import Study


class FrailtyModel(FrailtySpec, Model):
    """Recurrent events and death, tied by each subject's frailty u.

    The recurrence rate is u * r0(t) * exp(x'beta), and the hazard of death is u**gamma * h0(t) * exp(x'alpha).
    With several types or causes, the first hazard takes u, and every other has a power of its own.

    Args:
        recurrent: A `Hazard`, a formula (with a spline baseline), None, or a dict of hazards by type of event.
        terminal: The same, for death. A dict has competing causes.
        frailty: "gamma", "lognormal", "correlated" or None.
        population: For excess hazard: a column of population rates at exit, or `life_table.match(...)`. With several
            causes, a dict that gives it to one of them.
        cure: A formula for the log odds of being cured.
        ascertainment: `AtLeastOneEvent(...)` or `NoEventBefore(...)`, if subjects were selected by their events.
        delayed_entry: "naive" ignores that late entrants are survivors, to show the bias that this causes.
        origin: When the frailty distribution holds. By default, the earliest entry or start.
        fixed: Values to hold, by parameter name or summary label.
        priors: NumPyro distributions, by parameter name or summary label.
        missing: "impute" models the covariates that have blanks, and sums over those. A dict does the same, with a
            formula of predictors for some columns. "drop" leaves out, and reports, every subject with a blank.
        default_priors: "diffuse" widens the defaults, so far that they predict impossible counts.
        dropout: As `terminal`, for leaving the study. It has its own power of u, and curves leave it out.
        population_ratio: A formula for the log of a factor on the population's rates, if the life table may not fit.

    Example:
        >>> jf.FrailtyModel(recurrent="treatment + number", terminal=jf.Hazard("treatment", jf.Weibull()))
    """

    def _bind(self, data: EventData, design: StudyDesign = EMPTY) -> Study:
        if not self.imputes:
            return FrailtyStudy(self, data, design)
        require_suited(self, data)
        return imputed.bind(FrailtyStudy, self, data, design, Uses(data.frame, self, [], {}))

    def simulate(
        self,
        subjects: Any,
        parameters: Any,
        *,
        stop: float | str,
        entry: float | str | None = None,
        start: float | str | None = None,
        unselected: Literal["redraw", "drop"] = "redraw",
        seed: int | None = None,
        time_unit: str | None = None,
        unit: str | None = None,
        weights: str | None = None,
        visits: Sequence[float] | None = None,
        transitions: Mapping[str, Any] | None = None,
        initial: Any = None,
    ) -> EventData:
        """Simulate an event table under the model's own selection rule.

        Give a spline or a step function its knots. `Breslow()` is simulated only by `check`.

        Args:
            subjects: A table with one row of covariates a subject, or a number of subjects.
            parameters: As for `log_likelihood`. Centres' effects are drawn, unless they are given.
            stop: When follow-up ends: a time, or a column of `subjects`.
            entry: When subjects are recruited, alive. By default the model's `origin`, or 0. As in a fit, a model with
                no `origin` takes the earliest entry or start, and nobody is lost before then.
            start: When recurrences start to be recorded. By default `entry`, or the origin if the selection rule, the
                gap clock or `previous()` needs the earlier history.
            unselected: "redraw" simulates every subject given that they were selected. "drop" takes `subjects` as the
                source population, and returns only those who were.
            seed: The same seed gives the same data.
            time_unit: "days", "weeks", "months" or "years", to label the output.
            unit: A column that names units, if `subjects` has an `id` and a row for each unit.
            weights: A column of weights for the data to carry. They play no part in the simulation.
            visits: Times since `start`. The data then hold only the counts between these visits, and for a once-only
                event each visit's 0/1 finding. An onset between the last visit and death is never found.
            transitions: For a model of moves between states, the moves, as for `read_states`.
            initial: The state that everyone is in at the origin. By default, each one's in the column `state` of
                `subjects`, or else the first state of `transitions`.

        Returns:
            An `EventData`, which a model can fit.

        Example:
            >>> people = {"treatment": ["placebo", "pyridoxine", "thiotepa"] * 20, "number": [1, 2] * 30}
            >>> model.simulate(people, estimate.summary()["estimate"], stop=36, seed=1).n_subjects
            60
        """
        plan = CohortPlan(stop, entry, start, unselected, unit, weights, visits, transitions, initial)
        return simulate(self.complete_data_spec, subjects, self.without_imputation(parameters), plan, seed, time_unit)
