"""A linked study's expected events and fitted trajectories, averaged over each subject's effects given their record."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jfbayes.data.spans import Spans
from jfbayes.families.linked.bound import BoundJoint
from jfbayes.families.linked.likelihood import rules
from jfbayes.families.linked.likelihood.affine import bounded_exp
from jfbayes.families.linked.likelihood.joint import LinkedLikelihood
from jfbayes.families.linked.markers.bound import BoundMarker
from jfbayes.families.linked.random_effects import LinkedSubjects
from jfbayes.formulas.links import Link
from jfbayes.hazards.residuals import HazardsResiduals
from jfbayes.hazards.unknown_times.mixture import Mixture
from jfbayes.interface.replicator import Outcome
from jfbayes.interface.residuals import Addition
from jfbayes.likelihood.arrays import Values

_COARSE = 0.4  # The rules' fineness. A score need not be as accurate as a likelihood.
_CELLS = 200_000  # Points times pieces times nodes that are held at once.
_WORDS = {"value": "level", "slope": "slope", "area": "accumulated level"}


def _coarse(likelihood: LinkedLikelihood | Mixture) -> LinkedLikelihood | Mixture:
    if isinstance(likelihood, Mixture):
        return dataclasses.replace(likelihood, exact=_coarse(likelihood.exact))
    return dataclasses.replace(likelihood, fineness=_COARSE)


class LinkedResiduals(HazardsResiduals):
    def __init__(self, study: BoundJoint, values: Values, real: Outcome) -> None:
        self.events, self.study, self.values, self.real = study.events, study, values, real
        likelihood = study.exact
        self.likelihood = _coarse(study.likelihood)
        points = rules.fixed("normal" if likelihood.closed else "other", likelihood.effects, _COARSE)
        belief = LinkedSubjects(study, study.data)._belief(values)._replace(points=points)
        parts = []
        for _, part in belief.blocks():
            histories, chances = part.routes()
            parts.append([chances.sum(0), chances[0], *(part.multiplier(histories, chances, n) for n in study.hazards)])
        # For each subject and point: its chance, that with death by the disease, and that times each mean frailty.
        self.chance, self.by_disease, *frail = np.concatenate(parts, axis=-1).swapaxes(1, 2)
        self.frail = dict(zip(study.hazards, frail, strict=True))
        self.effects = np.ascontiguousarray(belief.axes.at(points.x).transpose(2, 1, 0))  # (subjects, effects, points)

    def log_likelihood(self, values: Values) -> np.ndarray:
        return self.likelihood.pointwise(values)

    def covariates(self, name: str) -> pd.DataFrame:
        if (marker := self.study.trajectories.get(name)) is None:
            return super().covariates(name)
        return marker.frame(self.study.paths, *marker.seen[:2])[marker.covariates]

    def explained(self, process: str) -> np.ndarray | None:
        return self.by_disease.sum(axis=1) if process == self.study.excess else None

    def fitted(self, marker: str) -> np.ndarray:
        own = self.study.trajectories[marker]
        effects = np.einsum("sep,sp->se", self.effects[:, own.effects], self.chance)[own.seen.subject]
        return own.fitted(self.values, effects)

    def _expected(self, process: str, pieces: Spans, order: int) -> Iterator[tuple[Spans, np.ndarray]]:
        """Some pieces at a time, with their expected events as (pieces, nodes in time, points)."""
        hazard, table = self.study.hazards[process], self.study.own.tables[process]
        level, slopes = hazard.over(table, pieces, order).affine(self.values)
        for rows in self._slices(len(level), order):
            who = pieces.subject[rows]
            logs = level[rows, :, None] + slopes[:, rows].transpose(1, 2, 0) @ self.effects[who]
            yield pieces.select(rows), bounded_exp(logs) * self.frail[process][who, None]

    def _slices(self, count: int, order: int) -> Iterator[np.ndarray]:
        return iter(np.array_split(np.arange(count), 1 + count * order * self.chance.shape[1] // _CELLS))

    def expected(self, process: str, pieces: Spans) -> np.ndarray:
        count = len(pieces.row)
        parts = self.study.hazards[process].cut(self.study.own.tables[process], pieces._replace(row=np.arange(count)))
        means = self._expected(process, parts._replace(row=pieces.row[parts.row]), 2)
        return np.bincount(parts.row, np.concatenate([own.sum(axis=(1, 2)) for _, own in means]), count)

    def _link_sums(
        self, links: Sequence[tuple[str, BoundMarker]], who: np.ndarray, times: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """For each subject and link, the weighted sum over (rows, times, points) of the link and of its square."""
        found = np.zeros((len(links), 2, len(self.effects)))
        for own, (kind, marker) in zip(found, links, strict=True):
            bases = marker.path.link(Link(kind, marker.name), self.study.paths, who, times)
            link = bases.level(self.values, marker.name)[..., None] + bases.random @ self.effects[who, marker.effects]
            link -= marker.level * (kind == "value")
            for power in (1, 2):
                own[power - 1] = np.bincount(who, (weights * link**power).sum(axis=(1, 2)), len(self.effects))
        return found

    def additions(self) -> Iterator[Addition]:
        """Each link that a hazard lacks, and a bend in its link to a marker's value."""
        links = [(kind, marker) for marker in self.study.trajectories.values() for kind in _WORDS]
        for process, hazard in self.study.hazards.items():
            events, pieces = (
                self.real.events[process],
                hazard.cut(self.study.own.tables[process], self.real.at_risk[process]),
            )
            if not len(events.row):
                continue
            chance = self.by_disease if process == self.study.excess else self.chance
            scores = self._link_sums(links, events.subject, events.upper[:, None], chance[events.subject, None])
            shares = (1 + np.polynomial.legendre.leggauss(3)[0]) / 2
            for own, means in self._expected(process, pieces, len(shares)):
                scores -= self._link_sums(links, own.subject, hazard.time(own, shares)[0], means)
            present = {own for own, _ in hazard.links.values()}
            for (kind, marker), (plain, square) in zip(links, scores, strict=True):
                link, name = f"{kind}({marker.name})", marker.name
                if Link(kind, name) not in present:
                    seen = f"the {process} hazard rises {{}} with the {_WORDS[kind]} of {name} than its links allow"
                    remedy = f"Add {link} to its formula."
                    yield Addition(f"link {process}[{link}]", "links", seen, remedy, plain)
                elif kind == "value":
                    seen = f"the {process} hazard bends upwards {{}} with the level of {name} than its link allows"
                    remedy = "Try the marker on another scale, such as its logarithm, or another link."
                    yield Addition(f"shape of {process}[{link}]", "links", seen, remedy, square)
