"""`MarkerModel`, which users write for a marker whose random effects are correlated with survival time."""

from collections.abc import Sequence
from typing import Any, Literal

from jfbayes.api.models.model import Model
from jfbayes.data.markers import MarkerData
from jfbayes.families.marker import new_cohort
from jfbayes.families.marker.spec import MarkerSpec
from jfbayes.families.marker.study import MarkerStudy
from jfbayes.interface.design import EMPTY, StudyDesign


class MarkerModel(MarkerSpec, Model):
    """A linear mixed model for a marker, whose random effects are jointly normal with transformed survival time.

    Args:
        marker: The response and its fixed effects, such as "fev1 ~ age * w".
        random: The random effects, such as "1 + age".
        survival: The covariates of the transformed survival time's mean.
        transform: "log", "identity", or a number: the power of a Box-Cox transform.
        delayed_entry: "naive" ignores that late entrants are survivors, to show the bias that this causes.
        fixed: Values to hold, by parameter name or summary label. {"rho": 0} separates marker and survival.
        priors: NumPyro distributions, by parameter name or summary label.
        missing: "drop" leaves out, and reports, every subject with a missing covariate.

    Example:
        >>> jf.MarkerModel("log(bili) ~ year", random="1 + year", survival="sex")
    """

    def _bind(self, data: MarkerData, design: StudyDesign = EMPTY) -> MarkerStudy:
        return MarkerStudy(self, data, design)

    def simulate(
        self,
        subjects: Any,
        parameters: Any,
        *,
        time: str,
        visits: Sequence[float],
        stop: float | str,
        entry: float | str = 0.0,
        unselected: Literal["redraw", "drop"] = "redraw",
        seed: int | None = None,
        time_unit: str | None = None,
    ) -> MarkerData:
        """Simulate a table of measurements, of subjects who were alive at entry.

        The left of the marker's formula must be a plain column, and not a transform of one.

        Args:
            subjects, parameters, stop, entry, unselected, seed, time_unit: As for `FrailtyModel.simulate`.
            time: The name that the formulas give to the time of measurement.
            visits: The planned times since entry.

        Returns:
            A `MarkerData`.

        Example:
            >>> truth = marker_fit.summary()["estimate"]
            >>> marker_fit.model.simulate({"sex": ["f", "m"] * 20}, truth, time="year", visits=[0, 1, 2], stop=5)
        """
        return new_cohort.simulate(self, subjects, parameters, time, visits, stop, entry, unselected, seed, time_unit)
