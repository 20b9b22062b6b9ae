"""A linked specification bound to data: its parameters and its likelihood."""

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from jfbayes import limits
from jfbayes.data.events import EventData
from jfbayes.data.records import ids_by_row
from jfbayes.errors import ModelError
from jfbayes.families.linked import anchoring, assembly, measurements
from jfbayes.families.linked.bound_hazard import LinkedHazard, Table
from jfbayes.families.linked.likelihood import correlations
from jfbayes.families.linked.likelihood.algebra import gram
from jfbayes.families.linked.likelihood.joint import FINER, LinkedLikelihood
from jfbayes.families.linked.likelihood.record_terms import Evidence
from jfbayes.families.linked.markers.bound import BoundMarker
from jfbayes.families.linked.markers.reader import Taken
from jfbayes.families.linked.paths import Paths
from jfbayes.families.linked.spec import EFFECTS, JointSpec
from jfbayes.hazards import requirements
from jfbayes.hazards.records import Records
from jfbayes.hazards.study import HazardsStudy
from jfbayes.hazards.unknown_times.completions import Completions, complete
from jfbayes.hazards.unknown_times.mixture import Mixture
from jfbayes.inference import layout
from jfbayes.inference.target import Purpose, Target
from jfbayes.interface.binding import without_missing
from jfbayes.interface.study import OPEN, Choices, Study, with_priors
from jfbayes.likelihood.arrays import Quantity, Values
from jfbayes.likelihood.frailties import FAMILIES
from jfbayes.likelihood.quadrature import STANDARD
from jfbayes.tables.columns import find_column

_AFFORDABLE = 3  # The most axes on which NUTS integrates the effects out by default.


class Cohort(NamedTuple):
    """Some subjects' records, with each hazard's covariates."""

    records: Records
    tables: dict[str, Table]
    seen: dict[str, Taken]
    paths: Paths


class BoundJoint(Study):
    spec: JointSpec
    data: measurements.Data
    latent_name = EFFECTS

    def __init__(
        self, spec: JointSpec, data: measurements.Data, choices: Choices = OPEN, *, events: bool = True
    ) -> None:
        """Without `events` the data are only a design, for a simulation to fill in."""
        self.spec, self.defaults, self.markers = spec, choices.defaults or spec.defaults, tuple(spec.markers)
        measurements.require_suited(spec, data)
        self.data = self._complete(data)
        self.table_of_events = own = measurements.events_of(self.data)
        chosen = choices.origin if spec.origin is None else spec.origin
        self.origin = float(min(own.start.min(), own.entry.min()) if chosen is None else chosen)
        requirements.require_after_origin(own, self.origin)

        self.trajectories: dict[str, BoundMarker] = {}
        for name, marker in spec.marker_specs.items():
            first = len(self.effect_labels())
            self.trajectories[name] = BoundMarker(name, marker, own, self.paths, self.origin, first, self.defaults)
        if len(effects := self.effect_labels()) > limits.RANDOM_EFFECTS:
            raise ModelError(
                f"The markers have {len(effects)} random effects, over the limit of {limits.RANDOM_EFFECTS}. "
                "Simplify their random formulas."
            )
        self.events = HazardsStudy(
            spec._events, self._with_rough_links(own), choices._replace(origin=self.origin), events=events
        )
        for shared in ("event_types", "causes", "dropouts", "once", "excess", "frail"):
            setattr(self, shared, getattr(self.events, shared))
        span = (self.origin, float(own.exit.max()))
        self.hazards = {name: LinkedHazard(h, self.trajectories, span) for name, h in self.events.hazards.items()}

        parameters = [p for marker in self.trajectories.values() for p in marker.parameters()]
        parameters = with_priors(parameters + [correlations.parameter(effects)] * (len(effects) > 1), choices.priors)
        self.parameters = sorted(parameters + self.events.parameters, key=lambda p: p.random)
        self.leading = (*self.events.leading, *(p.name for p in parameters if not p.random))

    def _complete(self, data: measurements.Data) -> measurements.Data:
        data, spec = measurements.completed(self.spec, data), self.spec
        own = [
            *measurements.marker_columns(spec, measurements.visits_of(data).arguments["time"]),
            *spec.marker_centres,
        ]
        for name in own:
            find_column(data.frame, name, "a marker's formula")
        if spec.missing != "drop":
            return data
        return without_missing(data, [(f"`{name}`", True) for name in [*own, *measurements.hazard_columns(spec)]])

    def _with_rough_links(self, data: EventData) -> EventData:
        """The hazards centre and scale a link, and its prior, as they would a covariate with these values."""
        links = {column: link for own in self.spec.hazards.values() for column, link in own.parsed.links.items()}
        where = (self.paths, data.subject, (data.start + data.stop) / 2)
        rough = {column: self.trajectories[link.marker].rough(link, *where) for column, link in links.items()}
        return dataclasses.replace(data, frame=data.frame.assign(**rough))

    def over(self, data: EventData, seen: Mapping[str, Taken]) -> Self:
        """The same model over a replicate: a table like `events.data`, or copies of one, with other measurements.

        Its visits hold only the covariates' changes.
        """
        changes = measurements.changes_of(self.spec, self.table_of_events)
        source = np.arange(data.n_subjects) % self.data.n_subjects
        data = dataclasses.replace(data, visits=changes and changes.of_subjects(source))
        paths = measurements.paths_of(self.spec, data)
        trajectories = {name: own.over(paths, seen[name]) for name, own in self.trajectories.items()}
        return self._replaced(data=data, table_of_events=data, events=self.events.over(data), trajectories=trajectories)

    def require_usable(self, data: Any) -> None:
        measurements.require_suited(self.spec, data)
        self.events.require_usable(measurements.events_of(data))

    def effect_labels(self) -> tuple[str, ...]:
        return tuple(f"{name}: {label}" for name, own in self.trajectories.items() for label in own.designs[1].names)

    def latent_labels(self) -> tuple[str, ...]:
        return self.effect_labels() + ("frailty",) * self.frail

    def events_of(self, data: measurements.Data) -> EventData:
        return (
            self.table_of_events
            if data is self.data
            else measurements.events_of(measurements.completed(self.spec, data))
        )

    def cohort(self, data: EventData, completions: Completions | None = None) -> Cohort:
        """Of these data, or of their completions."""
        seen = {
            n: m.taken if data is self.table_of_events else m.reader.read(data) for n, m in self.trajectories.items()
        }
        if completions is not None:
            data, seen = completions.data, {name: own.of_subjects(completions.owner) for name, own in seen.items()}
        records = Records(self.spec._events, data, self.origin)
        # The study's own counts of previous events may be a replicate's, which stop at the most that the fit saw.
        frame, ids = (self.events.own if data is self.table_of_events else records).frame, ids_by_row(records.data)
        paths = self.paths if data is self.table_of_events else measurements.paths_of(self.spec, data)
        requirements.require_possible(self.events.hazards, records)
        for marker in self.trajectories.values():  # A subject with no visit needs covariates too.
            for design in marker.designs:
                design.matrix(marker.frame(paths, np.arange(data.n_subjects), data.exit), data.ids)
        tables = {name: hazard.table(frame, paths, ids) for name, hazard in self.hazards.items()}
        return Cohort(records, tables, seen, paths)

    @cached_property
    def paths(self) -> Paths:
        return measurements.paths_of(self.spec, self.table_of_events)

    @cached_property
    def own(self) -> Cohort:
        return self.cohort(self.table_of_events)

    @cached_property
    def likelihood(self) -> LinkedLikelihood | Mixture:
        return self.likelihood_for(self.data)

    @cached_property
    def exact(self) -> LinkedLikelihood:
        """The likelihood as if every time were known. Its effects and selection hold even if some are not."""
        return self.likelihood_of(self.own) if isinstance(self.likelihood, Mixture) else self.likelihood

    def likelihood_for(self, data: measurements.Data, in_time: float = 1.0) -> LinkedLikelihood | Mixture:
        table = self.events_of(data)
        if (completions := complete(self.events, table, in_time)) is None:
            return self.likelihood_of(self.own if data is self.data else self.cohort(table), in_time)
        return Mixture.of(self.likelihood_of(self.cohort(table, completions), in_time), completions)

    def likelihood_of(self, cohort: Cohort, in_time: float = 1.0) -> LinkedLikelihood:
        """`in_time` makes the rule over time finer."""
        (records, tables, seen, paths), data, spec = cohort, cohort.records.data, self.spec
        size = assembly.padded_size(data.n_subjects)
        found = LinkedLikelihood(
            FAMILIES[spec.frailty],
            spec._events.loadings,
            (0, 0),
            float(spec.refine),
            np.arange(size) < data.n_subjects,
            tuple(assembly.measured(marker, paths, size, seen[name]) for name, marker in self.trajectories.items()),
            tuple(
                assembly.followed(h, tables[n], records, size, spec.refine * in_time) for n, h in self.hazards.items()
            ),
            self.excess,
            self.events.background(records, size),
        )
        return dataclasses.replace(found, ranks=self._ranks(found))

    def _ranks(self, likelihood: LinkedLikelihood) -> tuple[int, int]:
        """Straight lines in time, for one, bend the integrand along two axes, however many markers they belong to."""
        if likelihood.effects <= 2:
            return likelihood.effects, likelihood.effects
        arranged = layout.arrange(self.parameters, {}, {})
        values = arranged.forward(np.random.default_rng(0).uniform(0.2, 0.6, arranged.size))[0]
        prior = likelihood.prior(values, len(likelihood.real))

        def rank(evidence: Evidence) -> int:
            slopes = evidence.along(prior).bending(values)
            grams = sum((gram(own) for own in slopes), 0 * prior.steps).transpose(2, 0, 1)
            return int(np.linalg.matrix_rank(grams, hermitian=True, rtol=1e-11).max(initial=1))

        return rank(likelihood.evidence(values)), rank(likelihood.selection(values))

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
        return dataclasses.replace(self.likelihood, stand_ins=anchoring.stand_ins(self.likelihood, values))

    def coarse_and_fine(self, data: Any, latent: bool) -> tuple[Quantity, Quantity]:
        coarse = self.likelihood if data is self.data else self.likelihood_for(data)
        fine, finer = self.likelihood_for(data, FINER), STANDARD.finer()
        if not latent:
            return coarse.pointwise, lambda values: fine.pointwise(values, finer)
        # The latent form has no rule in the numerator, so that one is the same on both sides, and its error cancels.
        return coarse.pointwise, lambda v: fine.pointwise(v) + fine.log_selected(v) - fine.log_selected(v, finer)

    def knots(self) -> dict[str, list[float]]:
        return self.events.knots()
