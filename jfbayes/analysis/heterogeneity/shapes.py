"""A column's effect as a ratio against a reference value, whatever terms it is in. `fit.shape` calls it."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfbayes.analysis import groups, wording
from jfbayes.analysis.draws import Draws, finite_numbers
from jfbayes.analysis.estimands import effects, thresholds
from jfbayes.analysis.estimands.by_chain import ByChain
from jfbayes.data.withheld import Withheld, refuse
from jfbayes.errors import DataError, ModelError, listing, quietly, suggestion, warn
from jfbayes.formulas.expressions import derivation
from jfbayes.interface.study import Shapes, Study
from jfbayes.likelihood.arrays import Quantity
from jfbayes.tables.cells import label
from jfbayes.tables.columns import find_column, fold

_POINTS, _MOST_CURVES = 51, 24
_HEADLINE = (0.1, 0.9)  # Quantiles of a column.


def _is_continuous(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf" and column.nunique() > 2


def by_subject(column: pd.Series, subject: Any) -> pd.Series:
    """Each subject's values once, since those with more events have more rows."""
    return column[~pd.DataFrame({"subject": subject, "value": column.to_numpy()}).duplicated().to_numpy()]


def curved(study: Study) -> list[tuple[str, str]]:
    """The hazard and column of each effect that has no one ratio."""
    pairs = [(each.process, name) for each in study.terms.shapes() for name in each.curved]
    if isinstance(study.data, Withheld):
        return [(process, name) for process, name in pairs if name in study.data.shapes.get(process, ())]
    frame = study.terms.covariates()
    return [(process, name) for process, name in pairs if _is_continuous(frame[find_column(frame, name, process)])]


def _hazard(study: Study, column: str, hazard: str | None) -> tuple[Shapes, str]:
    """By default, the first hazard in which the column is curved, or failing that the first that has it."""
    if not (everything := study.terms.shapes()):
        raise ModelError("This model has no hazards, and so no ratio to show. See trajectory() or survival().")
    if hazard is not None and hazard not in (known := [each.process for each in everything]):
        raise ModelError(f"hazard={hazard!r} is not in this model. {suggestion(hazard, known)}")
    chosen = [each for each in everything if hazard in (None, each.process)]
    found = [(each, name) for each in chosen for name in each.partners if fold(name) == fold(str(column))]
    if not found:
        names = dict.fromkeys(name for each in chosen for name in each.partners)
        raise ModelError(
            f"{column!r} is not a column of {f'the {hazard}' if hazard else 'any'} formula. {suggestion(column, names)}"
        )
    return min(found, key=lambda pair: pair[1] not in pair[0].curved)


def _numbers(given: Any, argument: str) -> np.ndarray:
    return finite_numbers(given, f"{argument} must be numbers on the column's own scale, none missing")


class _Layout(NamedTuple):
    """Where the fitted rows put a column's curves. The names are keys of the saved format."""

    column: str
    ends: list[float]
    median: float
    headline: list[float]
    held: dict[str, float]  # The continuous columns that it interacts with, at their medians.
    factors: list[str]
    people: Any  # A row for each curve.


def _layout(study: Study, shapes: Shapes, name: str) -> _Layout:
    if isinstance(study.data, Withheld):
        if (saved := study.data.shapes.get(shapes.process, {}).get(name)) is None:
            refuse(f"The shape of {name!r}, which has no curved term,")
        return _Layout(**saved | {"people": pd.DataFrame(saved["people"])})
    frame = study.terms.covariates()
    seen = by_subject(frame[column := find_column(frame, name, "the shape")], frame.index)
    if seen.dtype.kind not in "iuf":
        raise DataError(f"Column {column!r} is not numeric, so it has levels and no shape. See effects().")
    partners = [find_column(frame, other, "the shape") for other in shapes.partners[name]]
    continuous = (other for other in partners if _is_continuous(frame[other]))
    held = {other: float(by_subject(frame[other], frame.index).median()) for other in continuous}
    factors = [other for other in partners if other not in held]
    return _Layout(
        column,
        [float(seen.min()), float(seen.max())],
        float(np.quantile(seen, 0.5, method="lower")),
        np.unique(np.quantile(seen, _HEADLINE, method="nearest")).tolist(),
        held,
        factors,
        frame.drop_duplicates(factors).sort_values(factors) if factors else frame.iloc[:1],
    )


def _nobodys(column: pd.Series) -> Any:
    """A value that the model can read, and that is not one subject's."""
    counts = column.value_counts()
    if column.dtype.kind in "iuf" and counts.iloc[0] < groups.SHARED:
        return float(column.mean())
    return groups.plain_values(counts.index.to_series())[0]


def layouts(study: Study) -> dict[str, dict[str, dict[str, Any]]]:
    """Those of the curved columns, for a fit that is to do without its records. Other columns cancel in a ratio."""
    found: dict[str, dict[str, dict[str, Any]]] = {}
    first = study.data.frame.iloc[study.data.first_rows]
    for process, name in curved(study):
        shapes = _hazard(study, name, process)[0]
        layout = _layout(study, shapes, name)
        others = {other: _nobodys(first[find_column(first, other, process)]) for other in shapes.partners}
        others |= {other: 0 for other in layout.people.columns if derivation(str(other))}
        people = {other: [value] * len(layout.people) for other, value in others.items()}
        people = {find_column(layout.people, other, process): values for other, values in people.items()}
        people |= {factor: groups.plain_values(layout.people[factor]) for factor in layout.factors}
        found.setdefault(process, {})[name] = layout._replace(people=people)._asdict()
    return found


class Shape(NamedTuple):
    """One curve for each level of the factors that the column interacts with."""

    rows: pd.DataFrame  # Those factors' levels, and `value`.
    quantity: Quantity
    about: dict[str, Any]

    @classmethod
    def of(cls, study: Study, column: str, values: Any, reference: float | None, hazard: str | None) -> "Shape":
        shapes, name = _hazard(study, column, hazard)
        column, (least, most), median, _, held, factors, people = _layout(study, shapes, name)
        if isinstance(reference, bool) or not isinstance(reference, Real | None):
            raise ModelError(f"reference must be one number on the column's own scale, not {reference!r}.")
        base = median if reference is None else _numbers(reference, "reference")[0]
        grid = np.linspace(least, most, _POINTS) if values is None else _numbers(values, "values")
        if len(people) > _MOST_CURVES:
            raise ModelError(
                f"{column!r} has a curve for each of {len(people)} levels of {listing(factors)}, which is too many."
            )
        people = people.iloc[np.repeat(np.arange(len(people)), len(grid))].reset_index(drop=True).assign(**held)
        at = people.assign(**{column: np.resize(grid, len(people))})
        against = people.assign(**{column: float(base)})
        for caution in study.terms.beyond(pd.concat([at, against])):
            warn(caution)
        about = {"column": column, "reference": float(base), "hazard": shapes.process, "factors": factors, "held": held}
        about["label"] = f"Ratio of the {wording.rate(study, shapes.process)}"
        rows = people[factors].rename(columns=_beside_ours).assign(value=at[column])
        return cls(rows, study.terms.log_ratio(shapes.process, at, against), about)

    def table(self, draws: Draws, level: float, threshold: Any) -> pd.DataFrame:
        found = self.rows.assign(**effects.summarised(draws, self.quantity, True, level, threshold))
        found.attrs = (
            self.about | {"level": level} | ({} if threshold is None else thresholds.approximation(draws.point))
        )
        return found

    def by_chain(self, draws: Draws) -> Any:
        axes, about = {"row": np.arange(len(self.rows))}, {"reference": self.about["reference"]}
        array = ByChain(draws).labelled(np.exp(draws.evaluate(self.quantity)), self.about["label"], axes, **about)
        return array.assign_coords({name: ("row", column.tolist()) for name, column in self.rows.items()})


def _beside_ours(name: str) -> str:
    return f"{name} level" if name in ("value", "estimate", "lower", "upper", "threshold", "p_below") else name


def levels_in_words(table: pd.DataFrame) -> list[str]:
    """For each row of a shape, which curve it is on."""
    factors = table.attrs["factors"]
    return [
        ", ".join(f"{n} = {label(x)}" for n, x in zip(factors, row, strict=False)) for row in table.to_numpy(object)
    ]


def headline_values(study: Study, process: str, name: str) -> list[float]:
    return _layout(study, *_hazard(study, name, process)).headline


def headlines(draws: Draws, level: float = 0.95) -> pd.DataFrame:
    """Each curved effect at two quantiles against the median, to stand in the place of its coefficients.

    One that has no single shape, or whose function a loaded fit lacks, is left out.
    """
    study, tables = draws.study, []
    for process, name in curved(study):
        values = headline_values(study, process, name)
        try:
            with quietly():
                table = Shape.of(study, name, values, None, process).table(draws, level, None)
        except ModelError:
            continue
        names = [
            f"{process}: {name} {value:.3g} against {table.attrs['reference']:.3g}{f', {levels}' if levels else ''}"
            for value, levels in zip(table["value"], levels_in_words(table), strict=True)
        ]
        shown = table[["estimate", "lower", "upper"]].set_axis(names).assign(hazard=process)
        tables.append(shown[(table["value"] != table.attrs["reference"]).to_numpy()])
        tables[-1].attrs = {}
    return pd.concat(tables) if tables else pd.DataFrame(columns=["estimate", "lower", "upper", "hazard"], dtype=float)
