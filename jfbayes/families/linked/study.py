"""The linked family's side of the interface. What concerns the hazards alone is left to `events`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.data.records import evenly_spaced
from jfbayes.errors import ModelError, counted, listing
from jfbayes.families.linked import measurements, prediction
from jfbayes.families.linked.bound import BoundJoint
from jfbayes.families.linked.random_effects import LinkedSubjects
from jfbayes.families.linked.simulation.replicator import LinkedReplicator
from jfbayes.formulas import design as formulas
from jfbayes.hazards.unknown_times.completions import complete
from jfbayes.hazards.unknown_times.mixture import MixedSubjects, Mixture
from jfbayes.inference.diagnostics import QUADRATURE
from jfbayes.interface.binding import fingerprint
from jfbayes.interface.curves import Conditions
from jfbayes.interface.individuals import Subjects
from jfbayes.interface.study import Baseline, Centres, Forecaster, Onsets
from jfbayes.likelihood.arrays import Quantity, Values


class JointStudy(BoundJoint):
    def screen(self) -> list[str]:
        for marker in self.trajectories.values():
            for design, matrix in zip(marker.designs, marker.bases[:2], strict=True):
                formulas.check_rank(design, matrix, design.role, with_constant=False)
        found = self.events.screen()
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
        found, rows = self.events.notes(), np.isfinite(measurements.visits_of(self.data).time).sum()
        for name, marker in self.trajectories.items():
            absent, never = rows - len(marker.seen.value), self.data.n_subjects - len(np.unique(marker.seen.subject))
            gaps = [f"at {counted(absent, 'visit')}"] * bool(absent)
            gaps += [f"altogether for {counted(never, 'subject')}"] * bool(never)
            found += [f"The marker {name!r} is missing {', and '.join(gaps)}. Everyone still counts."] * bool(gaps)
            if below := int(marker.taken.below.sum()):
                found.append(f"The marker {name!r} is below its limit in {counted(below, 'measurement')}.")
        if changes := measurements.changes_of(self.spec, self.table_of_events):
            found.append(f"{listing(changes.frame.columns)} changes between visits. Each value holds until the next.")
        linked = {marker.name for hazard in self.hazards.values() for _, marker in hazard.links.values()}
        if idle := [name for name in self.markers if name not in linked]:
            found.append(f"No hazard has a link to {listing(idle)}, such as value({idle[0]}).")
        return found

    def cautions(self, values: Values, draws: Values) -> list[str]:
        found = self.events.cautions(values, draws)
        if self.form == "latent":
            coarse, fine = self.coarse_and_fine(self.data.subset(evenly_spaced(self.data.n_subjects, 100)), False)
            if (error := np.abs(coarse(values) - fine(values)).max()) > QUADRATURE:
                found.append(
                    f"The marginal log-likelihood, which loo() and sensitivity() use, is off by about {error:.0e} for "
                    "a subject at worst. Draws in the latent form do not depend on it."
                )
        return found

    def findings(self, values: Values) -> list[str]:
        return self.events.findings(values)

    def conditioning(self) -> dict[str, Any]:
        seen = [fingerprint(*own.seen, np.flatnonzero(own.taken.below)) for own in self.trajectories.values()]
        kinds = [marker.family.continuous for marker in self.trajectories.values()]
        return self.events.conditioning() | {
            "the ascertainment rule": None,
            "the markers' measurements": sorted(zip(seen, kinds, strict=True)),
        }

    def columns(self, net: bool = True, markers: bool = False) -> dict[str, str]:
        linked = [marker for name in self.events.outcomes for _, marker in self.hazards[name].links.values()]
        needed = self.trajectories.values() if markers else linked
        return {c: f"the {own.name} formula" for own in needed for c in own.covariates} | self.events.columns(net)

    def outlook(self, frame: pd.DataFrame, conditions: Conditions) -> prediction.LinkedOutlook:
        return prediction.population(self, frame, conditions)

    def forecasts(self, data: measurements.Data, landmark: np.ndarray, ahead: np.ndarray, net: bool) -> Forecaster:
        return prediction.forecaster(self, data, landmark, ahead, net)

    def known_at(self, data: measurements.Data, landmark: np.ndarray) -> measurements.Data:
        return measurements.known_at(self.events_of(data), landmark)

    def subjects(self, data: measurements.Data) -> Subjects:
        if (completions := complete(self.events, self.events_of(data))) is None:
            return LinkedSubjects(self, data)
        exact = LinkedSubjects(self, completions.data)
        return MixedSubjects(LinkedSubjects(self, data), exact, Mixture.of(exact.likelihood, completions))

    def onsets(self, data: measurements.Data) -> dict[str, Onsets]:
        return self.events.onsets(self.events_of(data))

    def with_covariates(self, data: measurements.Data) -> "JointStudy":
        table = self.events_of(data)
        seen = {name: own.reader.read(table) for name, own in self.trajectories.items()}
        return self.over(self._with_rough_links(table), seen)

    def replicator(self) -> LinkedReplicator:
        return LinkedReplicator(self)

    def population_paths(self, data: measurements.Data) -> Any:
        return self.events.population_paths(self.events_of(data))

    def pinned(self) -> Any:
        for name, marker in self.spec.marker_specs.items():
            if marker.learned_factors:
                raise ModelError(
                    f"The marker {name!r} has {listing(marker.learned_factors)}, whose columns depend on the data, so its "
                    "coefficients would mean something else in another study. Write the numbers out, as in "
                    "ns(year, knots=[2, 5], boundary_knots=[0, 10]), and refit."
                )
        hazards = self.events.pinned()
        own = {name: getattr(hazards, name) for name in ("recurrent", "terminal", "dropout")}
        markers = {name: marker.reader.pinned() for name, marker in self.trajectories.items()}
        return replace(self.spec, **own, markers=markers, origin=self.origin)

    def population_factor(self, frame: pd.DataFrame) -> Quantity | None:
        return self.events.population_factor(frame)

    def dropout_columns(self) -> dict[str, str]:
        linked = [marker for name in self.dropouts for _, marker in self.hazards[name].links.values()]
        return {c: f"the {own.name} formula" for own in linked for c in own.covariates} | self.events.dropout_columns()

    def optional_columns(self) -> tuple[str, ...]:
        own = [marker.centre.name for marker in self.trajectories.values() if marker.centre]
        return tuple(dict.fromkeys([*self.events.optional_columns(), *own]))

    def placements(self) -> dict[str, str]:
        return self.events.placements()

    def marker_label(self, marker: str) -> str:
        return self.trajectories[marker].spec.response

    def baselines(self) -> list[Baseline]:
        return self.events.baselines()

    def centres(self) -> dict[str, Centres]:
        return self.events.centres() | {n: own.centre.centres() for n, own in self.trajectories.items() if own.centre}

    def varying(self) -> list[tuple[str, str]]:
        return self.events.varying()

    def effect(self, process: str, covariate: str, times: np.ndarray | None) -> tuple[np.ndarray, Quantity, bool]:
        return self.events.effect(process, covariate, times)
