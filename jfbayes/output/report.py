"""A fit as one HTML file that needs nothing else."""

import base64
import io
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup

from jfbayes import display
from jfbayes._version import __version__
from jfbayes.analysis import wording
from jfbayes.analysis.estimands import contrasts, curves
from jfbayes.analysis.estimands.trajectory import Trajectory
from jfbayes.errors import ModelError, quietly
from jfbayes.output.plots import parameters, predictions, records, style
from jfbayes.tables.cells import label
from jfbayes.tables.paths import located
from jfbayes.tables.writing import atomically


def _image(axes: Any, description: str) -> Markup:
    buffer = io.BytesIO()
    figure = np.ravel(axes)[0].figure
    figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    source = base64.b64encode(buffer.getvalue()).decode()
    return Markup('<img alt="{}" width="{:.0f}" src="data:image/png;base64,{}">').format(
        description, 84 * figure.get_figwidth(), source
    )


def _table(content: Any) -> Markup:
    return Markup(display.html_body(content))


def _standardised(fit: Any) -> str:
    return f"Standardised over all {fit.n_subjects:,} subjects' covariates"


def contrasts_of(fit: Any, trial: contrasts.Trial) -> pd.DataFrame:
    with quietly():  # What is left out is among its notes.
        return contrasts.table(fit._draws, trial, None, 0.95, None)


def _trial(fit: Any, table: pd.DataFrame) -> dict[str, list[Markup]]:
    about, unit = table.attrs, fit.data.time_unit
    when = f"{about['horizon']:g} {unit}" if unit else f"time {about['horizon']:g}"
    opening = (
        f"Each arm of {about['treatment']!r} against {label(about['control'])!r}, as if {fit.n_subjects:,} "
        f"subjects had all been given the one or all the other. Rates are per {wording.rate_unit(fit.data)}, and the "
        f"95% intervals are from {about['draws']:,} draws."
    )
    blocks = [[opening], table.rename(index=label, level="arm"), about["meanings"], about["notes"]]
    return {f"The treatment's effect at {when}": [_table(block) for block in blocks]}


def _leavers(fit: Any, about: dict[str, Any]) -> dict[str, list[Markup]]:
    """The contrasts under other fates of those who dropped out."""
    asked = {key: about[key] for key in contrasts.Trial._fields}

    def as_controls() -> list[Markup]:
        with quietly():
            table = fit.contrasts(**asked, after_dropout="control")
        return [_table(table.rename(index=label, level="arm")), _table(table.attrs["notes"])]

    def tipping() -> list[Markup]:
        result = fit.tipping_point(**asked)
        return [*map(_table, result._parts()[1].values()), _image(result.plot(), "Tipping points")]

    return {"If those who left fared as controls": _attempt(as_controls), "Tipping points": _attempt(tipping)}


def _curves(fit: Any) -> list[Markup]:
    words, wanted = _standardised(fit), curves.summing_up(fit._study).values()
    axes = style.flow(None, len(wanted), (4.8, 3.5), across=2)
    for fields, ax in zip(wanted, axes, strict=True):
        if isinstance(estimand := fields["estimand"], Trajectory):
            for colour, among in enumerate(("population", "survivors")):
                table = fit.trajectory(among=among, marker=estimand.marker, draws=200)
                predictions.curves(table, ax, labels=[among], first_colour=colour)
            ax.set_ylabel(style.literal(f"Mean {fit._study.marker_label(estimand.marker)}"))
        else:
            predictions.curves(curves.predict(fit._draws, curves.Request(**fields), 0.95, 200), ax)
    return [_table([f"{words}, with 95% bands."]), _image(axes, "Predicted curves")]


def _incidence(fit: Any) -> list[Markup]:
    return [
        _table([f"{_standardised(fit)}."]),
        _image(predictions.incidence(fit, draws=100), "Stacked incidences"),
    ]


def _varying(fit: Any) -> list[Markup]:
    varying = fit._study.varying()
    axes = style.flow(None, len(varying), (4.8, 3.5), across=2)
    for (process, covariate), ax in zip(varying, axes, strict=True):
        predictions.effect(fit, covariate, hazard=process, ax=ax)
    return [_image(axes, "Effects over time")]


def _check(fit: Any) -> list[Markup]:
    check = fit.check(replicates=200)
    (heading, table), *remedies = check._parts()[1].items()
    return [
        _table([f"{heading}, in {check.replicates} replicates of the study."]),
        _image(check.plot(), "Predictive check"),
        _table(table),
        *(_table(content) for _, content in remedies),
    ]


def _records(fit: Any) -> list[Markup]:
    axes = style.panels(None, 1, 2, size=(4.8, 4.2))[0]
    records.histories(fit.data, axes[0], subjects=30)
    records.at_risk(fit.data, axes[1])
    return [_image(axes, "Event histories and numbers at risk")]


def _attempt(make: Callable[[], list[Markup]]) -> list[Markup]:
    """A section, with its warnings; or why it cannot be made for this fit."""
    with quietly() as notes:
        try:
            blocks = make()
        except ModelError as error:
            blocks = [_table([f"Not shown. {error}"])]
    return blocks + [_table([f"Note: {note}"]) for note in notes]


def _sections(fit: Any) -> dict[str, list[Markup]]:
    """The effects first, and the baselines' coefficients last."""
    study, summary = fit._study, fit.summary()

    def tables(sections: display.Sections) -> dict[str, list[Markup]]:
        return {heading: [_table(content)] for heading, content in sections.items()}

    sections = tables(fit._effect_sections(summary))
    if len(fit.effects()):
        sections[next(iter(sections))] += _attempt(lambda: [_image(parameters.forest(fit), "Forest plot")])
    if study.varying():
        sections[list(sections)[-1]] = _attempt(lambda: _varying(fit))
    sections |= tables(fit._described(summary))
    optional: list[tuple[Any, str, Callable[[], list[Markup]]]] = [
        (study.centres(), "Centres", lambda: [_image(parameters.centres(fit), "Centres' effects")]),
        (True, "Predicted curves", lambda: _curves(fit)),
        (len(study.causes) > 1, "Competing causes", lambda: _incidence(fit)),
        (True, "Does the model reproduce the data?", lambda: _check(fit)),
        (hasattr(fit, "sensitivity"), "Do the results lean on the priors?", lambda: [_table(fit.sensitivity())]),
        (True, "Follow-up", lambda: _records(fit)),
        (study.baselines(), "Baseline rates", lambda: [_image(predictions.baselines(fit), "Baseline rates")]),
    ]
    sections |= {heading: _attempt(make) for wanted, heading, make in optional if wanted}
    return sections | tables(fit._baseline_sections(summary))


def write(fit: Any, path: str | os.PathLike, title: str | None, trial: pd.DataFrame | None = None) -> Path:
    with style.off_screen():
        sections, verdict = _sections(fit), fit.diagnose()
        if trial is not None and fit._study.dropouts:
            sections = _leavers(fit, trial.attrs) | sections
    environment = jinja2.Environment(loader=jinja2.PackageLoader("jfbayes.output"), autoescape=True)
    page = environment.get_template("report.html").render(
        title=title or f"{type(fit.model).__name__} fit",
        verdict=f"Verdict: {verdict.headline}",
        details=verdict.details,
        ok=verdict.ok,
        sections=sections if trial is None else _trial(fit, trial) | sections,
        version=__version__,
    )
    with atomically(path) as temporary:
        temporary.write_text(page, encoding="utf-8")
    return located(path)
