"""One marker bound to its measurements: its designs at any time, a rough first fit, and its parameters."""

import copy
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from jfbayes.data.events import EventData
from jfbayes.errors import DataError, ModelError, subjects
from jfbayes.families.linked import measurements
from jfbayes.families.linked.likelihood.marker_designs import Bases, Products
from jfbayes.families.linked.likelihood.responses import RESPONSES
from jfbayes.families.linked.marker import DF_PRIOR, Marker
from jfbayes.formulas import design as formulas
from jfbayes.formulas.expressions import Apply, Column, Learned, Node, column_names
from jfbayes.interface.mixed_models import reach_of, regression
from jfbayes.interface.replicator import Measurements
from jfbayes.likelihood.defaults import Defaults
from jfbayes.likelihood.parameters import POSITIVE, SD, Parameter, part, scalar
from jfbayes.tables.columns import fold

_POINTS, _WEIGHTS = (half / 2 for half in np.polynomial.legendre.leggauss(6))
_PILOT_STEPS = 15


class Pilot(NamedTuple):
    """A mixed model of the marker alone. It sets scales and starting values."""

    coefficients: np.ndarray
    effects: np.ndarray  # (subjects, effects)
    sd: np.ndarray
    sigma: float


class BoundMarker:
    def __init__(self, name: str, spec: Marker, data: EventData, origin: float, first: int) -> None:
        """`first` is the place of its first random effect among all markers'."""
        self.name, self.spec, self.origin, self.first = name, spec, origin, first
        self.response, self.time = RESPONSES[spec.family], measurements.visits_of(data).arguments["time"]
        self.span, self.seen = float(data.exit.max()) - origin, self.measurements(data)
        if not len(self.seen.value):
            raise DataError(f"The marker {spec._response!r} is missing in every row. Check the column.")
        people, owner = data.frame.iloc[data.first_rows], self.seen.subject
        names = {fold(n) for text in spec._formulas.values() for n in formulas.parse_terms(text, name).names}
        self.covariates = [c for c in people.columns if fold(c) in names and fold(c) != fold(self.time)]
        frame, self.designs, matrices = self.frame(people, owner, self.seen.time), [], []
        for role, text in zip((name, f"{name} random"), spec._formulas.values(), strict=True):
            design, matrix = formulas.learn(text, frame, role=role, intercept=True, ids=lambda r: data.ids[owner[r]])
            if not design.names:
                raise ModelError(f'The {role} formula has no terms. Use "1" for an intercept alone.')
            self.designs.append(design)
            matrices.append(matrix)
        self.bases, self.effects = Bases(*matrices), slice(first, first + len(self.designs[1].names))
        y, weight = self.response.working(self.seen.value, owner)
        self.level = float(np.average(y, weights=weight))
        self.spread = float(np.std(y)) or 1.0 if self.response.noisy else 1.0
        self.anchor = np.linalg.lstsq(self.bases.fixed * np.sqrt(weight)[:, None], y * np.sqrt(weight))[0]
        self.reach = reach_of(self.bases.random, self.spread)
        self.pilot = self._pilot(self.products(self.seen, self.bases, data.n_subjects))
        self.knots = np.unique([knot for design in self.designs for knot in self._knots(design)])

    def measurements(self, data: EventData) -> Measurements:
        visits, text = measurements.visits_of(data), self.spec._response
        y = formulas.response(text, visits.frame, lambda rows: data.ids[visits.subject[rows]])
        seen = Measurements(*(column[~np.isnan(y)] for column in (visits.subject, visits.time, y)))
        if (untimed := np.isnan(seen.time)).any():
            raise DataError(
                f"Column {visits.arguments['time']!r} is missing for a measurement of "
                f"{subjects(data.ids[seen.subject[untimed]])}. Fill it in, or blank the measurement."
            )
        if (wrong := ~self.response.possible(seen.value)).any():
            raise DataError(
                f"The {self.spec.family} marker {text} must be {self.response.allowed}, but is "
                f"{seen.value[wrong][0]:g} for {subjects(data.ids[seen.subject[wrong]])}. Recode it, or choose another "
                "family=."
            )
        return seen

    def over(self, people: pd.DataFrame, seen: Measurements) -> "BoundMarker":
        other = copy.copy(self)
        other.seen, other.bases = seen, self.value(people, seen.subject, seen.time)
        return other

    def frame(self, people: pd.DataFrame, owner: np.ndarray, times: np.ndarray) -> pd.DataFrame:
        wanted = set(map(fold, self.covariates))
        own = people[[column for column in people.columns if fold(column) in wanted]]
        return own.take(owner).reset_index(drop=True).assign(**{self.time: times})

    def value(self, people: pd.DataFrame, owner: np.ndarray, times: np.ndarray) -> Bases:
        """For the rows `owner` of `people`, each at the times in its own row of `times`."""
        frame = self.frame(people, np.repeat(owner, times[:1].size), times.ravel())
        return Bases(*(design.matrix(frame).reshape(*times.shape, len(design.names)) for design in self.designs))

    def slope(self, people: pd.DataFrame, owner: np.ndarray, times: np.ndarray) -> Bases:
        """From the left, like everything else that a hazard depends on; at the origin, from the right."""
        since = times - self.origin
        step = np.where(since > 1e-9 * self.span, 1e-4 * np.minimum(since, self.span), -1e-6 * self.span)
        at = self.value(people, owner, times[..., None] - step[..., None] * np.arange(3))
        return Bases(*((3 * x[..., 0, :] - 4 * x[..., 1, :] + x[..., 2, :]) / (2 * step[..., None]) for x in at))

    def area(self, people: pd.DataFrame, owner: np.ndarray, times: np.ndarray) -> Bases:
        edges, totals = [self.origin, *self.knots[self.knots > self.origin], np.inf], [0.0, 0.0]
        for lower, upper in pairwise(edges):
            start, stop = np.minimum(times, lower)[..., None], np.minimum(times, upper)[..., None]
            at = self.value(people, owner, start + (stop - start) * (0.5 + _POINTS))
            totals = [total + (stop - start) * (_WEIGHTS @ x) for total, x in zip(totals, at, strict=True)]
        return Bases(*totals)

    def _knots(self, design: formulas.Design) -> Iterator[float]:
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

    def products(self, seen: Measurements, bases: Bases, size: int) -> Products:
        y, weight = self.response.working(seen.value, seen.subject)
        member = scipy.sparse.csr_array((weight, (seen.subject, np.arange(len(y)))), (size, len(y)))
        (x, z), r = bases, (y - bases.fixed @ self.anchor)[:, None]

        def cross(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray([(member @ (column[:, None] * right)).T for column in left.T])

        visits = np.bincount(seen.subject, minlength=size).astype(float)
        pairs = (cross(r, r)[0, 0], cross(r, x)[0], cross(x, x), cross(r, z)[0], cross(x, z), cross(z, z))
        return Products(self.anchor, visits, *pairs)

    def _pilot(self, own: Products) -> Pilot:
        """A few steps of the EM algorithm."""
        zz, xz, zy = own.zz.transpose(2, 0, 1), own.xz.transpose(2, 0, 1), own.zy.T[..., None]
        xx, xy, guess = own.xx.sum(axis=-1), own.xy.sum(axis=-1), np.diag(self.reach**2 / 2)
        covariance, noise = guess, self.spread**2 / 2 if self.response.noisy else 1.0
        for _ in range(_PILOT_STEPS):
            inverse = np.linalg.inv(zz + noise * np.linalg.inv(covariance))
            lever = xz @ inverse
            change = np.linalg.lstsq(xx - np.einsum("npq,nrq->pr", lever, xz), xy - (lever @ zy).sum(axis=0)[:, 0])[0]
            left = zy[..., 0] - change @ xz
            effects = (inverse @ left[..., None])[..., 0]
            covariance = effects.T @ effects / len(zz) + noise * inverse.mean(axis=0) + 1e-6 * guess
            if self.response.noisy:
                squares = own.yy.sum() - 2 * change @ xy + change @ xx @ change - 2 * (effects * left).sum()
                squares += (zz * (effects[:, None] * effects[..., None] + noise * inverse)).sum()
                noise = max(squares / own.visits.sum(), 1e-8 * self.spread**2)
        return Pilot(self.anchor + change, effects, np.sqrt(np.diag(covariance)), float(np.sqrt(noise)))

    def rough(self, link: str, people: pd.DataFrame, owner: np.ndarray, times: np.ndarray) -> np.ndarray:
        """A link's value under the pilot fit, for the fitted subjects."""
        fixed, random = getattr(self, link)(people, owner, times)
        return fixed @ self.pilot.coefficients + (random * self.pilot.effects[owner]).sum(axis=1)

    def parameters(self, defaults: Defaults) -> list[Parameter]:
        name, width, (fixed, random) = self.name, defaults.marker_sd, self.designs
        found = [regression(name, fixed.names, self.bases.fixed, self.level, self.spread, width)]
        if self.response.noisy:
            found.append(scalar(f"{name}_sigma", SD, "HalfNormal", width * self.spread, scale=self.pilot.sigma))
        if self.spec.family == "student":
            found.append(scalar(f"{name}_df", POSITIVE, "Gamma", *DF_PRIOR, scale=8.0))
        sd = part(f"{name}_sd", SD, "HalfNormal", width * self.reach, scale=self.pilot.sd)
        return [
            *found,
            Parameter(sd.name, random.names, (sd,), tuple(f"HalfNormal({width * r:.3g})" for r in self.reach)),
        ]
