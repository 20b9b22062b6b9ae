"""A `JointModel`'s `Study`: what its markers add to the notes, columns and predictions of the shared core."""

from dataclasses import replace
from typing import Any

import numpy as np

from jfbayes.errors import ModelError, counted, listing
from jfbayes.families.linked.bound import BoundJoint
from jfbayes.families.linked.markers import measurements
from jfbayes.families.linked.prediction.predictor import LinkedPredictor, LinkedRates, LinkedStatePredictor
from jfbayes.families.linked.prediction.subjects import LinkedSubjects
from jfbayes.families.linked.simulation import LinkedReplicator
from jfbayes.formulas import design as formulas
from jfbayes.hazards import timelines
from jfbayes.hazards.records import Records
from jfbayes.inference.diagnostics import QUADRATURE, checked_subjects
from jfbayes.interface.binding import fingerprint
from jfbayes.interface.study import Centres
from jfbayes.likelihood.arrays import Values
from jfbayes.prediction.people import People


class JointStudy(BoundJoint):
    def screen(self) -> list[str]:
        for marker in self.trajectories.values():
            for design, matrix in zip(marker.designs, marker.bases[:2], strict=True):
                formulas.check_rank(design, matrix, design.role, with_constant=False)
        found = super().screen()
        for name, marker in self.trajectories.items():
            if marker.taken.below.all():
                found.append(f"The marker {name!r} was never detected. Check the column {marker.spec.below!r}.")
            elif np.ptp(marker.seen.value) == 0:
                found.append(f"The marker {name!r} is always {marker.seen.value[0]:g}. Check its column.")
            elif np.bincount(marker.seen.subject).max() <= len(marker.reach):
                found.append(
                    f"Nobody has more measurements of {name!r} than it has random effects, so the data can hardly tell "
                    "those from noise. Simplify random=, or give their sds priors that you can defend."
                )
        return found

    def notes(self) -> list[str]:
        found, rows = super().notes(), np.isfinite(measurements.visits_of(self.data).time).sum()
        for name, marker in self.trajectories.items():
            absent, never = rows - len(marker.seen.value), self.data.n_subjects - len(np.unique(marker.seen.subject))
            gaps = [f"at {counted(absent, 'visit')}"] if absent else []
            gaps += [f"altogether for {counted(never, 'subject')}"] if never else []
            found += [f"The marker {name!r} is missing {', and '.join(gaps)}. Everyone still counts."] if gaps else []
            if below := int(marker.taken.below.sum()):
                found.append(f"The marker {name!r} is below its limit in {counted(below, 'measurement')}.")
        if changes := measurements.changes_of(self.spec, self.event_table):
            found.append(f"{listing(changes.frame.columns)} changes between visits. Each value holds until the next.")
        linked = {marker.name for hazard in self.hazards.values() for _, marker in hazard.links.values()}
        if idle := [name for name in self.markers if name not in linked]:
            found.append(f"No hazard has a link to {listing(idle)}, such as value({idle[0]}).")
        return found

    def cautions(self, values: Values, draws: Values) -> list[str]:
        found = super().cautions(values, draws)
        if self.form == "latent":
            coarse, fine = self.coarse_and_fine(self.data.subset(checked_subjects(self, values, 100)), False)
            if (error := np.abs(coarse(values) - fine(values)).max()) > QUADRATURE:
                found.append(
                    f"The marginal log-likelihood, which loo() and sensitivity() use, is off by about {error:.0e} for "
                    "a subject at worst. Draws in the latent form do not depend on it."
                )
        return found

    def conditioning(self) -> dict[str, Any]:
        seen = [fingerprint(*marker.seen, np.flatnonzero(marker.taken.below)) for marker in self.trajectories.values()]
        kinds = [marker.family.continuous for marker in self.trajectories.values()]
        return super().conditioning() | {"the markers' measurements": sorted(zip(seen, kinds, strict=True))}

    def columns(self, net: bool = True, markers: bool = False) -> dict[str, str]:
        linked = [marker for name in self.outcomes for _, marker in self.hazards[name].links.values()]
        needed = self.trajectories.values() if markers else linked
        return {c: f"the {marker.name} formula" for marker in needed for c in marker.covariates} | super().columns(net)

    def _predictor(self, people: People) -> LinkedPredictor:
        return (LinkedStatePredictor if self.moves else LinkedPredictor)(LinkedRates(self, people))

    def known_at(self, data: measurements.Data, landmark: np.ndarray) -> measurements.Data:
        return timelines.known_at(self.table_of(data), landmark)

    def _subjects(self, records: Records) -> LinkedSubjects:
        return LinkedSubjects(self, records)

    def replicator(self) -> LinkedReplicator:
        return LinkedReplicator(self)

    def pinned(self) -> Any:
        for name, marker in self.spec.marker_specs.items():
            if marker.learned_factors:
                raise ModelError(
                    f"The marker {name!r} has {listing(marker.learned_factors)}, whose columns depend on the data, "
                    "so its coefficients would mean something else in another study. Write the numbers out, as in "
                    "ns(year, knots=[2, 5], boundary_knots=[0, 10]), and refit."
                )
        return replace(super().pinned(), markers={name: m.reader.pinned() for name, m in self.trajectories.items()})

    def dropout_columns(self) -> dict[str, str]:
        linked = [marker for name in self.dropouts for _, marker in self.hazards[name].links.values()]
        return {c: f"the {m.name} formula" for m in linked for c in m.covariates} | super().dropout_columns()

    def optional_columns(self) -> tuple[str, ...]:
        centres = [marker.centre.name for marker in self.trajectories.values() if marker.centre]
        return tuple(dict.fromkeys([*super().optional_columns(), *centres]))

    def marker_label(self, marker: str) -> str:
        return self.trajectories[marker].spec.response

    def centres(self) -> list[Centres]:
        return super().centres() + [marker.centre.centres() for marker in self.trajectories.values() if marker.centre]

    def memberships(self, data: Any) -> dict[str, np.ndarray]:
        table, centres = self.table_of(data), (marker.centre for marker in self.trajectories.values() if marker.centre)
        of_markers = {centre.centres().parameter: centre.levels.by_subject(table, table.frame) for centre in centres}
        return super().memberships(data) | of_markers
