"""The covariates' joint model, as a chain of regressions."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfbayes.errors import DataError, ModelError, counted, listing
from jfbayes.formulas import design as formulas
from jfbayes.incomplete import columns
from jfbayes.incomplete.columns import Continuous, Covariate
from jfbayes.incomplete.uses import Uses
from jfbayes.likelihood.parameters import Parameter

ENTRY = "entry time"


class Link(NamedTuple):
    """One covariate's regression."""

    covariate: Covariate
    design: formulas.Design
    kept: list[int]  # Among a constant, the design's columns and the time of entry.
    blanks: int

    def matrix(self, people: pd.DataFrame, entry: np.ndarray, ids: Any) -> np.ndarray:
        return _whole(self.design.matrix(people, ids), entry)[:, self.kept]

    @property
    def labels(self) -> list[str]:
        return [("Intercept", *self.design.names, ENTRY)[column] for column in self.kept]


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


class Chain:
    def __init__(
        self,
        filled: Any,
        lacking: Mapping[str, np.ndarray],
        uses: Uses,
        named: Mapping[str, str],
        kinds: Mapping[str, str],
    ) -> None:
        """`filled` has stand-ins for the subjects who are `lacking` each column. `kinds` were chosen before, if any."""
        people = filled.frame.iloc[filled.first_rows].reset_index(drop=True)
        terms = [t for c in uses.factors if c not in lacking and people[c].nunique() > 1 for t in uses.alone(c)]
        self.links: list[Link] = []
        self.parameters: list[Parameter] = []
        self.cautions: list[str] = []
        self.pilot: dict[str, Any] = {}  # Values by which the nodes are placed.
        for name in _in_order(lacking, {name: uses.add(text) for name, text in named.items()}):
            seen = people[name][~lacking[name]]
            own = columns.covariate(name, kinds.get(name) or columns.kind_of(name, seen, uses), seen, uses)
            text, role = named.get(name, " + ".join(terms) or "1"), f"imputation of {name!r}"
            design, matrix = formulas.learn(text, people, role=role, intercept=False, ids=filled.ids)
            x, y = _whole(matrix, filled.entry)[~lacking[name]], own.read(seen)
            link = Link(own, design, _independent(x), int(lacking[name].sum()))
            if len(y) < len(link.kept) + 2:
                raise DataError(
                    f"Column {name!r} is filled in for only {counted(len(y), 'subject')}, too few for its predictors. "
                    f'Leave it out, or name fewer, as in missing={{{name!r}: "1"}}.'
                )
            everyone = link._replace(kept=_independent(_whole(matrix, filled.entry))).labels
            if unseen := [label for label in everyone if label not in link.labels]:
                self.cautions.append(
                    f"Among those who have {name!r}, {listing(unseen)} never varies on its own, so the blanks are "
                    "filled as if it made no difference. Both effects rest on that."
                )
            self.links.append(link)
            self.parameters += own.parameters(link.labels, x := x[:, link.kept], y)
            if isinstance(own, Continuous):  # Stand-ins would flatten its slopes.
                real = ~np.any([lacking[c] for c in (name, *design.columns) if c in lacking], axis=0)[~lacking[name]]
                rows = real if real.sum() >= 3 * x.shape[1] + 5 else np.ones(len(y), bool)
                self.pilot[own.key], self.pilot[f"{own.key}_sd"] = columns.least_squares(x[rows], y[rows])
            terms.append(own.predictor())
        self.covariates = [link.covariate for link in self.links]

    def notes(self) -> Iterator[str]:
        for link in self.links:
            own, given = link.covariate, ", ".join(link.labels[1:]) or "no predictors"
            held = f", and kept {own.held}" * bool(own.held)
            yield f"{own.name!r} is imputed for {counted(link.blanks, 'subject')}: {own.kind}, given {given}{held}."
