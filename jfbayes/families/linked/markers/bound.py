"""One marker bound to its measurements: its trajectory, a rough first fit, and its parameters."""

import copy
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from jfbayes.data.events import EventData
from jfbayes.errors import DataError, ModelError
from jfbayes.families.linked.likelihood.marker_designs import Bases, Products, Totals
from jfbayes.families.linked.likelihood.responses import Response, Undetected
from jfbayes.families.linked.marker import Marker
from jfbayes.families.linked.markers.centre import MarkerCentre
from jfbayes.families.linked.markers.measurements import visits_of
from jfbayes.families.linked.markers.reader import Reader, Taken
from jfbayes.families.linked.markers.trajectory import TrajectoryDesign, frame_at
from jfbayes.families.linked.paths import CovariatePaths
from jfbayes.formulas import design as formulas
from jfbayes.formulas.links import Link
from jfbayes.hazards.terms import Setting
from jfbayes.interface.design import StudyDesign
from jfbayes.interface.mixed_models import reach_of, regression
from jfbayes.interface.replicator import Measurements
from jfbayes.likelihood.arrays import Values
from jfbayes.likelihood.defaults import Defaults
from jfbayes.likelihood.parameters import SD, Parameter, part, scalar
from jfbayes.tables.columns import fold

_PILOT_STEPS = 15


class Pilot(NamedTuple):
    """A mixed model of the marker alone, with no centres. It sets scales and starting values."""

    coefficients: np.ndarray
    effects: np.ndarray  # (subjects, effects)
    sd: np.ndarray
    sigma: float


def last_time(data: EventData, design: StudyDesign) -> float:
    return design.learn("last time", lambda: float(data.exit.max()))


class BoundMarker:
    def __init__(
        self,
        name: str,
        spec: Marker,
        data: EventData,
        paths: CovariatePaths,
        origin: float,
        first: int,
        defaults: Defaults,
        study_design: StudyDesign,
    ) -> None:
        """`first` is the place of its first random effect among all markers'."""
        self.name, self.spec, self.first, self.reader = name, spec, first, Reader(name, spec, data, study_design)
        self.time, self.taken, self._width = (
            visits_of(data).arguments["time"],
            self.reader.read(data),
            defaults.marker_sd,
        )
        self.family, owner = type(self.reader.response), self.seen.subject
        names = {fold(n) for text in spec.formulas.values() for n in formulas.parse_terms(text, name).names}
        self.covariates = [c for c in paths.frame.columns if fold(c) in names and fold(c) != fold(self.time)]
        frame, designs, matrices = self.frame(paths, owner, self.seen.time), [], []
        for role, text in zip((name, f"{name} random"), spec.formulas.values(), strict=True):
            design, matrix = study_design.formula(
                text, frame, role=role, intercept=True, ids=lambda r: data.ids[owner[r]]
            )
            if not design.names:
                raise ModelError(f'The {role} formula has no terms. Use "1" for an intercept alone.')
            designs.append(design)
            matrices.append(matrix)
        self.designs, self.bases = (designs[0], designs[1]), Bases(matrices[0], matrices[1])
        self.effects, (y, weight) = slice(first, first + len(designs[1].names)), self._working(self.taken)
        self.level, self.spread = study_design.learn(
            f"{name} level",
            lambda: [float(np.average(y, weights=weight)), float(np.std(y)) or 1.0 if self.family.noisy else 1.0],
        )
        self.anchor = study_design.numbers(
            f"{name} anchor",
            lambda: np.linalg.lstsq(self.bases.fixed * np.sqrt(weight)[:, None], y * np.sqrt(weight))[0],
        )
        self.reach = study_design.numbers(f"{name} reach", lambda: reach_of(self.bases.random, self.spread))
        if data.n_subjects:
            detected = self.taken._replace(below=np.zeros(len(y), bool))
            self.pilot = self._pilot(self.products(detected, self.bases, data.n_subjects))
        else:  # A fit without its records, whose design has the scales.
            self.pilot = Pilot(np.nan * self.anchor, np.empty((0, len(self.reach))), np.nan * self.reach, np.nan)
        self.centre = (
            None
            if spec.parsed.centre is None
            else self._centre(spec.parsed.centre, data, weight, defaults, study_design)
        )
        span = last_time(data, study_design) - origin
        self.path = TrajectoryDesign(self.designs, self.covariates, self.time, origin, span, self.centre)
        if self.centre is not None:
            self.bases = self.path.value(paths, owner, self.seen.time)

    @property
    def seen(self) -> Measurements:
        return self.taken.seen

    def response(self, values: Values) -> Response:
        return self.family(values, self.name, self.reader.response.grades)

    def _centre(
        self, column: str, data: EventData, weight: np.ndarray, defaults: Defaults, design: StudyDesign
    ) -> MarkerCentre:
        precision = np.bincount(self.seen.subject, weight, data.n_subjects) / self.pilot.sigma**2
        between = np.sum((self.bases.random * self.pilot.sd) ** 2) / max(len(weight), 1)
        information = precision / (1 + precision * between)
        setting = Setting(self.name, data, data.frame, np.ones(len(data.frame)), information, defaults, design)
        centre = MarkerCentre(column, setting, self.spread)
        if centre.levels.new == data.n_subjects:
            raise DataError(
                f"In the {self.name} formula, (1 | {column}) gives each subject a level of their own. A subject's "
                'effects go in random=, as in random="1 + year".'
            )
        return centre

    def in_new_centre(self, people: pd.DataFrame) -> bool:
        return self.centre is not None and bool(
            (self.centre.levels.codes(people, None) == self.centre.levels.new).any()
        )

    def over(self, paths: CovariatePaths, taken: Taken) -> "BoundMarker":
        other = copy.copy(self)
        other.taken, other.bases = taken, self.path.value(paths, *taken.seen[:2])
        return other

    def frame(self, paths: CovariatePaths, owner: np.ndarray, times: np.ndarray) -> pd.DataFrame:
        return frame_at(paths.frame, self.covariates, paths.row(owner, times), self.time, times)

    def draw(self, values: Values, m: np.ndarray, like: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Measurements at these values of the trajectory, each with the offset and the limit of a real one."""
        return np.maximum(self.response(values).draw(m + self.taken.offset[like], rng), self.taken.limits()[like])

    def fitted(self, values: Values, effects: np.ndarray) -> np.ndarray:
        """The mean of each measurement, given a row of its subject's effects."""
        m = self.bases.level(values, self.name) + (self.bases.random * effects).sum(axis=1) + self.taken.offset
        if self.taken.below.any():
            return Undetected(values, self.name).recorded(m, self.taken.limits())
        return self.response(values).mean(m)

    def _working(self, taken: Taken) -> tuple[np.ndarray, np.ndarray]:
        y, weight = self.reader.response.working(taken.seen.value, taken.seen.subject, taken.offset)
        return y - taken.offset, weight

    def products(self, taken: Taken, bases: Bases, size: int) -> Products:
        """The cross-products of the measurements that were detected."""
        (y, weight), subject = self._working(taken), taken.seen.subject
        member = scipy.sparse.csr_array((weight * ~taken.below, (subject, np.arange(len(y)))), (size, len(y)))
        (x, z, centre), r = bases, (y - bases.fixed @ self.anchor)[:, None]

        def cross(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray([(member @ (column[:, None] * right)).T for column in left.T])

        visits, totals = np.bincount(subject, ~taken.below, size).astype(float), None
        if centre is not None:
            codes, ones = np.zeros(size, np.int32), np.ones(r.shape)
            codes[subject] = centre.codes
            unweighted = centre._replace(codes=codes, weight=np.ones(size))
            totals = Totals(
                unweighted, cross(ones, ones)[0, 0], cross(ones, r)[0, 0], cross(ones, x)[0], cross(ones, z)[0]
            )
        pairs = (cross(r, r)[0, 0], cross(r, x)[0], cross(x, x), cross(r, z)[0], cross(x, z), cross(z, z))
        return Products(self.anchor, visits, *pairs, totals)

    def _pilot(self, sums: Products) -> Pilot:
        """A few steps of the EM algorithm."""
        zz, xz, zy = sums.zz.transpose(2, 0, 1), sums.xz.transpose(2, 0, 1), sums.zy.T[..., None]
        xx, xy, guess = sums.xx.sum(axis=-1), sums.xy.sum(axis=-1), np.diag(self.reach**2 / 2)
        covariance, noise = guess, self.spread**2 / 2 if self.family.continuous else 1.0
        for _ in range(_PILOT_STEPS):
            inverse = np.linalg.inv(zz + noise * np.linalg.inv(covariance))
            lever = xz @ inverse
            change = np.linalg.lstsq(xx - np.einsum("npq,nrq->pr", lever, xz), xy - (lever @ zy).sum(axis=0)[:, 0])[0]
            left = zy[..., 0] - change @ xz
            effects = (inverse @ left[..., None])[..., 0]
            covariance = effects.T @ effects / len(zz) + noise * inverse.mean(axis=0) + 1e-6 * guess
            if self.family.continuous:
                squares = sums.yy.sum() - 2 * change @ xy + change @ xx @ change - 2 * (effects * left).sum()
                squares += (zz * (effects[:, None] * effects[..., None] + noise * inverse)).sum()
                noise = max(squares / sums.visits.sum(), 1e-8 * self.spread**2)
        return Pilot(self.anchor + change, effects, np.sqrt(np.diag(covariance)), float(np.sqrt(noise)))

    def rough(self, link: Link, paths: CovariatePaths, owner: np.ndarray, times: np.ndarray) -> np.ndarray:
        """A link's value under the pilot fit, for the fitted subjects."""
        fixed, random, _ = self.path.link(link, paths, owner, times)
        return fixed @ self.pilot.coefficients + (random * self.pilot.effects[owner]).sum(axis=1)

    def parameters(self) -> list[Parameter]:
        name, width, (fixed, random) = self.name, self._width, self.designs
        found = [regression(name, fixed.names, self.bases.fixed, self.level, self.spread, width)]
        if self.family.noisy:
            found.append(scalar(f"{name}_sigma", SD, "HalfNormal", width * self.spread, scale=self.pilot.sigma))
        found += self.reader.response.parameters(self.seen.value, self.pilot.sigma)
        sd = part(f"{name}_sd", SD, "HalfNormal", width * self.reach, scale=self.pilot.sd)
        found.append(Parameter(sd.name, random.names, (sd,), tuple(f"HalfNormal({width * r:.3g})" for r in self.reach)))
        return found + ([] if self.centre is None else self.centre.parameters())
