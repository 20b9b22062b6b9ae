"""The covariates' joint model, as a chain of regressions."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfbayes.errors import DataError, ModelError, counted, listing
from jfbayes.formulas import design as formulas
from jfbayes.incomplete import columns, matched, scales
from jfbayes.incomplete.columns import NOMINAL, ORDINAL, Continuous, Covariate, Discrete
from jfbayes.incomplete.scales import BoxCox
from jfbayes.incomplete.uses import Uses
from jfbayes.interface.design import StudyDesign
from jfbayes.likelihood.parameters import Parameter
from jfbayes.tables.columns import find_column, floats

ENTRY = "entry time"
Conversions = Mapping[str, Callable[[pd.DataFrame], Any]]  # What a design reads in the place of some columns.


class CovariateRegression(NamedTuple):
    """One covariate's regression."""

    covariate: Covariate
    design: formulas.FormulaDesign
    kept: list[int]  # Among a constant, the design's columns and the time of entry.
    blanks: int
    conversions: Conversions

    def matrix(self, people: pd.DataFrame, entry: np.ndarray, ids: Any) -> np.ndarray:
        return _whole(self.design.matrix(_converted(people, self.conversions), ids), entry)[:, self.kept]

    @property
    def labels(self) -> list[str]:
        return [("Intercept", *self.design.names, ENTRY)[column] for column in self.kept]


def _converted(people: pd.DataFrame, conversions: Conversions) -> pd.DataFrame:
    return people.assign(**{find_column(people, name, "the model"): of(people) for name, of in conversions.items()})


def _whole(matrix: np.ndarray, entry: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(entry)), matrix, entry])


def _independent(matrix: np.ndarray) -> list[int]:
    """The columns that do not follow from earlier ones."""
    basis, kept = np.zeros((len(matrix), 0)), list[int]()
    for number, column in enumerate(matrix.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        if (size := np.linalg.norm(rest)) > 1e-7 * np.linalg.norm(column):
            basis, kept = np.column_stack([basis, rest / size]), [*kept, number]
    return kept


def _in_order(lacking: Mapping[str, np.ndarray], needs: Mapping[str, list[str]]) -> Iterator[str]:
    """A column with its own predictors comes as soon as it can, so that the others' models can take it in."""
    waiting = sorted(lacking, key=lambda name: (name not in needs, lacking[name].sum()))
    while waiting:
        if not (ready := [name for name in waiting if set(waiting).isdisjoint(needs.get(name, ()))]):
            raise ModelError(
                f"In missing=, {listing(waiting)} are predicted by each other, or by themselves. Each is modelled "
                "given those before it, and informs them too, so name each pair only once."
            )
        waiting.remove(ready[0])
        yield ready[0]


def _matched(
    filled: Any, people: pd.DataFrame, terms: list[str], uses: Uses, chosen: Mapping[str, Any]
) -> dict[str, matched.MatchedColumn]:
    found = matched.predictors(people, uses.rates, uses.window)
    if chosen:
        return {name: found[name] for name in chosen.get("matched", ())}
    if isinstance(uses.rates, str) and (name := find_column(people, uses.rates, "population")) in found:
        text, frame = " + ".join(terms) or "1", _converted(people, {name: found[name].values})
        others, rate = (
            formulas.learn(t, frame, role="imputation", intercept=False)[1] for t in (text, found[name].term)
        )
        if matched.rises_with_follow_up(rate, filled.exit - filled.entry, _whole(others, filled.entry)):
            del found[name]
    return found


def _covariate(
    name: str, seen: pd.Series, uses: Uses, chosen: Mapping[str, Any], x: np.ndarray, rows: np.ndarray
) -> Covariate:
    """A covariate's model: the one chosen before, or else the one that suits these `rows` and their predictors."""
    kind = chosen["kinds"][name] if name in chosen.get("kinds", {}) else columns.discrete_kind(name, seen, uses)
    if kind in (NOMINAL, ORDINAL):
        return Discrete(name, kind, seen)
    if kind is None:
        scale = scales.chosen(floats(seen, "to impute"), uses.as_positive(name), x, rows)
    else:
        scale = BoxCox.of_saved(chosen["transforms"][name]) if kind == scales.BOX_COX else scales.FIXED[kind]
    return Continuous(name, scale, seen, uses)


class CovariateModels:
    def __init__(
        self,
        filled: Any,
        lacking: Mapping[str, np.ndarray],
        uses: Uses,
        named: Mapping[str, str],
        study_design: StudyDesign,
    ) -> None:
        """`filled` has placeholders for the subjects who are `lacking` each column."""
        chosen = study_design.imputation
        people = filled.frame.iloc[filled.first_rows].reset_index(drop=True)
        terms = [t for c in uses.factors if c not in lacking and people[c].nunique() > 1 for t in uses.alone(c)]
        self.links: list[CovariateRegression] = []
        self.parameters: list[Parameter] = []
        self.cautions: list[str] = []
        self.pilot: dict[str, Any] = {}  # Values by which the nodes are placed.
        self._matched = _matched(filled, people, terms, uses, chosen)
        terms += [predictor.term for predictor in self._matched.values()]
        conversions = {name: each.values for name, each in self._matched.items() if name not in uses.factors}
        for name in _in_order(lacking, {name: uses.add(text) for name, text in named.items()}):
            has, converting = ~lacking[name], {} if name in named else dict(conversions)
            text, role = named.get(name, " + ".join(terms) or "1"), f"imputation of {name!r}"
            frame = _converted(people, converting)
            design, matrix = study_design.formula(text, frame, role=role, intercept=False, ids=filled.ids)
            kept = _independent(x := _whole(matrix, filled.entry)[has])
            x, seen = x[:, kept], people[name][has]
            if len(seen) < len(kept) + 2:
                raise DataError(
                    f"Column {name!r} is filled in for only {counted(len(seen), 'subject')}, too few for its "
                    f'predictors. Leave it out, or name fewer, as in missing={{{name!r}: "1"}}.'
                )
            # Placeholders among the predictors would flatten their slopes.
            real = ~np.any([lacking[c] for c in (name, *design.columns) if c in lacking], axis=0)[has]
            rows = real if real.sum() >= 3 * len(kept) + 5 else np.ones(len(seen), bool)
            covariate = _covariate(name, seen, uses, chosen, x, rows)
            link, y = (
                CovariateRegression(covariate, design, kept, int(lacking[name].sum()), converting),
                covariate.read(seen),
            )
            everyone = link._replace(kept=_independent(_whole(matrix, filled.entry))).labels
            if unseen := [label for label in everyone if label not in link.labels]:
                self.cautions.append(
                    f"Among those who have {name!r}, {listing(unseen)} never varies on its own, so the blanks are "
                    "filled as if it made no difference. Both effects rest on that."
                )
            self.links.append(link)
            self.parameters += covariate.parameters(link.labels, x, y)
            if isinstance(covariate, Continuous):
                self.pilot[covariate.key], self.pilot[f"{covariate.key}_sd"] = covariate.pilot(x[rows], y[rows])
                conversions |= {name: covariate.as_predictor} if covariate.kind == scales.BOX_COX else {}
            terms.append(covariate.predictor())
        self.covariates = [link.covariate for link in self.links]
        chosen.update(self._choices())

    def _choices(self) -> dict[str, Any]:
        """What a saved fit keeps. One without the last two keys has no such scale, and no such predictor."""
        found = {covariate.name: getattr(covariate, "scale", None) for covariate in self.covariates}
        return {
            "kinds": {covariate.name: covariate.kind for covariate in self.covariates},
            "transforms": {name: scale.saved() for name, scale in found.items() if isinstance(scale, BoxCox)},
            "matched": list(self._matched),
        }

    def notes(self) -> Iterator[str]:
        for link in self.links:
            covariate, given = link.covariate, ", ".join(link.labels[1:]) or "no predictors"
            held, who = f", and kept {covariate.held}" if covariate.held else "", counted(link.blanks, "subject")
            yield f"{covariate.name!r} is imputed for {who}: {covariate.kind}, given {given}{held}."
