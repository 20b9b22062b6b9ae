"""The report's section of fitted curves by arm, over their nonparametric estimates and the numbers at risk."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfbayes.analysis import groups, nonparametric
from jfbayes.analysis.estimands.curves import RequestedCurve
from jfbayes.analysis.estimands.quantities.base import Estimand, Scope, Side
from jfbayes.analysis.estimands.quantities.incidence import Incidence
from jfbayes.analysis.estimands.quantities.mean_events import MeanEvents
from jfbayes.analysis.estimands.quantities.occupancy import Occupancy
from jfbayes.analysis.estimands.quantities.survival import Survival
from jfbayes.analysis.estimands.quantities.trajectory import Trajectory
from jfbayes.analysis.estimands.request import Request, start_of
from jfbayes.analysis.observed.curves import observed
from jfbayes.errors import DataError, ModelError, warn
from jfbayes.interface.curves import Curves
from jfbayes.interface.methods_text import series
from jfbayes.output.plots import states, style
from jfbayes.output.report import figures
from jfbayes.output.report.document import Block, Figures, Heading, Picture
from jfbayes.output.report.source import Source, attempt, capital
from jfbayes.tables.cells import code_key

_DRAWS, _TIMES, _STEPS, _FEW = 200, 33, 129, 10

Bands = dict[str, np.ndarray]  # The estimate and its ends, as (arms, times).


class Panel(NamedTuple):
    title: str
    axis: str
    estimand: Estimand
    partner: str  # The quantity of `observed`.
    event: str | None = None
    cause: str | None = None
    state: str | None = None

    @property
    def net(self) -> bool:
        return self.partner == "net_survival"


def _panels(source: Source) -> Iterator[Panel]:
    study, named = source.study, lambda name: capital(source.labels.process(name))
    if study.excess is not None:
        yield Panel("Net survival", "Net survival", Survival(), "net_survival")
    elif study.causes:
        ending = source.labels.process(study.causes[0])
        whole = len(study.causes) > 1 or ending.lower() in ("death", "deaths")
        title = "Survival" if whole else f"Survival, free of {ending}"
        yield Panel(title, "Share alive", Survival(), "survival")
    for state in graph.states[: graph.living] if (graph := study.terms.graph) else ():
        title = f"In {source.labels.level(graph.column, state)}"
        yield Panel(title, "Share in the state", Occupancy(state), "occupancy", state=state)
    for name in study.event_types:
        if name in study.once:
            yield Panel(named(name), "Cumulative incidence", Incidence(), "incidence", event=name)
        else:
            yield Panel(named(name), "Mean number so far", MeanEvents(), "mean_events", event=name)
    for name in study.causes if len(study.causes) > 1 else ():
        yield Panel(named(name), "Cumulative incidence", Incidence(), "incidence", cause=name)


def _as_modelled(study: Any) -> Any:
    """The data, with the deaths that the model leaves out as censoring."""
    data = study.data
    if not set(study.causes) < set(data.causes):
        return data
    places = [study.causes.index(name) if name in study.causes else -1 for name in data.causes]
    cause = np.array([*places, -1])[data.cause]
    rows = {"terminal": data.terminal & (cause >= 0)[data.subject]} if hasattr(data, "terminal") else {}
    contact = None if data.last_alive is None or not study.causes else np.where(cause >= 0, data.last_alive, data.exit)
    return replace(data, causes=study.causes, cause=cause, last_alive=contact, **rows)


def _steady_from(data: Any) -> float:
    """Past the early entries at which few are at risk, since one death among those would move the whole curve."""
    entries = np.unique(data.entry[data.entry <= np.median(data.entry)])
    few = min(_FEW, data.n_subjects // 10 + 1)
    return entries[nonparametric.at_risk(data.entry, data.exit, entries) < few][-1]


def _stacked(each: list[Curves]) -> Curves:
    return lambda batch: np.stack([curve(batch) for curve in each])


class _Arms:
    def __init__(self, source: Source, treatment: str | None, alive_at: float | None) -> None:
        """With no `alive_at`, the curves start once enough are at risk."""
        self.source, self.treatment, self.estimators = source, treatment, dict[str, None]()
        data = _as_modelled(source.study)
        self.names, self.members = ["All"], [data]
        if treatment is not None:
            arms = groups.Arms.of(source.study, treatment)
            codes, first = groups.split(data.frame[arms.column].iloc[data.first_rows], "treatment=", 13)
            keys = list(map(code_key, first))
            masks = [codes == (keys.index(key) if key in keys else -1) for key in map(code_key, arms.levels)]
            self.names = [source.labels.group(arms.column, level) for level in arms.levels]
            self.members = [data.subset(mask) if mask.any() else None for mask in masks]
        start, end = nonparametric.observed_range(data.entry, data.exit)[[0, -1]]
        start = max(start, *(_steady_from(subset) for subset in self.members if subset is not None))
        step = 10 ** np.floor(np.log10(max(end - start, 1e-9) / 10))
        if alive_at is None and start > source.study.origin:
            alive_at = min(float(np.ceil(start / step) * step), np.nextafter(data.exit.max(), 0))
        start = start_of(source.study, alive_at)
        if start >= data.exit.max():
            raise ModelError(f"Nobody is followed after time {start:g}. Choose an earlier alive_at.")
        self.alive_at = start if start > source.study.origin else None
        self.times = np.linspace(start, end if end > start else data.exit.max(), _TIMES)

    def _curve(self, estimand: Estimand, net: bool | None = None) -> RequestedCurve:
        request = Request(estimand, None, self.times, self.alive_at, net=net, treatment=self.treatment)
        return RequestedCurve(self.source.fit._draws, request)

    def fitted(self, panels: list[Panel]) -> list[Bands]:
        """All from the same passes. They must agree on whether they are net."""
        study, curve = self.source.study, self._curve(Survival(), panels[0].net)

        def build(sides: list[Side]) -> Curves:
            scopes = [Scope(study, panel.event, panel.cause, panel.net, len(panels) > 1) for panel in panels]
            each = [panel.estimand.of(s, sides[0], self.times[None]) for panel, s in zip(panels, scopes, strict=True)]
            return _stacked(each)

        summary = curve.planned(self.source.fit._draws, _DRAWS, build).summarise(0.95)
        return [{key: bands[place] for key, bands in summary.items()} for place in range(len(panels))]

    def _observed(self, panel: Panel, data: Any) -> pd.DataFrame | None:
        rates = getattr(self.source.fit.model, "population", None) if panel.net else None
        rates = next(iter(rates.values())) if isinstance(rates, Mapping) else rates
        event = panel.event if panel.event in getattr(data, "types", ()) else None  # One hazard may pool the types.
        times = np.linspace(self.times[0], self.times[-1], _STEPS)
        try:
            if panel.event and not event and panel.partner == "incidence":
                raise ModelError("Its hazard pools several types of event.")
            times = times[times <= data.exit.max()]
            table = observed(
                data, panel.partner, times, None, rates, event, panel.cause, alive_at=self.times[0], state=panel.state
            )
        except (ModelError, DataError) as error:
            warn(f"{panel.title} has no curve from the data alone. {error}")
            return None
        self.estimators[table.attrs["estimator"]] = None
        return table

    def _at_risk(self, data: Any, times: np.ndarray, event: str | None) -> np.ndarray:
        if data is None:
            return np.zeros(len(times), int)
        end = data.exit.copy()
        if event in self.source.study.once and event in data.types:
            rows = data.tally[:, data.types.index(event)] > 0
            np.minimum.at(end, data.subject[rows], data.stop[rows])
        return np.array([((data.entry <= time) & (end >= time)).sum() for time in times])

    def _axes(self, title: str, y: str, event: str | None = None) -> Any:
        """With the numbers at risk under them, in rows that are also the legend."""
        each = 2 if self.treatment else 1
        below, height = figures.LINE * (each * len(self.names) + 1.7), 2.3
        ax = figures.panel(title, self.source.labels.time_axis(), y, below=below, height=height)
        start, end = self.times[[0, -1]]
        ticks = ax.xaxis.get_major_locator().tick_values(start, end)
        ticks = np.append(start, ticks[(ticks > start + (end - start) / 8) & (ticks <= end)])
        ax.xaxis.set_major_formatter("{x:g}")
        ax.set(xticks=ticks, xlim=(start - 0.03 * (end - start), end))
        lines = -(0.7 + figures.LINE * np.arange(each * len(self.names) + 1)) / height
        ax.text(-0.2, lines[0], "Number at risk", transform=ax.transAxes, fontsize=9, fontweight="bold")
        for place, (name, data) in enumerate(zip(self.names, self.members, strict=True)):
            words, numbers = lines[each * place + 1], lines[each * (place + 1)]
            if self.treatment:
                look = {"color": style.COLOURS[place % len(style.COLOURS)], "transform": ax.transAxes}
                line = {"linestyle": style.DASHES[place % len(style.DASHES)], "clip_on": False}
                ax.plot([-0.2, -0.09], [words + 0.02] * 2, scalex=False, scaley=False, **line, **look)
                ax.text(-0.07, words, figures.wrapped(name, 50, 1), fontsize=9, **look)
            for time, count in zip(ticks, self._at_risk(data, ticks, event), strict=True):
                ax.text(time, numbers, f"{count:,}", transform=ax.get_xaxis_transform(), ha="center", fontsize=9)
        return ax

    def _bands(self, ax: Any, bands: Bands) -> None:
        for place, ends in enumerate(zip(bands["estimate"], bands["lower"], bands["upper"], strict=True)):
            style.band(ax, self.times, *ends, place)

    def picture(self, panel: Panel, bands: Bands) -> Picture:
        ax = self._axes(panel.title, panel.axis, panel.event)
        self._bands(ax, bands)
        for place, data in enumerate(self.members):
            if data is not None and (table := self._observed(panel, data)) is not None:
                colour = style.COLOURS[place % len(style.COLOURS)] if self.treatment else "black"
                ax.step(table["time"], table["estimate"], where="post", color=colour, linewidth=0.7)
        ax.set_ylim(0, 1.03 if isinstance(panel.estimand, Survival) else None)
        return figures.picture(ax, f"{panel.title}: fitted and observed curves, with the numbers at risk")

    def among_survivors(self) -> np.ndarray:
        """Every marker's mean at every other time, as (markers, arms, times), all from the same passes."""
        draws, times = self.source.fit._draws, self.times[::2]
        means = [Trajectory("survivors", name) for name in self.source.study.markers]
        curve = RequestedCurve(draws, Request(means[0], None, times, self.alive_at, treatment=self.treatment))

        def build(sides: list[Side]) -> Curves:
            return _stacked([mean.of(curve.scope, sides[0], times[None]) for mean in means])

        plan = curve.planned(draws, _DRAWS, build)
        return draws.for_a_mean(plan.cheap.work + plan.cheap.overhead).with_unseen(plan.draws.unseen).mean(plan.cheap)

    def marker(self, name: str, among_survivors: np.ndarray) -> Picture:
        source, title = self.source, capital(self.source.labels.process(name))
        ax = self._axes(title, f"Mean {source.labels.expression(source.study.terms.marker_label(name))}")
        self._bands(ax, self._curve(Trajectory(marker=name)).planned(source.fit._draws, _DRAWS).summarise(0.95))
        for place, estimate in enumerate(among_survivors):
            ax.plot(self.times[::2], estimate, ".", color=style.COLOURS[place % len(style.COLOURS)])
        return figures.picture(ax, f"{title}: fitted mean over time")

    @property
    def standardised(self) -> str:
        text = f"averaged over all {self.source.data.n_subjects:,} subjects, with their covariates as first recorded"
        if self.treatment:
            column = self.source.labels.column(self.treatment)
            randomised = self.source.randomised
            text += ", as if all had been in each arm in turn" if randomised else f", for each level of {column}"
        return f"{text}, {self.source.since(self.times[0])}"


def _outcomes(arms: _Arms) -> list[Block]:
    source, panels, pictures = arms.source, list(_panels(arms.source)), list[Picture]()
    for net in (True, False):
        if chosen := [panel for panel in panels if panel.net == net]:
            pictures += map(arms.picture, chosen, arms.fitted(chosen))
    caption = f"Thick lines are the model's, with 95% bands, {arms.standardised}."
    if arms.estimators:
        caption += f" Thin steps use no model ({series(arms.estimators)})"
        caption += f", and are of each {source.arm}'s own subjects, with no adjustment." if arms.treatment else "."
    if source.study.causes and any(panel.partner == "mean_events" for panel in panels):
        caption += " The mean number counts everyone, and the dead have no more events."
    if source.study.excess is not None:
        caption += " Net survival is as if the general population's mortality did not exist."
    model = source.fit.model
    reasons = {"ascertainment": "how subjects were selected", "dropout": "who dropped out"}
    reasons["population_ratio"] = "the fitted ratio to the population's rates"
    if ignored := [text for name, text in reasons.items() if getattr(model, name, None) is not None]:
        caption += (
            f" The steps take no account of {' or of '.join(ignored)}, so even the true model may differ from them."
        )
    return [Figures(pictures, caption)] if pictures else []


def _markers(arms: _Arms) -> list[Block]:
    caption = (
        f"The model's mean of each marker, {arms.standardised}. Lines, with 95% bands, are as if nobody died. Dots are "
        "the mean among those still alive."
    )
    return [Figures(list(map(arms.marker, arms.source.study.markers, arms.among_survivors())), caption)]


def _moves(arms: _Arms) -> list[Block]:
    count = len(arms.source.data.graph.states)
    ax = states.transitions(arms.source.data, figures.panel("", "", "", height=0.9 * count, left=0.25, wide=count > 4))
    caption = "The states, and the possible moves between them, with the number of each that was seen."
    return [Figures([figures.picture(ax, "A diagram of the states and moves")], caption)]


def section(source: Source, treatment: str | None, alive_at: float | None = None) -> list[Block]:
    arms = _Arms(source, treatment, alive_at)
    blocks = [Heading(f"Curves by {source.labels.column(treatment)}" if treatment else "Curves")]
    parts = [_outcomes, _markers] if source.study.markers else [_outcomes]
    parts += [_moves] if getattr(source.data, "graph", None) else []
    return [*blocks, *(block for part in parts for block in attempt(partial(part, arms), source))]
