"""A marker's design columns at any time, and those of each link to it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jfbayes.errors import ModelError, suggestion
from jfbayes.families.linked.likelihood.marker_designs import Bases, InCentre
from jfbayes.families.linked.markers.centre import MarkerCentre
from jfbayes.families.linked.paths import CovariatePaths
from jfbayes.formulas.design import FormulaDesign
from jfbayes.formulas.expressions import Apply, Column, Learned, Node, column_names
from jfbayes.formulas.links import Link
from jfbayes.tables.columns import fold

_POINTS, _WEIGHTS = (half / 2 for half in np.polynomial.legendre.leggauss(6))


def frame_at(
    people: pd.DataFrame, covariates: list[str], rows: np.ndarray, time: str, times: np.ndarray
) -> pd.DataFrame:
    wanted = set(map(fold, covariates))
    needed = people[[column for column in people.columns if fold(column) in wanted]]
    return needed.take(rows).reset_index(drop=True).assign(**{time: times})


@dataclass(frozen=True, eq=False)
class TrajectoryDesign:
    """Its methods take some people of the `CovariatePaths`, each with a time or a row of times."""

    designs: tuple[FormulaDesign, FormulaDesign]  # Fixed and random.
    covariates: list[str]
    time: str
    origin: float
    span: float
    centre: MarkerCentre | None

    def value(self, paths: CovariatePaths, person: np.ndarray, times: np.ndarray, *, before: bool = False) -> Bases:
        """The trajectory under the covariates that a visit records, or those that held just `before`."""
        return self._bases(paths, person, self._columns(paths, paths.row(person, times, before=before), times))

    def link(self, link: Link, paths: CovariatePaths, person: np.ndarray, times: np.ndarray) -> Bases:
        """A link's design columns, from the left, like everything else that a hazard depends on."""
        times, window = times - link.lag, link.window
        if link.kind == "random":
            found = np.zeros((*times.shape, len(self.designs[0].names) + len(self.designs[1].names) + 1))
            found[..., len(self.designs[0].names) + self._effect(link)] = 1.0
        elif link.kind == "value":
            found = self._held(paths, person, times)
        elif link.kind == "slope" and window:
            found = (self._held(paths, person, times) - self._held(paths, person, times - window)) / window
        elif link.kind == "slope":
            found = self._slope(paths, person, times)
        elif window:
            found = self._area(paths, person, times) - self._area(paths, person, times - window)
            found += np.clip(self.origin + window - times, 0, window)[..., None] * self._at_origin(paths, person, times)
            found /= window if link.kind == "mean" else 1.0
        else:
            found, since = self._area(paths, person, times), times[..., None] - self.origin
            if link.kind == "mean":
                at_origin = self._at_origin(paths, person, times)
                found = np.where(since > 0, found / np.where(since > 0, since, 1.0), at_origin)
        return self._bases(paths, person, found)

    def breaks(self, link: Link) -> np.ndarray:
        """Times at which a link may not be smooth, for everyone."""
        return np.add.outer(np.append(self.knots[self.knots > self.origin], self.origin), link.delays).ravel()

    def _effect(self, link: Link) -> int:
        names, term = [name.replace(" ", "") for name in self.designs[1].names], link.term.replace(" ", "")
        if term not in names:
            raise ModelError(
                f"random({link.argument}) names no random effect of {link.marker}. "
                f"{suggestion(link.term, self.designs[1].names)}"
            )
        return names.index(term)

    def _columns(self, paths: CovariatePaths, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The design columns of these rows: the fixed effects', the random effects', and a 1 for the centre's."""
        frame = frame_at(
            paths.frame, self.covariates, np.broadcast_to(rows, times.shape).ravel(), self.time, times.ravel()
        )
        found = np.column_stack([*(design.matrix(frame) for design in self.designs), np.ones(len(frame))])
        return found.reshape(*times.shape, found.shape[1])

    def _bases(self, paths: CovariatePaths, person: np.ndarray, columns: np.ndarray) -> Bases:
        fixed, random, constant = map(np.ascontiguousarray, np.split(columns, [len(self.designs[0].names), -1], -1))
        if self.centre is None:
            return Bases(fixed, random)
        codes = self.centre.levels.codes(paths.first, None)[person].reshape(-1, *[1] * (columns.ndim - 2))
        return Bases(fixed, random, InCentre(self.centre.shift, codes, constant[..., 0]))

    def _row_before(self, paths: CovariatePaths, person: np.ndarray, times: np.ndarray) -> np.ndarray:
        return paths.row(person, np.maximum(times, self.origin + 1e-12 * self.span), before=True)

    def _held(self, paths: CovariatePaths, person: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The design columns at these times. before the origin, a trajectory stays at its value there."""
        return self._columns(paths, self._row_before(paths, person, times), np.maximum(times, self.origin))

    def _at_origin(self, paths: CovariatePaths, person: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self._held(paths, person, np.full((len(person), *[1] * (times.ndim - 1)), self.origin))

    def _slope(self, paths: CovariatePaths, person: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The slope's design columns, from the right at the origin. A covariate's change is a jump, with no slope."""
        rows, since = self._row_before(paths, person, times), times[..., None] - self.origin
        step = np.where(since > 1e-9 * self.span, 1e-4 * np.minimum(since, self.span), -1e-6 * self.span)
        at = self._columns(paths, rows[..., None], np.maximum(times, self.origin)[..., None] - step * np.arange(3))
        return (since >= 0) * (3 * at[..., 0, :] - 4 * at[..., 1, :] + at[..., 2, :]) / (2 * step)

    def _steady_area(self, paths: CovariatePaths, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The area's design columns from the origin, had these rows' covariates held throughout."""

        def between(subjects: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
            start, width = start[..., None], (stop - start)[..., None]
            return width * (_WEIGHTS @ self._columns(paths, subjects[..., None], start + width * (0.5 + _POINTS)))

        times = np.maximum(times, self.origin)
        edges = np.append(self.origin, self.knots[(self.knots > self.origin) & (self.knots < times.max(initial=0))])
        found = between(rows, edges[piece := np.searchsorted(edges, times, "right") - 1], times)
        if len(edges) == 1:
            return found
        used, which = np.unique(rows, return_inverse=True)  # Whole pieces are the same for all of a row's times.
        whole = between(used[:, None], *(np.tile(ends, (len(used), 1)) for ends in (edges[:-1], edges[1:])))
        return found + np.pad(whole.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))[which.reshape(rows.shape), piece]

    def _area(self, paths: CovariatePaths, person: np.ndarray, times: np.ndarray) -> np.ndarray:
        rows = self._row_before(paths, person, times)
        found = self._steady_area(paths, rows, times)
        if not len(paths.changes):
            return found
        # Each change adds what the row before it had gathered by then, less what its own row would have.
        earlier, later = (self._steady_area(paths, paths.changed - back, paths.changes.imag) for back in (1, 0))
        carried = np.zeros((len(paths.frame), found.shape[-1]))
        carried[paths.changed] = pd.DataFrame(earlier - later).groupby(paths.changes.real).cumsum()
        return found + carried[rows]

    @cached_property
    def knots(self) -> np.ndarray:
        return np.unique([knot for design in self.designs for knot in self._knots(design)])

    def _knots(self, design: FormulaDesign) -> Iterator[float]:
        """Times at which the trajectory may not be smooth: a spline's knots, and numbers that time is set against."""

        def walk(node: Node) -> Iterator[float]:
            if isinstance(node, Learned) and self._is_time(node.argument):
                yield from design.state[node].get("knots", ())
            elif isinstance(node, Apply) and any(fold(name) == fold(self.time) for name in column_names(node)):
                if node.function not in (np.power, np.multiply, np.divide) and any(map(self._is_time, node.arguments)):
                    yield from (argument for argument in node.arguments if isinstance(argument, float))
                yield from (knot for argument in node.arguments for knot in walk(argument))

        for node in design.terms.factors.values():
            yield from walk(node)

    def _is_time(self, node: Node) -> bool:
        return isinstance(node, Column) and fold(node.name) == fold(self.time)
