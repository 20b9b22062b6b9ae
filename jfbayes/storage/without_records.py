"""A study that has left its subjects behind, for `save(records=False)`. See "Without the records" in docs/saving.md.

The model is bound to a table of no rows, and all that it knows of the cohort is in its design and a few aggregates.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from jfbayes.analysis import groups
from jfbayes.analysis.estimands import cautions
from jfbayes.analysis.heterogeneity import shapes
from jfbayes.data.readers.new_subjects import reading_of
from jfbayes.data.withheld import Withheld, refuse, with_records
from jfbayes.errors import ModelError, counted, listing, naming, quoted
from jfbayes.formulas.factors import missing_in
from jfbayes.incomplete.mixed import MixedStudy
from jfbayes.interface.design import StudyDesign
from jfbayes.interface.methods_text import MethodsText
from jfbayes.interface.study import Study
from jfbayes.likelihood.arrays import Values
from jfbayes.likelihood.parameters import Parameter, part
from jfbayes.storage import functions
from jfbayes.tables.columns import fold

_NOTE = "Saved without the subjects' records. Curves need newdata, and checks need the whole fit."


@dataclass(frozen=True)
class Remains:
    """What a fit would work out from its records, other than for a curve. The names are keys of the format."""

    notes: list[str]
    cautions: list[str]  # Those after the fit.
    method: dict[str, str]  # As it is printed.
    paragraph: str  # Of the methods, up to the sentence on versions.
    references: list[str]
    imputed: list[str]
    of_covariates: list[dict[str, Any]]  # The parameters of the imputed columns' models.
    completed: int


class StudyWithoutRecords(MixedStudy):
    data: Withheld

    def __init__(self, spec: Any, data: Withheld, design: StudyDesign, remains: Remains) -> None:
        of_outcomes = spec.complete_data_spec if remains.of_covariates else spec
        super().__init__(spec, data, of_outcomes._bind(data.empty, design))
        self.remains, self.completed = remains, (data,) * remains.completed
        self.imputed = dict.fromkeys(remains.imputed)
        if added := self.design.with_priors([_parameter(**outline) for outline in remains.of_covariates]):
            self._declare(sorted([*self.complete.parameters, *added], key=lambda p: p.random))

    def _completed(self, data: Any, dense: bool = False) -> NoReturn:
        refuse()

    def _has_blanks(self, data: Any) -> bool:
        wanted = set(map(fold, self.imputed))
        for name, column in with_records(data).frame.items():
            if fold(name) in wanted and missing_in(column).any():
                refuse(f"Imputing the blanks in {name!r}")
        return False

    def filled(self, values: Values | None, rng: np.random.Generator) -> NoReturn:
        refuse()

    def replicator(self) -> NoReturn:
        refuse()

    def notes(self) -> list[str]:
        return self.remains.notes

    def findings(self, values: Values) -> list[str]:
        return []

    def prior_outline(self) -> dict[str, str]:
        return super().prior_outline() if self.remains.of_covariates else self.complete.prior_outline()

    def to_plain(self) -> dict[str, Any]:
        cohort = {item.name: getattr(self.data, item.name) for item in fields(self.data) if item.name != "empty"}
        return {"cohort": {name.lstrip("_"): value for name, value in cohort.items()}, **asdict(self.remains)}


def from_plain(spec: Any, empty: Any, design: StudyDesign, saved: dict[str, Any]) -> StudyWithoutRecords:
    cohort = dict(saved["cohort"])
    data = Withheld(empty, _last_time=cohort.pop("last_time"), **cohort)
    return StudyWithoutRecords(spec, data, design, Remains(**{k: v for k, v in saved.items() if k != "cohort"}))


def _outline(p: Parameter) -> dict[str, Any]:
    """All of a parameter but its prior, which the design has."""
    return {"name": p.name, "labels": p.labels, "parts": [(each.support, each.size, each.index) for each in p.parts]}


def _parameter(name: str, labels: Sequence[str] | None, parts: Sequence[Any]) -> Parameter:
    made = [part(name, kind, "", scale=np.ones(size), index=index and tuple(index)) for kind, size, index in parts]
    return Parameter(name, None if labels is None else tuple(labels), tuple(made), (), True, of_covariate=True)


def _require_safe(study: Study) -> None:
    """Refuse a fit whose very parameters are the subjects' values."""
    start = "This fit cannot be saved without its records:"
    if study.has_jumps:
        raise ModelError(
            f"{start} a Breslow baseline has a parameter at each subject's event time. Refit with Spline()."
        )
    used = {*study.terms.columns(False, True), *study.terms.dropout_columns(), *study.terms.optional_columns()}
    if (name := study.data.roles.get("id")) and fold(name) in map(fold, used):
        raise ModelError(f"{start} a formula has the subjects' ids, {name!r}. Leave that term to the frailty.")
    for centres in study.terms.centres():
        if alone := [level for level, size in zip(centres.levels, centres.sizes, strict=True) if size == 1]:
            raise ModelError(
                f"{start} {centres.column!r} has only one subject in {listing(alone)}, whose effect is then that "
                "subject's own. Merge the smallest groups, and refit."
            )


def _emptied(data: Any) -> Any:
    """The table with no rows, and with no levels either, since those of a factor may be names."""

    def bare(frame: pd.DataFrame) -> pd.DataFrame:
        factors = [name for name in frame.select_dtypes("category") if not (graph and name == graph.column)]
        return frame.astype(dict.fromkeys(factors, object))

    empty, graph = data.subset([]), getattr(data, "graph", None)
    if visits := getattr(empty, "visits", None):
        empty = replace(empty, visits=replace(visits, frame=bare(visits.frame)))
    return replace(empty, frame=bare(empty.frame), notes=(), reading=reading_of(data))


def of(
    study: Study, typical: Values, after: Sequence[str], methods: MethodsText, method: dict[str, str]
) -> StudyWithoutRecords:
    """`typical` are the fit's values, and `after` its cautions."""
    _require_safe(study)
    study.terms.complete_design()
    data = study.data
    with naming(ids=False):
        of_states, after = cautions.of_states(study), list(map(quoted, after))
        # The reader's notes may quote a subject's times.
        notes = [quoted(note) for note in (*study.notes(), *study.findings(typical)) if note not in data.notes]
    if data.notes:
        notes.append(f"The whole fit has {counted(len(data.notes), 'more note')}, on how rows were read or dropped.")
    cohort = Withheld(
        _emptied(study.completed[0] if study.completed else data),
        data.counts(),
        data._last_time,
        cautions.numbers_at_risk(study),
        groups.possible_arms(study),
        shapes.layouts(study),
        of_states,
    )
    added = [_outline(p) for p in study.parameters if p.of_covariate]
    words = method, methods.paragraph, methods.references
    remains = Remains([*notes, _NOTE], after, *words, list(study.imputed), added, len(study.completed))
    design = replace(study.design, imputation={}, learned=functions.without_records(study.design.learned, after))
    return StudyWithoutRecords(study.spec, cohort, design, remains)
