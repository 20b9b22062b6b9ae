"""A hazard with its links to markers, and the nodes in time on which its rate is integrated."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jfbayes import limits
from jfbayes.data.spans import Spans
from jfbayes.errors import ModelError
from jfbayes.families.linked.likelihood.affine import ABSENT
from jfbayes.families.linked.likelihood.rates import LinkTerm, Rates
from jfbayes.families.linked.markers.bound import BoundMarker
from jfbayes.families.linked.paths import Paths
from jfbayes.hazards.bound_hazard import BoundHazard
from jfbayes.likelihood.arrays import Array
from jfbayes.likelihood.process import Covariates
from jfbayes.tables.columns import Ids

_ROOT = 3  # Under a Weibull, nodes are even in this root of time, which tames its singularity at 0.
_LONGEST = 0.4  # A piece between knots that has more of the whole span than this is halved.


class Table(NamedTuple):
    """A hazard's covariates for the rows of a frame, and the people whose trajectories go with them."""

    rows: Covariates
    units: dict[str, Covariates]
    people: Paths


class LinkedHazard:
    def __init__(self, hazard: BoundHazard, markers: Mapping[str, BoundMarker], span: tuple[float, float]) -> None:
        self.bound, self.process, self.name = hazard, hazard.process, hazard.name
        links = hazard.spec.parsed.links
        self.links = {column: (link, markers[link.marker]) for column, link in links.items()}
        self.delays = sorted({delay for link in links.values() for delay in link.delays})
        self.effects = max(marker.effects.stop for marker in markers.values())
        self._power, self._idle = _ROOT if self.process.curve.singular_at_zero else 1, sum(span) / 2
        curves = [self.process.curve, *(term.curve for term in self.process.varying)]
        cuts = np.concatenate([*(c.joints() for c in curves), *(m.path.breaks(k) for k, m in self.links.values())])
        self.cuts = np.unique(cuts[cuts > span[0]])
        edges = np.array([span[0], *self.cuts[self.cuts < span[1]], span[1]])
        self.order = 10 if self._power > 1 else 8 if len(edges) < 4 else 6  # Nodes to a piece.
        if len(self.cuts):  # Knots at quantiles leave a long last piece, over which a spline can swing far.
            long = np.diff(edges) > _LONGEST * (span[1] - span[0])
            self.cuts = np.union1d(self.cuts, (edges[1:] + edges[:-1])[long] / 2)

    def table(self, frame: pd.DataFrame, people: Paths, ids: Ids = None) -> Table:
        hazard, zero = self.bound, frame.assign(**dict.fromkeys(self.links, 0.0))
        matrix, units = hazard.design.matrix(zero, ids), {}
        for column in self.links:
            change = hazard.design.matrix(zero.assign(**{column: 1.0}), ids) - matrix
            units[column] = Covariates(
                change[:, hazard.steady], (), change[:, hazard.moving] if hazard.moving else None
            )
        return Table(hazard.covariates(zero, ids, matrix), units, people)

    def pieces(self, table: Table, spans: Spans) -> Spans:
        """As few as can be, over each of which the rate is smooth."""
        covariates = np.column_stack([own.stacked() for own in (table.rows, *table.units.values())])
        return self.cut(table, spans.merged(covariates))

    def cut(self, table: Table, spans: Spans) -> Spans:
        return table.people.cut(spans.cut(self.cuts), self.delays)

    def at(
        self, table: Table, row: np.ndarray, person: np.ndarray, times: np.ndarray, log_widths: Array = 0.0
    ) -> Rates:
        """For these rows and people of a table, each at a row of times."""
        rows = table.rows.take(row)
        links = tuple(
            LinkTerm(
                marker.name,
                marker.first,
                table.units[column].take(row),
                marker.path.link(link, table.people, person, times),
            )
            for column, (link, marker) in self.links.items()
        )
        instants = self.process.instants(rows, times)
        return Rates(self.process, self.effects, rows._replace(stratum=None), instants, log_widths, links)

    def time(self, pieces: Spans, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The times at which a rule on (0, 1) is laid over each piece, and their derivatives."""
        start, stop = (end[:, None] ** (1 / self._power) for end in (pieces.lower, pieces.upper))
        root = start + (stop - start) * shares
        return root**self._power, (stop - start) * self._power * root ** (self._power - 1)

    def over(self, table: Table, pieces: Spans, order: int) -> Rates:
        """At Gauss-Legendre nodes, so that the exponentials add up to each piece's cumulative rate."""
        points, weights = np.polynomial.legendre.leggauss(order)
        times, stretch = self.time(pieces, (1 + points) / 2)
        real = stretch > 0
        log_widths = np.log(stretch * weights / 2, out=np.full(times.shape, ABSENT), where=real)
        return self.at(table, pieces.row, pieces.subject, np.where(real, times, self._idle), log_widths)

    def exposure(self, table: Table, spans: Spans, size: int, order: int) -> Rates | None:
        """For `Rates.by_subject`: as many pieces for everyone, some of them empty."""
        if not len(spans.row):
            return None
        pieces = self.pieces(table, spans)
        slot = np.arange(len(pieces.row)) - np.searchsorted(pieces.subject, pieces.subject)
        if (cells := (slot.max() + 1) * size * order) > limits.NODES:
            raise ModelError(
                f"The {self.name} hazard would be needed at {cells:,} times, over the limit of {limits.NODES:,}: some "
                f"subject's follow-up has {slot.max() + 1:,} pieces. Use fewer knots, or fewer changes of covariates."
            )
        source = np.full((slot.max() + 1) * size, -1)
        source[slot * size + pieces.subject] = np.arange(len(slot))
        laid = pieces.select(source)
        return self.over(table, laid._replace(upper=np.where(source < 0, laid.lower, laid.upper)), order)
