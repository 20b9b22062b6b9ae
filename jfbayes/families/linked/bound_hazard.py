"""A hazard with links to markers: its log rate as a linear function of the random effects, at nodes in time.

The likelihood, the residuals, the predictions and the simulator all evaluate it here.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jfbayes.data.spans import Spans
from jfbayes.families.linked.likelihood.affine import ABSENT, bounded_exp
from jfbayes.families.linked.likelihood.rates import LinkTerm, LogRates
from jfbayes.families.linked.markers.bound import BoundMarker, last_time
from jfbayes.families.linked.markers.reader import Taken
from jfbayes.families.linked.paths import CovariatePaths
from jfbayes.formulas.design import FormulaDesign
from jfbayes.hazards.bound_hazard import BoundHazard, ConditionalRate, CumulativeRates
from jfbayes.hazards.records import Records
from jfbayes.interface.design import StudyDesign
from jfbayes.likelihood.arrays import Array, Values
from jfbayes.likelihood.process import Covariates
from jfbayes.likelihood.varying import position
from jfbayes.tables.columns import Ids

_ROOT = 3  # Under a Weibull, nodes are even in this root of time, which tames its singularity at 0.
_LONGEST = 0.4  # A piece between knots that has more of the whole span than this is halved.
_SIMULATION_ORDER = 16  # Nodes in a piece of time.


class LinkedRecords(Records):
    """The study adds each subject's measurements, and the covariates of their markers over time."""

    measurements: Mapping[str, Taken]
    paths: CovariatePaths


def _paths(records: Records) -> CovariatePaths:
    assert isinstance(records, LinkedRecords)
    return records.paths


class LinkedHazard(BoundHazard):
    def __init__(
        self,
        name: str,
        records: Records,
        frame: pd.DataFrame,
        design: StudyDesign,
        twin: BoundHazard | None,
        markers: Mapping[str, BoundMarker],
    ) -> None:
        super().__init__(name, records, frame, design, twin)
        links, end = self.spec.parsed.links, last_time(records.data, design)
        self.links = {column: (link, markers[link.marker]) for column, link in links.items()}
        self.delays = sorted({delay for link in links.values() for delay in link.delays})
        self.effects = max(marker.effects.stop for marker in markers.values())
        self._power, self._idle = _ROOT if self.process.curve.singular_at_zero else 1, (records.origin + end) / 2

        curves = [self.process.curve, *(term.curve for term in self.process.varying)]
        breaks = np.unique([time for link, marker in self.links.values() for time in marker.path.breaks(link)])
        # A trajectory is on the data's clock, so on the gap clock its breaks fall elsewhere in each gap.
        self.marker_breaks, shared = (breaks, []) if self.gap else (np.empty(0), breaks)
        start, end = (0.0, self.end) if self.gap else (records.origin, end)
        joints = np.concatenate([*(curve.joints() for curve in curves), shared])
        self.joints = np.unique(joints[joints > start])
        edges = np.array([start, *self.joints[self.joints < end], end])
        self.order = 10 if self._power > 1 else 8 if len(edges) < 4 else 6  # Nodes to a piece.
        if len(self.joints):  # Knots at quantiles leave a long last piece, over which a spline can swing far.
            long = np.diff(edges) > _LONGEST * (end - start)
            self.joints = np.union1d(self.joints, (edges[1:] + edges[:-1])[long] / 2)
        if self.links:
            self.cuts = self.joints

    def covariates(
        self, frame: pd.DataFrame, ids: Ids = None, matrices: dict[FormulaDesign, np.ndarray] | None = None
    ) -> Covariates:
        """The covariates with every link at 0, and beside that what one unit of each adds."""
        if not self.links:
            return super().covariates(frame, ids, matrices)
        zero = frame.assign(**dict.fromkeys(self.links, 0.0))
        matrix = self.design.matrix(zero, ids)
        changes = (self.design.matrix(zero.assign(**{column: 1.0}), ids) - matrix for column in self.links)
        links = (
            Covariates(each[:, self.steady], (), each[:, self.moving] if self.moving else None) for each in changes
        )
        return super().covariates(zero, ids, {self.design: matrix})._replace(links=tuple(links))

    def cut_by_subject(self, records: Records, spans: Spans) -> Spans:
        return _paths(records).cut(spans.cut(self.marker_breaks, on_own_clock=False), self.delays)

    def smooth_pieces(self, records: Records, spans: Spans) -> Spans:
        """Pieces over each of which the rate is smooth enough for `at_nodes`."""
        return self.cut_by_subject(records, spans.cut(self.joints))

    def at(
        self,
        paths: CovariatePaths,
        rows: Covariates,
        person: np.ndarray,
        clock: np.ndarray,
        zero: np.ndarray,
        log_widths: Array | float = 0.0,
    ) -> LogRates:
        """The log rates of these rows and people, each at a row of times on a clock that started at their `zero`."""
        links = tuple(
            LinkTerm(marker.name, marker.first, unit, marker.path.link(link, paths, person, zero[:, None] + clock))
            for unit, (link, marker) in zip(rows.links, self.links.values(), strict=True)
        )
        instants = self.process.instants(rows, clock)
        return LogRates(self.process, self.effects, rows._replace(stratum=None, links=()), instants, log_widths, links)

    def clock_at(self, pieces: Spans, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The times on the hazard's clock at which a rule on (0, 1) is laid over each piece, and their derivatives."""
        start, stop = (end[:, None] ** (1 / self._power) for end in pieces.clock)
        root = start + (stop - start) * shares
        return root**self._power, (stop - start) * self._power * root ** (self._power - 1)

    def at_nodes(self, paths: CovariatePaths, rows: Covariates, pieces: Spans, order: int) -> LogRates:
        """The log rates at Gauss-Legendre nodes, whose exponentials add up to each piece's cumulative rate."""
        points, weights = np.polynomial.legendre.leggauss(order)
        clock, stretch = self.clock_at(pieces, (1 + points) / 2)
        real = stretch > 0
        log_widths = np.log(stretch * weights / 2, out=np.full(clock.shape, ABSENT), where=real)
        zero = pieces.zero * real.any(axis=1)
        return self.at(paths, rows, pieces.subject, np.where(real, clock, self._idle), zero, log_widths)

    def over(self, records: Records, rows: Covariates, pieces: Spans) -> ConditionalRate:
        if not (self.links and len(pieces.row)):
            return super().over(records, rows, pieces)
        rates = self.at_nodes(_paths(records), rows, pieces, _SIMULATION_ORDER)

        def given(values: Values, effects: np.ndarray) -> CumulativeRates:
            level, slopes = rates.affine(values)
            terms = bounded_exp(level + np.einsum("epg,ep->pg", slopes, effects[:, pieces.subject]))
            if np.isnan(totals := terms.sum(axis=1)).any():
                raise FloatingPointError("A rate is not defined.")

            def inverse(chosen: np.ndarray, share: np.ndarray) -> np.ndarray:
                return self.clock_at(pieces.select(chosen), position(terms[chosen], share)[:, None])[0][:, 0]

            return CumulativeRates(totals, inverse)

        return given
