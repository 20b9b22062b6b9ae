"""A study of several completed data sets, which differ only in the values that the user imputed."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.data.description import ROW
from jfbayes.data.readers.new_subjects import read_like
from jfbayes.data.records import SubjectData
from jfbayes.data.spans import repeats
from jfbayes.errors import DataError, ModelError, counted, listing, quietly, subjects
from jfbayes.formulas.factors import missing_in
from jfbayes.hazards.unknown_times.completions import Completions
from jfbayes.incomplete import levels
from jfbayes.incomplete.likelihood import Given, Paired
from jfbayes.incomplete.mixed import MixedStudy, Mixer
from jfbayes.inference.problem import Problem
from jfbayes.inference.target import Likelihood
from jfbayes.interface.design import EMPTY, StudyDesign
from jfbayes.interface.study import Study
from jfbayes.likelihood.arrays import Quantity, pad
from jfbayes.tables.columns import find_column, fold

_MOST_LEVELS = 10
_SAME = "Completed data sets may differ only in their covariates."


def bind(spec: Any, given: Sequence[Any], design: StudyDesign = EMPTY) -> "PooledStudy":
    if len(given) < 2:
        raise ModelError("A list must hold at least 2 completed data sets, and 20 is usual.")
    if not isinstance(given[0], SubjectData):
        raise DataError(
            f"The list holds a {type(given[0]).__name__}. Read the completed tables first, as in "
            "[jf.read_events(table, ...) for table in tables]."
        )
    sets = []
    for number, source in enumerate(given, 1):
        with _in_set(number):
            sets.append(read_like(given[0], source))
    sets = levels.spelt_alike(sets)
    try:
        return PooledStudy(spec, *_bound(spec, sets, design))
    except DataError:  # Some set may lack a level. Any other fault is found again.
        placeholders = levels.with_every_level(sets)
    bound, first = _bound(spec, placeholders, design)
    return PooledStudy(spec, list(map(levels.restored, bound, sets)), first, lent=True)


@contextmanager
def _in_set(number: int) -> Iterator[None]:
    try:
        with quietly():
            yield
    except DataError as error:
        raise DataError(f"In completed data set {number}: {error}") from None


def _bound(spec: Any, sets: Sequence[Any], design: StudyDesign) -> tuple[list[Any], Study]:
    """Each set's data as a study keeps them, and the first set's study."""
    first, found = None, []
    for number, data in enumerate(sets, 1):
        with _in_set(number):
            study = spec._bind(data, design)
            if study.imputed or study.data.n_subjects < data.n_subjects:
                raise DataError("It still has blanks in the model's covariates. Fill them all in.")
            if first is None:
                first, design = (
                    study,
                    replace(study.design if design.learned else study.design.for_other_data(), priors={}),
                )
            _require_alike(first, study)
        found.append(study.data)
    assert first is not None
    return found, first


def _require_alike(first: Study, other: Study) -> None:
    reference = first.observation.conditioning()
    for aspect, value in other.observation.conditioning().items():
        if reference[aspect] != value:
            raise DataError(f"It differs from the first in {aspect}. {_SAME}")
    for name in ("subject", *first.data._ROW_ARRAYS):
        if not np.array_equal(*(np.nan_to_num(getattr(one.data, name)) for one in (first, other))):
            raise DataError(f"Its rows are not those of the first. {_SAME}")
    ours, theirs = ({label for p in study.parameters for label in p.row_labels} for study in (first, other))
    if odd := ours ^ theirs:
        raise DataError(
            f"It and the first differ in the parameters {listing(sorted(odd))}. Merge the rare levels with others."
        )


def _differing(frames: Sequence[pd.DataFrame]) -> dict[str, np.ndarray]:
    """The rows in which the tables disagree, for each column that has any."""
    found = {}
    for name in frames[0].columns:
        columns = [frame[name] for frame in frames if name in frame and len(frame) == len(frames[0])]
        codes = pd.factorize(
            pd.concat([column.astype(str) if column.dtype == object else column for column in columns])
        )[0]
        found[name] = np.ptp(codes.reshape(len(columns), -1), axis=0) > 0
    return {name: rows for name, rows in found.items() if rows.any()}


def _with_shared_visits(sets: list[Any], wanted: Sequence[str]) -> list[Any]:
    """A covariate that was imputed is then only on its subject's own rows."""
    tables = [getattr(one, "visits", one) for one in sets]
    differing = list(_differing([table.frame for table in tables]))
    for name in (name for name in differing if fold(name) in map(fold, wanted)):
        if any((table.frame[name].groupby(table.subject).nunique() > 1).any() for table in tables):
            raise DataError(
                f"The completed data sets differ in {name!r}, which changes between visits. Leave its blanks, where "
                "the last value then holds, or model it as a marker."
            )
    if tables[0] is sets[0]:
        return sets
    visits = replace(tables[0], frame=tables[0].frame.drop(columns=differing))
    return [replace(one, visits=visits) for one in sets]


class OneSet(Problem):
    """One completed data set, under the designs, knots and priors that all share."""

    def __init__(self, complete: Study, data: Any) -> None:
        self.complete, self.data, self.spec = complete, data, complete.spec
        self.parameters, self.leading, self.program = complete.parameters, complete.leading, complete.program

    @cached_property
    def likelihood(self) -> Likelihood:
        return self.likelihood_for(self.data)

    def likelihood_for(self, data: Any) -> Likelihood:
        return self.complete.likelihood_for(data)

    def coarse_and_fine(self, data: Any, latent: bool) -> tuple[Quantity, Quantity]:
        return self.complete.coarse_and_fine(data, latent)

    def memberships(self, data: Any) -> dict[str, np.ndarray]:
        return self.complete.memberships(data)

    def latent_labels(self) -> tuple[str, ...]:
        return self.complete.latent_labels()


class PooledStudy(MixedStudy):
    """Its `data` are blank where the sets disagree, so that nothing can take one set for the whole."""

    def __init__(self, spec: Any, sets: list[Any], complete: Study, lent: bool = False) -> None:
        """Pool the sets. with `lent`, `complete` has a level from another set, or some set lacks one of the first's."""
        self._lent = lent
        first, differing = sets[0], _differing([one.frame for one in sets])
        wanted = (
            *complete.terms.columns(False, True),
            *complete.terms.dropout_columns(),
            *complete.terms.optional_columns(),
        )
        used = [name for name in differing if fold(name) in map(fold, wanted)]
        if spec.family_name == "linked":
            sets = _with_shared_visits(sets, wanted)
        blank = {name: first.frame[name].mask(rows) for name, rows in differing.items()}
        frame = first.frame.assign(**blank, **{ROW: np.arange(len(first.frame))})
        super().__init__(spec, replace(sets[0], frame=frame), complete)
        self.completed = tuple(sets)
        self._values = {n: pd.concat([one.frame[find_column(one.frame, n, "the model")] for one in sets]) for n in used}
        self.imputed = {name: _levels(values) for name, values in self._values.items()}

    def problems(self) -> list[OneSet]:
        return [OneSet(self.complete, one) for one in self.completed]

    def _lacking(self, data: Any) -> np.ndarray:
        lacking = np.zeros(data.n_subjects, bool)
        for name in self.imputed.keys() & set(data.frame.columns):
            lacking[data.subject[missing_in(data.frame[name])]] = True
        return lacking

    def _has_blanks(self, data: Any) -> bool:
        if (lacking := self._lacking(data)).any() and ROW not in data.frame:
            raise DataError(
                f"There are blanks for {subjects(data.ids[lacking])}, and a fit of completed data sets has no model "
                'from which to fill them. Fill them in, or fit with missing="impute".'
            )
        return bool(lacking.any())

    def _completed(self, data: Any, dense: bool = False) -> tuple[Completions, Mixer]:
        count, lacking = len(self.completed), self._lacking(data)
        owner, source = repeats(np.where(lacking, count, 1))
        copies = data._of_subjects(owner)
        rows = source[copies.subject] * len(self.data.frame) + copies.frame[ROW].to_numpy(int)
        frame = copies.frame.assign(**{name: values.take(rows).array for name, values in self._values.items()})
        completions = Completions(replace(copies, frame=frame), owner, np.zeros(len(owner)))

        def mixed(of_set: Likelihood | Given) -> Paired:
            sets = pad(np.where(lacking[owner], source, -1), len(of_set.real))
            return replace(Paired.of(of_set, completions), source=sets, count=count)

        return completions, mixed

    def screen(self) -> list[str]:
        same = "The completed data sets agree in all of the model's covariates, so there is nothing to pool."
        return [*super().screen(), *([] if self.imputed else [same]), *self._on_rare_levels()]

    def _on_rare_levels(self) -> Iterator[str]:
        for name in (name for name, known in self.imputed.items() if known is not None and self._lent):
            sets = pd.concat([data.frame[name].drop_duplicates() for data in self.completed]).value_counts()
            if len(rare := sets[(sets > 0) & (sets < len(self.completed))]):
                yield (
                    f"Column {name!r} has {listing(rare.index)} in only some of the completed data sets. In the "
                    "others, a level's effect rests on its prior alone, and maximum likelihood cannot estimate it. "
                    "Merge it with another level."
                )

    def notes(self) -> list[str]:
        differ = (
            f", which differ in {listing(self.imputed, 12)} for {counted(self._lacking(self.data).sum(), 'subject')}"
        )
        text = (
            f"Pooled over {len(self.completed)} completed data sets{differ * bool(self.imputed)}. The first sets the "
            "centring, knots and priors of all. The imputations must have allowed for the outcomes."
        )
        return [*super().notes(), text]


def _levels(values: pd.Series) -> pd.Series | None:
    if levels.is_factor(values) or values.nunique() <= _MOST_LEVELS:
        return values.drop_duplicates().sort_values().reset_index(drop=True)
    return None
