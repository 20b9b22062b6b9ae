"""The result of `fit.project`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jfbayes import display, limits
from jfbayes.analysis import wording
from jfbayes.analysis.draws import Draws, require_probability, tails
from jfbayes.analysis.estimands import contrasts, thresholds
from jfbayes.analysis.estimands.request import curve_times
from jfbayes.analysis.projection import success, totals
from jfbayes.analysis.projection.calendar import Calendar
from jfbayes.analysis.projection.plan import Plan
from jfbayes.api.results.printed import Printed
from jfbayes.data.records import RECURRENT, TERMINAL
from jfbayes.errors import ModelError, listing, require_count, suggestion, warn
from jfbayes.interface.spec import require_time
from jfbayes.randomness import generator

_AFFORDABLE = 120_000  # Subjects in all the courses that `success` analyses.


@dataclass(frozen=True, repr=False, eq=False)
class Projection(Printed):
    """A study continued past its last rows.

    Attributes:
        table: For each `horizon` and `event`: the mean total, with those already seen, and its predictive interval.
            With `cut`, also the horizon's `date`.
    """

    table: pd.DataFrame
    _draws: Draws
    _plan: Plan
    _courses: totals.Courses
    _calendar: Calendar | None
    _level: float
    _seed: int | None

    @classmethod
    def _of(
        cls, draws: Draws, plan: Plan, horizons: Any, cut: Any, level: float, replicates: int, seed: int | None
    ) -> Projection:
        tails(level)
        require_count("replicates", replicates, 10, limits.DRAWS)
        if (horizons := np.unique(curve_times(horizons, "horizons")))[-1] == 0:
            raise ModelError("horizons are lengths of time past the last rows. Give one above 0.")
        calendar = None if cut is None else Calendar.of(cut, draws.study.data.time_unit)
        courses = totals.courses(draws, plan, horizons[-1], replicates, generator(seed, "projection"))
        table = courses.table(horizons, level)
        if calendar is not None:
            table["date"] = [calendar.date(horizon) for horizon in table["horizon"]]
        return cls(table, draws, plan, courses, calendar, level, seed)

    def _hazards(self, event: str | Sequence[str] | None) -> list[str]:
        study, known = self._draws.study, self._courses.seen
        kinds = {TERMINAL: study.causes, RECURRENT: study.event_types}
        if event is None:
            return list(study.causes or study.event_types)
        found: list[str] = []
        for name in event if isinstance(event, list | tuple) and event else [event]:
            if not (isinstance(name, str) and (name in known or kinds.get(name))):
                raise ModelError(f"event={name!r} is not a hazard of this model. {suggestion(name, known)}")
            found += [name] if name in known else kinds[name]
        return list(dict.fromkeys(found))

    def when(self, total: int, event: str | Sequence[str] | None = None) -> pd.Series:
        """The time from the last rows until a total number of events is reached.

        Args:
            total: The number, with those already seen.
            event: A hazard's name, or several that count together. "terminal" is all causes of death, and "recurrent"
                all types of event. By default, deaths if the model has them.

        Returns:
            A Series of the median `estimate`, the predictive interval `lower upper`, and `p_never`, the chance that
            the total is not reached by the last horizon. A time past that is infinite. With `cut`, each has its date.

        Example:
            >>> fit.project([12, 24], replicates=100).when(35, event="terminal")
        """
        require_count("total", total, 0, 2**62)
        names, courses = self._hazards(event), self._courses
        if total <= (seen := sum(courses.seen[name] for name in names)):
            raise ModelError(f"A total of {total:,} was already reached: the data have {seen:,}. Ask for a higher one.")
        times = courses.reached(total, names)
        ends = np.quantile(times, (0.5, *tails(self._level)), method="inverted_cdf")
        found: dict[str, Any] = dict(zip(("estimate", "lower", "upper"), ends, strict=True))
        found["p_never"] = np.isinf(times).mean()
        last = wording.in_unit(f"{courses.horizon:g}", self._draws.study.data)
        if np.isinf(ends).any() and courses.open_ended:
            warn(
                f"In {display.percent(found['p_never'])} of the courses, {total:,} is not reached by the last horizon, "
                f"{last}, and the time is given as infinite. Project further to see if it comes later."
            )
        if self._calendar is not None:
            found |= dict(zip(("date", "date_lower", "date_upper"), map(self._calendar.date, ends), strict=True))
        return pd.Series(found, name=f"the time to a total of {total:,}; p_never is the chance that it is over {last}")

    def success(
        self,
        test: str | Sequence[str],
        horizon: float | None = None,
        threshold: float | Mapping[str, float] | None = None,
        probability: float = 0.975,
        *,
        above: bool | None = None,
        treatment: str | None = None,
        control: Any = None,
        time: float | None = None,
        replicates: int | None = None,
    ) -> pd.Series | pd.DataFrame:
        """The predictive probability of success: the chance that a later analysis finds `p_below` over `probability`.

        That analysis has this fit's model and priors. It is approximated in each course of the study, with no sampling.

        Args:
            test: A coefficient's label, such as "recurrent[arm]"; an estimand of `fit.contrasts`; or a list of these.
            horizon: How long after the last rows the analysis is made. By default, the last horizon.
            threshold: As for `effects` and `contrasts`: a ratio is not given as its log. By default, no effect.
            probability: The rule for success.
            above: True makes the rule of the probability of a value over the threshold, as suits survival, a time
                alive or a win ratio. For those, give False to mean the default.
            treatment, control: For an estimand, as for `contrasts`.
            time: For an estimand, the time at which the arms are compared: the `horizon` of `contrasts`.
            replicates: How many courses are analysed. By default 400, or as few as 200 for a large study.

        Returns:
            A Series of the `estimate` and its Monte Carlo `error`; for a list of tests, a table with a row for each.

        Example:
            >>> fit.project(12, replicates=100).success("recurrent[treatment[T.thiotepa]]", replicates=20)
        """
        draws, tests = self._draws, list(dict.fromkeys(np.atleast_1d(test).tolist()))
        require_probability("probability", probability, 0.975)
        replicates = int(np.clip(_AFFORDABLE // self._plan.size, 200, 400)) if replicates is None else replicates
        require_count("replicates", replicates, 10, limits.DRAWS)
        require_time("horizon", horizon)
        if horizon == 0 or not tests:
            raise ModelError("Give a test, and a horizon above 0. For the analysis as it stands, see p_below.")
        if treatment is None and (control is not None or time is not None):
            raise ModelError("control= and time= are for comparing arms. Give treatment= too.")
        trial = None if treatment is None else contrasts.settled(draws.study, contrasts.Trial(treatment, control, time))
        lines = contrasts.lines_of(draws.study)
        if above is None and (gains := [name for name in tests if name in lines and lines[name].higher_is_better]):
            warn(
                f"For {listing(gains)} higher is usually better, but success here means a value below the threshold. "
                "Give above=True for a gain, or above=False to keep this rule."
            )
        rule, rng = success.Rule(tests, threshold, probability, bool(above), trial), generator(self._seed, "success")
        table = success.table(draws, self._plan, horizon or self._courses.horizon, rule, replicates, rng)
        later = wording.when(horizon or self._courses.horizon, draws.study.data.time_unit).removeprefix("time ")
        cut = "no effect" if threshold is None else threshold if isinstance(threshold, Real) else "its threshold"
        side = f"{'above' if above else 'below'} {cut}"
        name = f"the chance that after a further {later}, P({test} is {side}) is over {probability:g}"
        result = table.iloc[0].rename(name) if isinstance(test, str) else table
        result.attrs = thresholds.approximation(draws.point) | ({} if trial is None else {"time": trial.horizon})
        return result

    def plot(self, ax: Any = None) -> Any:
        """Each hazard's total over time, with its predictive band, against the date if there is a `cut`.

        Args:
            ax: Axes to draw on. By default, a new figure's.

        Returns:
            The array of axes, one for each hazard.

        Example:
            >>> fit.project([12, 24], replicates=100).plot()
        """
        from jfbayes.output.plots import projection

        grid = self._courses.table(np.linspace(0, self._courses.horizon, 121), self._level)
        return projection.totals(self._draws.study, grid, self.table, self._calendar, self._level, ax)

    def _parts(self) -> tuple[str, display.Sections]:
        study, table = self._draws.study, self.table
        shown = table.assign(
            seen=table["event"].map(self._courses.seen), estimate=table["estimate"].map("{:,.1f}".format)
        )
        shown["horizon"] = table["horizon"].map("{:g}".format)
        index, title = ["event", "horizon"], f"A projection, in {study.data.time_unit or 'units of time'} from "
        if self._calendar is not None:
            shown["date"], index = table["date"].dt.strftime("%Y-%m-%d"), [*index, "date"]
        title += "the last rows" if self._calendar is None else f"{self._calendar.cut:%Y-%m-%d}"
        shown = shown.sort_values("event", key=pd.Index(list(self._courses.seen)).get_indexer, kind="stable")
        notes = [*self._plan.notes(study), *self._courses.notes]
        if self._draws.point is not None:
            notes.append("The parameters are drawn from the normal approximation at the estimate.")
        heading = f"Totals, with those already seen ({100 * self._level:g}% predictive intervals)"
        key = {
            "horizon": f"How long the study goes on, in {study.data.time_unit or 'its units of time'}.",
            "seen": "The number of events so far.",
            "estimate": "The number expected by the horizon, with those seen.",
        }
        table = shown.set_index(index)[["seen", "estimate", "lower", "upper"]]
        return title, {heading: table, "Assumed": notes, display.KEY: key}
