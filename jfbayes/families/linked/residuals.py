"""What a `JointModel` adds to the residuals: linked rates, fitted trajectories, and score tests for further links."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np
import pandas as pd

from jfbayes.data.spans import Spans
from jfbayes.families.linked.bound import BoundJoint
from jfbayes.families.linked.bound_hazard import LinkedRecords
from jfbayes.families.linked.likelihood.affine import bounded_exp
from jfbayes.families.linked.likelihood.joint import LinkedLikelihood
from jfbayes.families.linked.markers.bound import BoundMarker
from jfbayes.families.linked.posterior import ROUGH
from jfbayes.formulas.links import Link
from jfbayes.hazards.effects.residuals import HazardsResiduals
from jfbayes.hazards.unknown_times.mixture import Mixture
from jfbayes.interface.replicator import Outcome
from jfbayes.interface.residuals import Addition
from jfbayes.likelihood.arrays import Values

_CELLS = 200_000  # Points times pieces times nodes that are held at once.
_WORDS = {"value": "level", "slope": "slope", "area": "accumulated level"}


def _rough(likelihood: LinkedLikelihood | Mixture) -> LinkedLikelihood | Mixture:
    if isinstance(likelihood, Mixture):
        return dataclasses.replace(likelihood, exact=_rough(likelihood.exact))
    return dataclasses.replace(likelihood, refinement=ROUGH)


class LinkedResiduals(HazardsResiduals):
    study: BoundJoint
    records: LinkedRecords

    def __init__(self, study: BoundJoint, values: Values, real: Outcome) -> None:
        super().__init__(study, values)
        self.real, self.likelihood = real, _rough(study.likelihood)
        self.chance = np.hstack([block.weights for block in self.blocks])
        effects = np.concatenate([block.effects for block in self.blocks], axis=-1)
        self.effects = np.ascontiguousarray(effects.transpose(2, 0, 1))  # (subjects, effects, points)

    def _exact(self) -> LinkedLikelihood:
        return cast(LinkedLikelihood, _rough(self.study.exact))

    def covariates(self, name: str) -> pd.DataFrame:
        if (marker := self.study.trajectories.get(name)) is None:
            return super().covariates(name)
        return marker.frame(self.records.paths, *marker.seen[:2])[marker.covariates]

    def fitted(self, marker: str) -> np.ndarray:
        bound = self.study.trajectories[marker]
        effects = np.einsum("sep,ps->se", self.effects[:, bound.effects], self.chance)
        return bound.fitted(self.values, effects[bound.seen.subject])

    def _expected(self, process: str, pieces: Spans, order: int) -> Iterator[tuple[Spans, np.ndarray]]:
        """Some pieces at a time, with their expected events as (pieces, nodes in time, points)."""
        hazard, covariates = self.study.hazards[process], self.records.covariates[process].take(pieces.row)
        level, slopes = hazard.at_nodes(self.records.paths, covariates, pieces, order).affine(self.values)
        for rows in np.array_split(np.arange(len(level)), 1 + level.size * len(self.chance) // _CELLS):
            who = pieces.subject[rows]
            logs = level[rows, :, None] + slopes[:, rows].transpose(1, 2, 0) @ self.effects[who]
            yield pieces.select(rows), bounded_exp(logs) * self.multipliers[process].T[who, None]

    def expected(self, process: str, pieces: Spans) -> np.ndarray:
        count = len(pieces.row)
        parts = self.study.hazards[process].smooth_pieces(self.records, pieces._replace(row=np.arange(count)))
        means = self._expected(process, parts._replace(row=pieces.row[parts.row]), 2)
        return np.bincount(parts.row, np.concatenate([each.sum(axis=(1, 2)) for _, each in means]), count)

    def _link_sums(
        self, links: Sequence[tuple[str, BoundMarker]], who: np.ndarray, times: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """For each subject and link, the weighted sum over (rows, times, points) of the link and of its square."""
        found = np.zeros((len(links), 2, len(self.effects)))
        for total, (kind, marker) in zip(found, links, strict=True):
            bases = marker.path.link(Link(kind, marker.name), self.records.paths, who, times)
            link = bases.level(self.values, marker.name)[..., None] + bases.random @ self.effects[who, marker.effects]
            link -= marker.level * (kind == "value")
            for power in (1, 2):
                total[power - 1] = np.bincount(who, (weights * link**power).sum(axis=(1, 2)), len(self.effects))
        return found

    def additions(self) -> Iterator[Addition]:
        """Each link that a hazard lacks, and a bend in its link to a marker's value."""
        yield from super().additions()
        links = [(kind, marker) for marker in self.study.trajectories.values() for kind in _WORDS]
        for process, hazard in self.study.hazards.items():
            events, pieces = self.real.events[process], hazard.smooth_pieces(self.records, self.real.at_risk[process])
            if not len(events.row):
                continue
            chance = self.by_disease if process == self.study.excess else self.chance
            scores = self._link_sums(links, events.subject, events.upper[:, None], chance.T[events.subject, None])
            shares = (1 + np.polynomial.legendre.leggauss(3)[0]) / 2
            for of_piece, means in self._expected(process, pieces, len(shares)):
                scores -= self._link_sums(
                    links, of_piece.subject, of_piece.zero[:, None] + hazard.clock_at(of_piece, shares)[0], means
                )
            present = {link_kind for link_kind, _ in hazard.links.values()}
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
