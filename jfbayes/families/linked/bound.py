"""A `JointModel` bound to data: its markers, its linked hazards, and how their random effects are integrated out."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from jfbayes import limits
from jfbayes.data.events import EventData
from jfbayes.errors import ModelError
from jfbayes.families.linked import anchoring, assembly
from jfbayes.families.linked.bound_hazard import LinkedHazard, LinkedRecords
from jfbayes.families.linked.likelihood import correlations
from jfbayes.families.linked.likelihood.algebra import gram
from jfbayes.families.linked.likelihood.joint import FINER, LinkedLikelihood
from jfbayes.families.linked.likelihood.record_terms import LikelihoodTerms
from jfbayes.families.linked.markers import measurements
from jfbayes.families.linked.markers.bound import BoundMarker
from jfbayes.families.linked.markers.reader import Taken
from jfbayes.families.linked.posterior import LinkedEffects
from jfbayes.families.linked.spec import EFFECTS, JointSpec
from jfbayes.hazards.bound_hazard import BoundHazard
from jfbayes.hazards.likelihood.risk_sets import RiskSet
from jfbayes.hazards.records import Records
from jfbayes.hazards.unknown_times.completions import Completions
from jfbayes.hazards.unknown_times.mixture import Mixture
from jfbayes.inference import arrangement
from jfbayes.inference.target import Purpose, Target
from jfbayes.interface.binding import without_missing
from jfbayes.likelihood.arrays import Quantity, Values
from jfbayes.likelihood.parameters import Parameter
from jfbayes.likelihood.quadrature import STANDARD
from jfbayes.prediction.study import PredictingStudy
from jfbayes.tables.columns import find_column

_AFFORDABLE = 3  # The most axes on which NUTS integrates the effects out by default.


class BoundJoint(PredictingStudy):
    spec: JointSpec
    hazards: Mapping[str, LinkedHazard]
    records: LinkedRecords
    records_type = LinkedRecords
    padded_size = staticmethod(assembly.padded_size)
    latent_name = EFFECTS

    def require_usable(self, data: Any) -> None:
        measurements.require_suited(self.spec, data)
        self._require_events(measurements.events_of(data))

    def _prepared(self, data: measurements.Data) -> tuple[measurements.Data, EventData]:
        data, spec = measurements.completed(self.spec, data), self.spec
        names = [
            *measurements.marker_columns(spec, measurements.visits_of(data).arguments["time"]),
            *spec.marker_centres,
        ]
        for name in names:
            find_column(data.frame, name, "a marker's formula")
        if spec.missing == "drop":
            data = without_missing(data, [(f"`{name}`", True) for name in [*names, *measurements.hazard_columns(spec)]])
        return data, measurements.events_of(data)

    def table_of(self, data: measurements.Data) -> EventData:
        if data is self.data or data is self.event_table:
            return self.event_table
        return measurements.events_of(measurements.completed(self.spec, data))

    def _bind_markers(self) -> list[Parameter]:
        self.markers, self.trajectories, table = tuple(self.spec.markers), dict[str, BoundMarker](), self.event_table
        paths, changes = measurements.paths_of(self.spec, table), measurements.changes_of(self.spec, table)
        self.changing = self.design.learn("changing", lambda: [*map(str, changes.frame.columns)] if changes else [])
        for name, marker in self.spec.marker_specs.items():
            first = len(self.effect_labels())
            self.trajectories[name] = BoundMarker(
                name, marker, table, paths, self.origin, first, self.defaults, self.design
            )
        if len(effects := self.effect_labels()) > limits.RANDOM_EFFECTS:
            raise ModelError(
                f"The markers have {len(effects)} random effects, over the limit of {limits.RANDOM_EFFECTS}. "
                "Simplify their random formulas."
            )
        # The hazards centre and scale a link, and its prior, as they would a covariate with these rough values.
        links = {column: link for hazard in self.spec.hazards.values() for column, link in hazard.parsed.links.items()}
        where = (paths, table.subject, (table.start + table.stop) / 2)
        rough = {column: self.trajectories[link.marker].rough(link, *where) for column, link in links.items()}
        self.event_table = dataclasses.replace(table, frame=table.frame.assign(**rough))
        parameters = [parameter for marker in self.trajectories.values() for parameter in marker.parameters()]
        return [*parameters, correlations.parameter(effects)] if len(effects) > 1 else parameters

    def _bind_hazard(self, name: str, frame: pd.DataFrame, twin: BoundHazard | None) -> LinkedHazard:
        return LinkedHazard(name, self.records, frame, self.design, twin, self.trajectories)

    def _bind_hazards(self) -> list[Parameter]:
        self._add_markers(self.records, {name: marker.taken for name, marker in self.trajectories.items()})
        return super()._bind_hazards()

    def _add_markers(self, records: Records, taken: Mapping[str, Taken] | None) -> LinkedRecords:
        """The measurements are read from the visits, unless they are given."""
        assert isinstance(records, LinkedRecords)
        records.paths = measurements.paths_of(self.spec, records.data)
        records.measurements = taken or {name: m.reader.read(records.data) for name, m in self.trajectories.items()}
        return records

    def read(
        self, table: EventData, *, selected: bool = True, taken: Mapping[str, Taken] | None = None
    ) -> LinkedRecords:
        return self._add_markers(super().read(table, selected=selected), taken)

    def over(self, table: EventData, taken: Mapping[str, Taken] | None = None) -> Self:
        """The study on other rows. If measurements are given, only visits that change a covariate are kept."""
        if taken is not None:
            changes, source = measurements.changes_of(self.spec, self.event_table), np.arange(table.n_subjects)
            table = dataclasses.replace(
                table, visits=changes and changes.of_subjects(source % self.event_table.n_subjects)
            )
        other = super().over(table)
        records = self._add_markers(other.records, taken)
        other.trajectories = {n: m.over(records.paths, records.measurements[n]) for n, m in self.trajectories.items()}
        return other

    def effect_labels(self) -> tuple[str, ...]:
        return tuple(f"{name}: {label}" for name, each in self.trajectories.items() for label in each.designs[1].names)

    def latent_labels(self) -> tuple[str, ...]:
        return (*self.effect_labels(), "frailty") if self.frail else self.effect_labels()

    def _assemble(self, records: Records, risk_sets: dict[str, RiskSet], refinement: float, **shared: Any) -> Any:
        assert isinstance(records, LinkedRecords)
        data, size, refinement = records.data, len(shared["real"]), refinement * self.spec.refine
        for marker in self.trajectories.values():  # A subject with no visit needs covariates too.
            for formula in marker.designs:
                formula.matrix(marker.frame(records.paths, np.arange(data.n_subjects), data.exit), data.ids)
        processes = (
            assembly.process_rates(self.hazards[n], records, r, size, refinement) for n, r in risk_sets.items()
        )
        found = LinkedLikelihood(
            **shared,
            ranks=(0, 0),
            refinement=float(self.spec.refine),
            markers=tuple(assembly.measured(marker, records, size) for marker in self.trajectories.values()),
            processes=tuple(processes),
        )
        return dataclasses.replace(found, ranks=self._ranks(found))

    def _likelihood_of_copies(self, records: Records, completions: Completions, refinement: float) -> LinkedLikelihood:
        assert isinstance(records, LinkedRecords)
        taken = {name: each.of_subjects(completions.owner) for name, each in records.measurements.items()}
        return self.likelihood_of(self.read(completions.data, taken=taken), refinement)

    def _ranks(self, likelihood: LinkedLikelihood) -> tuple[int, int]:
        """Straight lines in time, for one, bend the integrand along two axes, however many markers they belong to."""
        if likelihood.effects <= 2:
            return likelihood.effects, likelihood.effects
        arranged = arrangement.arrange([p for p in self.parameters if not p.site], {}, {})
        values = arranged.forward(np.random.default_rng(0).uniform(0.2, 0.6, arranged.size))[0]
        values |= self.program.code.typical.values if self.program and self.spec.term_sources else {}
        prior = likelihood.prior(values, len(likelihood.real))

        def rank(terms: LikelihoodTerms) -> int:
            grams = sum(map(gram, terms.along(prior).bending(values)), 0 * prior.steps).transpose(2, 0, 1)
            return int(np.linalg.matrix_rank(grams, hermitian=True, rtol=1e-11).max(initial=1))

        return rank(likelihood.terms(values)), rank(likelihood.selection(values))

    def random_effects(self, likelihood: LinkedLikelihood) -> LinkedEffects:
        return LinkedEffects(likelihood)

    @property
    def form(self) -> Purpose:
        affordable = self.exact.closed and not self.frail and self.exact.ranks[0] <= _AFFORDABLE
        return "marginal" if affordable or self.weights is not None else "latent"

    def target(self, purpose: Purpose) -> Target:
        found = super().target(purpose)
        return dataclasses.replace(found, layout=correlations.in_one_part(found.layout))

    def anchored(self, values: Values) -> LinkedLikelihood | None:
        if isinstance(self.likelihood, Mixture):  # A subject's completions must share one placement.
            return None
        return dataclasses.replace(self.likelihood, approximations=anchoring.approximations(self.likelihood, values))

    def coarse_and_fine(self, data: Any, latent: bool) -> tuple[Quantity, Quantity]:
        coarse = self.likelihood if data is self.data else self.likelihood_for(data)
        fine, finer = self.likelihood_for(data, FINER), STANDARD.finer()
        if not latent:
            return coarse.pointwise, lambda values: fine.pointwise(values, finer)
        # The latent form has no rule in the numerator, so that one is the same on both sides, and its error cancels.
        return coarse.pointwise, lambda v: fine.pointwise(v) + fine.log_selected(v) - fine.log_selected(v, finer)
