"""A fit's predictions, for covariate settings and for subjects. `Fit` inherits these methods."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack

import pandas as pd

from jfbayes import display
from jfbayes.analysis import imputations, individuals
from jfbayes.analysis.draws import Draws
from jfbayes.analysis.estimands import baselines, by_chain, contrasts, curves, effects, forecasts, tipping
from jfbayes.analysis.estimands.quantities.base import Estimand
from jfbayes.analysis.estimands.quantities.incidence import Incidence, TimeLost
from jfbayes.analysis.estimands.quantities.mean_events import MeanEvents, MeanEventsArea
from jfbayes.analysis.estimands.quantities.median import Median
from jfbayes.analysis.estimands.quantities.occupancy import Occupancy, TimeInState
from jfbayes.analysis.estimands.quantities.rate import Rate
from jfbayes.analysis.estimands.quantities.survival import RestrictedMean, Survival, TimeAfter
from jfbayes.analysis.estimands.quantities.trajectory import Trajectory
from jfbayes.analysis.estimands.quantities.while_alive import while_alive
from jfbayes.analysis.estimands.quantities.win_ratio import WinRatio
from jfbayes.analysis.estimands.request import Request
from jfbayes.api.results import legend
from jfbayes.api.results.tipping_point import TippingPoint
from jfbayes.errors import ModelError, suggestion

if TYPE_CHECKING:
    import xarray as xr


class CurveOptions(TypedDict, total=False):
    alive_at: float | None
    average: bool
    weights: Any
    versus: Any
    contrast: Literal["difference", "ratio"]
    frailty: float | tuple[float, float] | None
    net: bool
    event: str | None
    cause: str | None
    treatment: str | None
    control: Any
    after_dropout: Literal["same", "control"] | float
    initial: Any
    level: float
    draws: int | None
    threshold: float | None
    summary: bool


class Predictions(ABC):
    @property
    @abstractmethod
    def _draws(self) -> Draws: ...

    def _curve(
        self, estimand: Estimand, newdata: Any, times: Any, options: CurveOptions
    ) -> pd.DataFrame | xr.DataArray:
        for name in options.keys() - CurveOptions.__annotations__.keys():
            raise TypeError(f"There is no option {name!r}. {suggestion(name, CurveOptions.__annotations__)}")
        given: dict[str, Any] = dict(options)
        level, draws = given.pop("level", 0.95), given.pop("draws", None)
        threshold, summary = given.pop("threshold", None), given.pop("summary", True)
        request = Request(estimand, newdata, times, **given)
        if by_chain.wanted(summary, threshold):
            return curves.by_chain(self._draws, request, draws)
        return curves.predict(self._draws, request, level, draws, threshold)

    def survival(
        self, newdata: Any = None, times: Any = None, **options: Unpack[CurveOptions]
    ) -> pd.DataFrame | xr.DataArray:
        """The probability of being alive.

        In a model without a terminal event, it is the probability of no recurrence.

        Args:
            newdata: One row of covariates for each curve, or a `Schedule`. Left out, the curve is standardised over the
                fit's subjects. Without the column of centres, or where that is missing, a curve is for a new centre.
            times: On the data's own clock. By default, a grid to the end of the data.
            options: Any of those below. Every curve takes them.
            alive_at: Start here, among those alive and free of any once-only event. By default, the model's origin.
                The table's `attrs["alive_at"]` has the start.
            average: Standardise: one curve, for the rows of `newdata` as a cohort that is alive at the start. With
                `alive_at` it is the mean of the rows' own curves from then, with no row weighed by its chance of
                getting there.
            weights: For a standardised curve, a weight for each row, or their column; or a standard population's
                shares, as {column: {level: share}}. By default, a weighted fit's.
            treatment: A column of arms. Each arm is given to everyone in turn, which makes a standardised curve each.
            versus: Other covariates to contrast with: one row, or one for each of `newdata`'s. With `treatment`, the
                control arm.
            contrast: "difference" or "ratio".
            after_dropout: In a model with `dropout`, the rates of those who leave: "same", as if nobody left;
                "control", those of the control or of `versus`; or a number that multiplies them, except in the control.
            control: With `treatment` and `after_dropout` but no contrast, the control arm. By default, the first level.
            initial: In multi-state data, the state that everyone is in at the start. By default, people begin at the
                origin in the state that their row's column `state` gives, or else in those of the fit's subjects, in
                their shares.
            frailty: Predict for someone not cured whose frailty is this, instead of averaging over frailties.
            net: Under excess hazard, False adds the population's mortality, whose columns `newdata` must then have.
            event: One type of event: here, being alive and free of it. By default, all types together.
            cause: One cause of death: here, not having died of it. By default, all causes together.
            level: The intervals' coverage.
            draws: How many draws to use. By default 1,000, or as few as 200 for a large request; for
                `p_below` and with `summary=False`, all.
            threshold: Add the columns `threshold` and `p_below`, the posterior probability of a value under it.
            summary: False gives the draws instead, as an `xarray.DataArray` by `chain, draw, row, time`. Those of any
                two calls line up with each other and with `idata`.

        Returns:
            A table of curves, with the columns `row time estimate lower upper`. `jf.plot.curves` draws it.

        Example:
            >>> fit.survival({"treatment": ["placebo", "thiotepa"], "number": [2, 2]}, [12, 36])
            >>> fit.survival(times=36, treatment="treatment", versus="placebo", threshold=0)
        """
        return self._curve(Survival(), newdata, times, options)

    def hazard(
        self,
        newdata: Any = None,
        times: Any = None,
        *,
        process: str | None = None,
        **options: Unpack[CurveOptions],
    ) -> pd.DataFrame | xr.DataArray:
        """The hazard of death, or the recurrence rate, among the living.

        On the gap clock, and for a once-only event, the rate is that of a first event. A move between states has its
        rate among all the living, wherever they are.

        Args:
            newdata, times, options: As for `survival`.
            process: "terminal" (the default, if the model has one) or "recurrent", summed over causes or types unless
                `cause` or `event` picks one.

        Returns:
            A table of curves.

        Example:
            >>> fit.hazard({"treatment": "placebo", "number": 2}, [12, 36], process="recurrent")
        """
        return self._curve(Rate(process), newdata, times, options)

    def mean_events(
        self, newdata: Any = None, times: Any = None, **options: Unpack[CurveOptions]
    ) -> pd.DataFrame | xr.DataArray:
        """The expected number of recurrences in one unit, allowing for death.

        Args:
            newdata, times, options: As for `survival`.

        Returns:
            A table of curves.

        Example:
            >>> fit.mean_events(times=[12, 36], treatment="treatment", versus="placebo", contrast="ratio")
        """
        return self._curve(MeanEvents(), newdata, times, options)

    def mean_events_area(
        self, newdata: Any = None, times: Any = None, **options: Unpack[CurveOptions]
    ) -> pd.DataFrame | xr.DataArray:
        """The area under `mean_events`, in which an early event weighs more.

        Args:
            newdata, times, options: As for `survival`.

        Returns:
            A table of curves, in events times time.

        Example:
            >>> fit.mean_events_area({"treatment": "placebo", "number": 2}, 36)
        """
        return self._curve(MeanEventsArea(), newdata, times, options)

    def while_alive(
        self,
        newdata: Any = None,
        times: Any = None,
        weighting: Literal["exposure", "patient"] = "exposure",
        death: float = 0,
        **options: Unpack[CurveOptions],
    ) -> pd.DataFrame | xr.DataArray:
        """Events per unit of time alive, from the start to each of `times`.

        Args:
            newdata, times, options: As for `survival`.
            weighting: "exposure" divides everyone's events by everyone's time alive. "patient" is the mean of each
                person's own rate, which early deaths can make infinite.
            death: How many events a death counts as.

        Returns:
            A table of curves.

        Example:
            >>> fit.while_alive({"treatment": "placebo", "number": 2}, 36, death=1)
        """
        return self._curve(while_alive(weighting, death), newdata, times, options)

    def win_ratio(
        self, newdata: Any = None, times: Any = None, **options: Unpack[CurveOptions]
    ) -> pd.DataFrame | xr.DataArray:
        """Wins over losses, of someone from `newdata` against someone from `versus`, both followed to each of `times`.

        Who dies first loses. If both live, the one with more events loses, and then the one whose last event was
        earlier. `contrast="difference"` gives the net benefit, wins less losses.

        Args:
            newdata, times, options: As for `survival`. `versus` is needed.

        Returns:
            A table of curves. A ratio above 1 favours `newdata`.

        Example:
            >>> fit.win_ratio({"treatment": "thiotepa", "number": 2}, 36, versus={"treatment": "placebo", "number": 2})
        """
        return self._curve(WinRatio(), newdata, times, {"contrast": "ratio", **options})

    def contrasts(
        self,
        treatment: str,
        horizon: float | None = None,
        *,
        control: Any = None,
        alive_at: float | None = None,
        newdata: Any = None,
        after_dropout: Literal["same", "control"] | float = "same",
        level: float = 0.95,
        draws: int | None = None,
        threshold: float | Mapping[Any, float] | None = None,
        summary: bool = True,
    ) -> pd.DataFrame | xr.DataArray:
        """A trial's estimands in one table: each arm against the control, standardised over the fit's subjects.

        `attrs["meanings"]` has a sentence on each estimand, and `attrs["notes"]` says what was left out and why.
        `attrs["alive_at"]` is the time from which they count.

        Args:
            treatment: The column of arms.
            horizon: The time at which they are compared. By default, a round time at which a quarter of the subjects
                are still followed.
            control: The arm to compare with. By default, the first level.
            newdata: Other people to standardise over.
            alive_at, after_dropout: As for `survival`.
            level: The intervals' coverage.
            draws: How many draws to use. By default 4,000, or as few as 1,000 for a costly model.
            threshold: `p_below` is the posterior probability of a contrast under this. One number is for the ratios. A
                dict is by estimand, or by (estimand, arm). By default, no effect.
            summary: False gives all the draws instead, by `chain, draw, estimand, arm`.

        Returns:
            A table with a row for each arm and estimand. An `Estimate`'s has `p_below` only if `threshold` is given.

        Example:
            >>> fit.contrasts("treatment", 36, control="placebo", draws=100)
        """
        if isinstance(after_dropout, tuple | list):
            raise ModelError("after_dropout takes one choice. For a range of numbers, use tipping_point().")
        trial = contrasts.Trial(treatment, control, horizon, alive_at)
        if by_chain.wanted(summary, threshold):
            return contrasts.by_chain(self._draws, trial, newdata, draws, after_dropout)
        table = contrasts.table(self._draws, trial, newdata, level, draws, after_dropout, threshold)
        return display.Explained.of(table, legend.of_contrasts)

    def tipping_point(
        self,
        treatment: str,
        horizon: float | None = None,
        *,
        control: Any = None,
        alive_at: float | None = None,
        multipliers: Any = None,
        newdata: Any = None,
        level: float = 0.95,
        draws: int | None = None,
    ) -> TippingPoint:
        """`contrasts` over a range of numbers for `after_dropout`, with where each interval first includes no effect.

        Args:
            treatment, horizon, control, alive_at, newdata, level: As for `contrasts`.
            multipliers: The numbers. By default, 13 from 1/4 to 16. The tipping point is interpolated between them.
            draws: How many draws to use. By default, 1,000.

        Returns:
            A result that prints and plots itself.

        Example:
            >>> dropout_fit.tipping_point("arm", 4, multipliers=[2, 4], draws=50)
        """
        trial = contrasts.Trial(treatment, control, horizon, alive_at)
        return TippingPoint(*tipping.sweep(self._draws, trial, multipliers, newdata, level, draws))

    def restricted_mean(
        self,
        newdata: Any = None,
        times: Any = None,
        *,
        after: bool = False,
        state: Any = None,
        **options: Unpack[CurveOptions],
    ) -> pd.DataFrame | xr.DataArray:
        """The expected time alive between the start and each of `times`; with `event`, before the first of those.

        Args:
            newdata, times, options: As for `survival`.
            after: True gives the time alive after that first `event` instead, such as the years lived with an illness.
            state: In multi-state data, the time spent in this state instead, or in a list of them.

        Returns:
            A table of curves, in the data's unit of time.

        Example:
            >>> fit.restricted_mean({"treatment": "placebo", "number": 2}, 36)
        """
        if state is not None and after:
            raise ModelError("Give state= or after=True, not both.")
        estimand = TimeAfter() if after else RestrictedMean() if state is None else TimeInState(state)
        return self._curve(estimand, newdata, times, options)

    def occupancy(
        self, newdata: Any = None, times: Any = None, *, state: Any = None, **options: Unpack[CurveOptions]
    ) -> pd.DataFrame | xr.DataArray:
        """The probability of being in a state, for a model of multi-state data.

        Args:
            newdata, times, options: As for `survival`. `initial` is the state to start from.
            state: One state, or a list that counts together. By default each has a curve, named in a column `state`.

        Returns:
            A table of curves. `jf.plot.occupancy` stacks those of all the states.

        Example:
            >>> state_fit.occupancy({"arm": [0, 1]}, [1, 2], state="hospital", initial="home")
        """
        return self._curve(Occupancy(state), newdata, times, options)

    def incidence(
        self, newdata: Any = None, times: Any = None, **options: Unpack[CurveOptions]
    ) -> pd.DataFrame | xr.DataArray:
        """The cumulative incidence of a `cause`, or of the first `event` of a type.

        Under excess hazard it is crude unless `net=True`, and `cause` may also be "excess" or "population".

        Args:
            newdata, times, options: As for `survival`.

        Returns:
            A table of curves.

        Example:
            >>> fit.incidence({"treatment": "placebo", "number": 2}, [12, 36], event="recurrent")
        """
        return self._curve(Incidence(), newdata, times, options)

    def time_lost(
        self, newdata: Any = None, times: Any = None, **options: Unpack[CurveOptions]
    ) -> pd.DataFrame | xr.DataArray:
        """The area under `incidence`: the time lost to a cause between the start and each of `times`.

        Args:
            newdata, times, options: As for `survival`.

        Returns:
            A table of curves, in the data's unit of time.

        Example:
            >>> fit.time_lost({"treatment": "placebo", "number": 2}, 36)
        """
        return self._curve(TimeLost(), newdata, times, options)

    def effect(
        self,
        covariate: str,
        times: Any = None,
        hazard: str | None = None,
        *,
        level: float = 0.95,
        threshold: float | None = None,
        summary: bool = True,
    ) -> pd.DataFrame | xr.DataArray:
        """A coefficient's rate or hazard ratio over time, at a given frailty.

        Args:
            covariate: A term of the hazard's formula. A factor has a curve for each level.
            times: On the hazard's own clock. By default, a grid.
            hazard: The hazard's name. By default, the first in which the effect varies.
            level, threshold, summary: As for `survival`.

        Returns:
            A table of curves.

        Example:
            >>> centre_fit.effect("treat", [100, 200, 300])
        """
        return effects.over_time(
            self._draws, covariate, times, hazard, level, threshold, not by_chain.wanted(summary, threshold)
        )

    def median_survival(self, newdata: Any = None, **options: Unpack[CurveOptions]) -> pd.DataFrame | xr.DataArray:
        """A marker model's median time of death for each row; with `average`, the mean of those medians.

        Args:
            newdata, options: As for `survival`.

        Returns:
            A table with an estimate and an interval for each row.

        Example:
            >>> marker_fit.median_survival({"sex": ["f", "m"]})
        """
        return self._curve(Median(), newdata, None, options)

    def trajectory(
        self,
        newdata: Any = None,
        times: Any = None,
        *,
        among: Literal["population", "survivors"] = "population",
        marker: str | None = None,
        **options: Unpack[CurveOptions],
    ) -> pd.DataFrame | xr.DataArray:
        """The mean of a marker over time, in a `MarkerModel` or a `JointModel`.

        Args:
            newdata, times, options: As for `survival`.
            among: "population" is as if nobody died. "survivors" is among those alive at each time.
            marker: Its name, if the model has several.

        Returns:
            A table of curves.

        Example:
            >>> marker_fit.trajectory({"sex": "f"}, [0, 5, 10], among="survivors")
        """
        return self._curve(Trajectory(among, marker), newdata, times, options)

    def baselines(
        self, *, level: float = 0.95, threshold: float | None = None, summary: bool = True
    ) -> pd.DataFrame | xr.DataArray:
        """Each process's rate at the mean covariates and a frailty of 1. For Breslow, it is the cumulative rate.

        Args:
            level, threshold, summary: As for `survival`. The draws are by `chain, draw, row`.

        Returns:
            A table with an estimate and an interval for each process and time.

        Example:
            >>> fit.baselines()
        """
        return baselines.table(self._draws, level, threshold, not by_chain.wanted(summary, threshold))

    def _subjects(self, data: Any, ids: Any) -> Any:
        return forecasts.chosen(self._draws.study, data, ids)

    def forecast(
        self,
        data: Any = None,
        *,
        horizon: Any,
        landmark: float | None = None,
        ids: Any = None,
        net: bool = False,
        level: float = 0.95,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """Each subject's probability of death and expected recurrences, given their record up to a landmark.

        Named causes and types have rows of their own, such as `death[cardiac]` and `recurrences[stroke]`. So do
        living states: `occupancy[home]` is the chance of being there, and `time[home]` the time spent there.

        Args:
            data: Data, or a frame or file with the columns that the fitted data came from; for those from two tables,
                the pair (subjects, episodes). By default, the fit's own.
            horizon: How long after the landmark: one length of time, or several.
            landmark: A time on the data's clock. By default, the end of each subject's record.
            ids: Only these subjects.
            net: Under excess hazard, True leaves out death from other causes.
            level: The intervals' coverage.
            draws: How many draws to use.

        Returns:
            A table with an estimate and an interval for each subject, horizon and quantity.

        Example:
            >>> fit.forecast(ids=[17, 25], landmark=18, horizon=[6, 12])
        """
        chosen = forecasts.chosen(self._draws.study, data, ids, alive=True)
        return forecasts.forecast(self._draws, chosen, horizon, landmark, net, level, draws)

    def frailties(self, *, ids: Any = None, level: float = 0.95, draws: int | None = None) -> pd.DataFrame:
        """Each subject's frailty given their record and that they are not cured; or their random effects.

        Args:
            ids: Only these subjects.
            level: The intervals' coverage.
            draws: How many draws to use.

        Returns:
            A table with an estimate and an interval for each subject and effect.

        Example:
            >>> fit.frailties(ids=[17, 25])
        """
        return individuals.effects(self._draws, self._subjects(None, ids), level, draws)

    def cure_probabilities(self, *, ids: Any = None, level: float = 0.95, draws: int | None = None) -> pd.DataFrame:
        """Each subject's probability of being cured, given their record.

        Args:
            ids: Only these subjects.
            level: The intervals' coverage.
            draws: How many draws to use.

        Returns:
            A table with an estimate and an interval for each subject.

        Example:
            >>> model.replace(cure="1").optimize(data).cure_probabilities(ids=[17, 25])
        """
        return individuals.cure(self._draws, self._subjects(None, ids), level, draws)

    def imputed(self, *, ids: Any = None, level: float = 0.95, draws: int | None = None) -> pd.DataFrame:
        """What each blank may have held, given the subject's other covariates and their outcomes.

        A continuous blank has one row, with its mean and an interval for the value itself. A discrete one has a row
        for each `level` with its probability; of two levels, only the second is shown.

        Args:
            ids: Only these subjects.
            level: The intervals' coverage.
            draws: How many draws to use. By default 100.

        Returns:
            A table with the columns `id column level estimate lower upper`. `jf.plot.imputed` draws the values.

        Example:
            >>> imputing_fit.imputed()
        """
        return imputations.table(self._draws, self._subjects(None, ids), level, draws)

    def subject_trajectories(
        self,
        times: Any = None,
        *,
        data: Any = None,
        landmark: float | None = None,
        ids: Any = None,
        marker: str | None = None,
        level: float = 0.95,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """Each subject's own mean marker, given their record.

        Args:
            times: On the data's own clock. By default, from each subject's entry to their exit.
            data: Other subjects than the fit's, as for `forecast`.
            landmark: In a `JointModel`, nothing later than this time is used.
            ids: Only these subjects.
            marker: Its name, if the model has several.
            level: The intervals' coverage.
            draws: How many draws to use.

        Returns:
            A table with an estimate and an interval for each subject and time.

        Example:
            >>> joint_fit.subject_trajectories([2, 4, 6], ids=[2, 7], landmark=4)
        """
        study = self._draws.study
        chosen = forecasts.chosen(study, data, ids, alive=landmark is not None)
        if landmark is not None:
            chosen = study.observation.known_at(*forecasts.alive_at(chosen, landmark))
        return individuals.trajectories(self._draws, chosen, times, marker, level, draws)

    def residuals(self, *, draws: int | None = None) -> pd.DataFrame:
        """Martingale residuals: for each subject and process, the events observed less those expected.

        Args:
            draws: How many draws to use.

        Returns:
            A table with a row for each subject and process.

        Example:
            >>> fit.residuals()
        """
        return individuals.residuals(self._draws, draws)
