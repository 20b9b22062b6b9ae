"""The report's section on a treatment's contrasts, and how far they rest on the fate of those who dropped out."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from matplotlib import ticker

from jfbayes import display
from jfbayes.analysis.comparison.priors import effects_of_column
from jfbayes.analysis.estimands import contrasts, held_states
from jfbayes.analysis.estimands.thresholds import NO_EFFECT
from jfbayes.errors import naming, quietly, warn
from jfbayes.interface.methods_text import series
from jfbayes.output.plots import style
from jfbayes.output.report import figures
from jfbayes.output.report.document import Block, Figures, Heading, Paragraph, Table, grouped, note
from jfbayes.output.report.source import Source, attempt, capital, interval, shortened

_NAMES = {
    "survival": "Survival",
    "restricted_mean": "Mean time alive",
    "mean_events": "Mean number of events",
    "mean_events_area": "Area under the curve of mean events",
    "while_alive": "Event rate while alive",
    "while_alive_patient": "Average of patients' event rates while alive",
    "win_ratio": "Win ratio",
    contrasts.ALIVE_OUT_OF: "Mean time alive and out of",
}
SAID = ("survival", "mean_events")
_PROBABILITIES = ["Probability that it is lower", "Probability that it is higher"]  # Either may be the benefit.
_HELD = (
    "The model is adjusted for an outcome, so its survival and mean counts are not what would be seen. Do not quote "
    "them, or their contrasts, and do not read its ratios as a treatment's whole effect."
)
_ENDS = ["estimate", "lower", "upper"]


class NoContrasts(NamedTuple):
    """A trial whose model gives ratios, but no curves."""

    trial: contrasts.Trial
    reason: str

    @property
    def attrs(self) -> dict[str, Any]:
        return self.trial._asdict()


Contrasts: TypeAlias = pd.DataFrame | NoContrasts


def contrasts_of(fit: Any, trial: contrasts.Trial, ids: bool) -> Contrasts:
    try:
        with quietly(), naming(ids):  # What is left out is among its notes.
            return contrasts.table(fit._draws, trial, None, 0.95, None)
    except contrasts.NoEstimandError as error:
        warn(f"The report has no contrasts. {error}")
        return NoContrasts(contrasts.settled(fit._study, trial), str(error))


class TrialSection:
    def __init__(self, source: Source, table: pd.DataFrame) -> None:
        self.source, self.table, self.about = source, table, table.attrs
        self.asked = {key: self.about[key] for key in contrasts.Trial._fields}
        self.arm = partial(source.labels.group, self.about["treatment"])
        self.control, self.when = self.arm(self.about["control"]), source.labels.when(self.about["horizon"])
        self.since = source.since(self.about["alive_at"])

    def plain_name(self, estimand: str) -> str:
        """One of multi-state data has a state or a move in brackets."""
        (kind, _, inner), labels = estimand.removesuffix("]").partition("["), self.source.labels
        if kind == contrasts.ALIVE_OUT_OF:
            return f"{_NAMES[kind]} {labels.level(self.source.data.graph.column, inner)}"
        return _NAMES.get(kind, kind) + (f" ({labels.process(inner)})" if inner else "")

    def _in_sentence(self, estimand: str) -> str:
        name = self.plain_name(estimand)
        return name[:1].lower() + name[1:]

    def name(self, estimand: str) -> str:
        unit, name = self.source.labels.unit, self.plain_name(estimand)
        if estimand == "survival":
            return "Net survival (%)" if self.source.study.excess else "Survival (%)"
        if unit and estimand.startswith("while_alive"):
            return f"{name} (per {unit.removesuffix('s')})"
        if unit and estimand == "mean_events_area":
            return f"{name} (event-{unit})"
        return f"{name} ({unit})" if unit and estimand.startswith(("restricted_mean", contrasts.ALIVE_OUT_OF)) else name

    def numbers(self, estimand: str, row: pd.Series) -> list[str]:
        """The arm's value, the control's, the contrast and its interval."""
        if estimand == "survival":
            texts = [f"{100 * row[key]:.1f}" if key in row else "" for key in ("treated", "control", *_ENDS)]
            return [*texts[:3], " to ".join(texts[3:])]
        values = (row.get(key, np.nan) for key in ("treated", "control"))
        return [
            *("" if np.isnan(x) else f"{x:,.0f}" if x >= 100 else f"{x:#.3g}" for x in values),
            *interval(*row[_ENDS]),
        ]

    def by_arm(self, table: pd.DataFrame) -> Iterator[tuple[str, str, pd.Series]]:
        for arm, rows in table.groupby("arm", sort=False, observed=True):
            for (estimand, _), row in rows.iterrows():
                yield f"{self.arm(arm)} against {self.control}", estimand, row

    def notes(self, table: pd.DataFrame) -> list[Block]:
        """The cautions open the report instead. Estimands that are left out for one reason share it."""
        left_out: dict[str, list[str]] = {}
        for estimand, reason in table.attrs["left_out"].items():
            left_out.setdefault(reason, []).append(self._in_sentence(estimand))
        self.source.omissions += [f"{capital(series(names))}. {reason}" for reason, names in left_out.items()]
        names = series(name for names in left_out.values() for name in names)
        texts = [f"Left out, for reasons in the appendix: {names}."] if left_out else []
        fixed = ", ".join(map(self._in_sentence, table.attrs["fixed"]))
        return [note(text) for text in (*texts, *contrasts.remarks(self.source.study, table.attrs, fixed))]

    def shown(self, table: pd.DataFrame) -> list[Block]:
        rows = [
            (
                arms,
                self.name(estimand) if estimand == "win_ratio" else f"{self.name(estimand)}: {row['contrast']}",
                [*self.numbers(estimand, row), *self._below(row, table.attrs["draws"])],
            )
            for arms, estimand, row in self.by_arm(table)
        ]
        header = [
            "",
            *(("Arm", "Control") if self.source.randomised else ("Group", "Reference")),
            "Contrast",
            "95% interval",
        ]
        header += _PROBABILITIES if "p_below" in table else []
        return [Table(header, grouped(rows)), *self.notes(table)]

    def _below(self, row: pd.Series, draws: int) -> list[str]:
        return [display.probability(p, draws) for p in (row["p_below"], 1 - row["p_below"])] if "p_below" in row else []

    def _priors(self) -> str:
        """The priors of the treatment's effects, on which its contrasts rest most."""
        source, by_prior = self.source, dict[str, list[str]]()
        if not source.fit._knows_priors:
            return "The priors are not known."
        labels = effects_of_column(source.study, self.about["treatment"])
        owners = [source.study.rows[label][0].name for label in labels]
        titles = {regression.parameter: regression.title for regression in source.methods.regressions}
        for label, owner in zip(labels, owners, strict=True):
            alone = owners.count(owner) == 1 and owner in titles
            by_prior.setdefault(source.prior(label), []).append(titles[owner] if alone else source.parameter(label))
        each = "; and ".join(f"{prior} for the {series(shortened(names, 3))}" for prior, names in by_prior.items())
        return f"The prior of the coefficient was {each}." if each else "The priors are in the appendix."

    def findings(self) -> Iterator[str]:
        said: dict[str, list[str]] = {}
        survival = "net survival" if self.source.study.excess else "survival"
        for arms, estimand, row in self.by_arm(self.table):
            treated, control, estimate, ends = self.numbers(estimand, row)
            # The first state is the reference, such as home, and time out of it is no aim.
            timed = estimand in [
                f"{contrasts.ALIVE_OUT_OF}[{name}]" for name in self.source.study.terms.state_names()[1:]
            ]
            if estimand == "survival":
                text = f"{survival} was {treated}% against {control}%, a difference of {estimate} percentage points"
            elif timed:
                unit = f" {self.source.labels.unit}" if self.source.labels.unit else ""
                name = self._in_sentence(estimand)
                text = f"the {name} was {treated}{unit} against {control}, a difference of {estimate}"
            elif estimand == "while_alive":
                text = f"since the dead have no more events, the rate while alive is fairer, with a ratio of {estimate}"
            else:
                text = f"the mean number of events was {treated} against {control}, a ratio of {estimate}"
            if estimand in SAID or timed or (estimand == "while_alive" and self.source.study.causes):
                text += f" (95% interval {ends})"
                if timed and not np.isnan(row.get("p_gain", np.nan)):
                    gain = display.probability(row["p_gain"], self.about["draws"], in_sentence=True)
                    text += f", and the probability that it is higher is {gain}"
                elif not np.isnan(row.get("p_below", np.nan)):
                    direction, probability = self.source.direction(row["p_below"], self.about["draws"])
                    text += f", and the probability that it is {direction} is {probability}"
                said.setdefault(arms, []).append(text)
        when = f"{self.when}, {self.since}" if self.about["alive_at"] else self.when
        sentences = [f"{arms}, at {when}: {'; '.join(texts)}." for arms, texts in said.items()]
        if sentences and self.source.sampled:
            sentences[-1] += f" {self._priors()}"
        yield from sentences

    def as_controls(self) -> list[Block]:
        with quietly():
            return self.shown(self.source.fit.contrasts(**self.asked, after_dropout="control"))

    def tipping(self) -> list[Block]:
        with quietly():  # Its warnings are among its notes.
            result = self.source.fit.tipping_point(**self.asked)
        tried, points = result.table.index.unique("multiplier"), result.summary()
        never = f"none from {tried.min():.3g} to {tried.max():.3g}"
        rows = []
        for arms, estimand, row in self.by_arm(points):
            tip = row["tipping_point"]
            text = never if np.isnan(tip) else "no clear difference to lose" if tip == 1 else f"{tip:.2g}"
            rows.append((arms, self.name(estimand), [text]))
        opening = (
            f"Suppose that those who left any {self.source.arm} but {self.control} then had all their rates of "
            "events and of death multiplied by some number. The tipping point is the number at which the 95% interval "
            "first includes no difference. The data cannot say which number is true, since nobody was seen after "
            "leaving. A conclusion is robust if its tipping point is beyond what a clinician finds plausible."
        )
        drawn = [
            name
            for name in result.table.index.unique("estimand")
            if name.partition("[")[0] in (*SAID, contrasts.ALIVE_OUT_OF)
        ]
        pictures = [figures.picture(self._sweep(name, result.table.loc[name]), self.name(name)) for name in drawn]
        caption = (
            f"The contrasts at {self.when}, {self.since}, as that number changes, with 95% bands. At 1, those who left "
            "fare as if they had stayed."
        )
        return [
            Paragraph(opening),
            Table(["", "Tipping point"], grouped(rows)),
            Figures(pictures, caption),
            *self.notes(result.table),
        ]

    def _sweep(self, estimand: str, table: pd.DataFrame) -> Any:
        kind, scale = table["contrast"].iloc[0], 100 if estimand == "survival" else 1
        ax = figures.panel(self.name(estimand), "Multiplier of the rates after drop-out", capital(kind))
        for place, (arm, rows) in enumerate(table.groupby("arm", sort=False, observed=True)):
            x, ends = rows.index.get_level_values("multiplier"), (scale * rows[key] for key in _ENDS)
            style.band(ax, x, *ends, series=place, name=self.arm(arm))  # type: ignore[misc]
        ax.axhline(NO_EFFECT[kind], color=style.GREY, linewidth=0.8)
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        style.legend(ax)
        return ax


def section(source: Source, table: Contrasts) -> list[Block]:
    if isinstance(table, NoContrasts):
        source.findings.append("This model gives ratios, but no survival or mean counts. The appendix says why.")
        source.omissions.append(f"The contrasts. {table.reason}")
        return []
    trial = TrialSection(source, table)
    held = list(held_states.changing_with_events(source.data, source.study.terms.columns()))
    source.findings += [_HELD] if held else trial.findings()
    column, count = source.labels.column(table.attrs["treatment"]), f"{source.data.n_subjects:,}"
    if source.randomised:
        heading = f"The treatment's effect at {trial.when}"
        opening = (
            f"The arms were assigned at random. Each is compared with the control, {trial.control}, as if all {count} "
            "subjects had been in that arm, and then all in the control."
        )
    else:
        heading = f"Outcomes by {column} at {trial.when}"
        opening = (
            f"Each group is compared with the reference, {trial.control}. The figures are the model's for that group, "
            f"averaged over the other covariates of all {count} subjects. They are associations: whatever else differs "
            "between the groups, and is not in the model, may confound them."
        )
    opening += f" The horizon is {trial.when}, {trial.since}."
    if len(source.study.event_types) > 1 and source.study.terms.graph is None:
        opening += " Events of every type count together."
    blocks: list[Block] = [Heading(heading), *(Paragraph(_HELD, "warning") for _ in held[:1]), Paragraph(opening)]
    blocks += trial.shown(table)
    meanings = table.attrs["meanings"]
    blocks += [note(f"{trial.plain_name(name)}: {text[:1].lower()}{text[1:]}") for name, text in meanings.items()]
    if source.study.dropouts:
        blocks += [Heading(f"If those who left fared as {trial.control}", 2), *attempt(trial.as_controls, source)]
        blocks += [Heading("Tipping points", 2), *attempt(trial.tipping, source)]
    return blocks
