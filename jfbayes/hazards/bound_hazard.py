"""One hazard bound to records: its designs, its place on the time axis, its parameters, and its rate over any time.

`BoundHazard.over` is the interface on which events are simulated: the rate, given each subject's random effects. A
family whose effects enter the rate overrides it.
"""

import dataclasses
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfbayes import limits
from jfbayes.data.records import ids_by_row
from jfbayes.data.spans import Spans
from jfbayes.errors import ModelError, suggestion
from jfbayes.formulas import design as formulas
from jfbayes.formulas.expressions import column_names, derivation
from jfbayes.hazards.records import Records
from jfbayes.hazards.terms import TERMS, Setting
from jfbayes.interface.binding import collinearity, moments
from jfbayes.interface.design import StudyDesign
from jfbayes.likelihood import varying
from jfbayes.likelihood.arrays import Values
from jfbayes.likelihood.baselines import Curve, Exposure, Piecewise
from jfbayes.likelihood.defaults import Defaults
from jfbayes.likelihood.parameters import Measure, coefficients, joined
from jfbayes.likelihood.process import Covariates, Process, Quadrature
from jfbayes.likelihood.strata import Stratified
from jfbayes.likelihood.varying import Varying
from jfbayes.tables.columns import Ids

_USUAL_THETA = 0.7


def term_of(label: str) -> str:
    """A design column's term: its label without the levels."""
    return re.sub(r"\[[^\[\]]*\]|\s", "", label)


class CumulativeRates(NamedTuple):
    """A rate over some pieces of time, at a frailty of 1."""

    totals: np.ndarray
    # From some of the pieces and a share of each one's total, the times on the hazard's clock at which that is reached.
    inverse: Callable[[np.ndarray, np.ndarray], np.ndarray]


# From the parameters, and the markers' random effects as (effects, subjects).
ConditionalRate = Callable[[Values, np.ndarray], CumulativeRates]


class BoundHazard:
    design: formulas.FormulaDesign
    matrix: np.ndarray

    def __init__(
        self,
        name: str,
        records: Records,
        frame: pd.DataFrame,
        study_design: StudyDesign,
        twin: "BoundHazard | None" = None,
    ) -> None:
        """The designs are learned on `frame`. A `twin` has the same formula, and so shares the matrix."""
        self.name, self.spec, self._knots = name, records.spec.hazards[name], study_design.knots
        self.terminal, self.gap, self.once = name in records.spec.causes, self.spec.clock == "gap", self.spec.once
        self.final = name not in records.tally  # It ends follow-up, as death and drop-out do.
        defaults = (study_design.defaults or records.spec.defaults).of_process(records.spec.recurs(name))
        parsed, ids = self.spec.parsed, ids_by_row(records.data)
        self.design, self.matrix = (
            (twin.design, twin.matrix)
            if twin
            else study_design.formula(parsed.ordinary, frame, role=name, intercept=False, ids=ids)
        )
        mean, sd, prior_sd = moments(self.matrix, records.row_weights)
        self._mean = study_design.numbers(f"{name} means", lambda: mean)
        self._groups = {key: self._columns_of(key) for key in self.spec.varying or {}}
        self.moving = [column for columns in self._groups.values() for column in columns]
        if len(set(self.moving)) < len(self.moving):
            raise ModelError(f"varying= names a term of the {name} formula twice.")
        self.steady = [column for column in range(len(self.design.names)) if column not in self.moving]
        role = f"the {name} hazard's strata"
        self.strata = (
            study_design.grouping(parsed.strata, frame, role, ids, limits.FACTOR_LEVELS) if parsed.strata else None
        )

        events, observed = records.events(name), records.observed(name)
        observed = observed if len(observed.row) else records.at_risk[name]
        information, scores = _rough_likelihood(records, observed, events)
        setting = Setting(
            name,
            records.data,
            frame,
            records.row_weights,
            information,
            defaults,
            study_design,
            records.spec.functions_of(name),
            {kind: [argument for each, argument in parsed.terms if each == kind] for kind in TERMS},
            {},
            scores,
            self.matrix,
        )
        self.terms = [TERMS[kind](argument, setting) for kind, argument in parsed.terms]
        exposure = self._exposure(records, observed, events, defaults, study_design)
        shown = observed if self.final else records.at_risk[name]
        self.span = study_design.numbers(  # Of the time at risk, on its own clock.
            f"{name} span", lambda: [(shown.lower - shown.zero).min(), (shown.upper - shown.zero).max()]
        )
        self.end, self.crude_rate = (
            exposure.end,
            np.exp(exposure.log_crude_rate + sum(term.level for term in self.terms)),
        )
        self.sd_time = exposure.sd_time
        shapes = self._varying(exposure)
        centre = {name: self._mean[self.steady]} if self.steady else {}
        centre |= {f"{name}_varying": varying.mean_weights(shapes, self._mean[self.moving])} if shapes else {}
        exposure = exposure._replace(links={key: -weights for key, weights in centre.items()})
        curve = self._curve(exposure, frame, events)
        declared = curve.parameters(exposure)
        keys = tuple(p.name.removeprefix(f"{name}_") for p in declared if not p.smoothing)
        shifts = tuple(term.shift for term in self.terms)
        self.process = Process(name, keys, curve, centre, shifts, shapes, _cuts(curve, shapes, exposure.end))
        self.cuts = self.process.cuts  # Times on its own clock that no piece may hold.

        self.parameters = []
        inflated = defaults.effect_sd * collinearity(self.matrix, records.row_weights, self._mean, sd)
        widths = np.minimum(inflated, defaults.widest_effect_sd) / prior_sd
        if self.steady:
            slopes = coefficients(name, self.names(self.steady), widths[self.steady], 1 / sd[self.steady])
            measure, error = Measure(self._ratio(records), ratio=True), max(setting.information.sum(), 1.0) ** -0.5
            self.parameters.append(slopes._replace(measure=measure, standard_error=error))
        smooth = [getattr(shape, "smooth", False) for shape in (self.spec.varying or {}).values()]
        spreads = (sd[self.moving], prior_sd[self.moving], widths[self.moving])
        self.parameters += varying.parameters(
            name, shapes, smooth, self.names(self.moving), spreads, len(events.row), defaults
        )
        self.parameters += declared + joined([parameter for term in self.terms for parameter in term.parameters()])

    def names(self, columns: Iterable[int]) -> list[str]:
        return [self.design.names[column] for column in columns]

    def _ratio(self, records: Records) -> str:
        if records.spec.excess_cause == self.name:
            return "excess hazard ratio"
        return "hazard ratio" if self.final or self.once else "rate ratio"

    def _columns_of(self, key: str) -> list[int]:
        """A key is a column's label, a term, or the data's column behind a term of one factor."""
        labels, factors = self.design.names, self.design.terms.factors
        behind = {term_of(text) for text, node in factors.items() if column_names(node) == [key]}
        for terms in ({term_of(key)}, behind):
            found = [i for i, label in enumerate(labels) if label == key]
            if found := found or [i for i, label in enumerate(labels) if term_of(label) in terms and "[T." not in key]:
                return found
        raise ModelError(
            f"varying= names {key!r}, which is not a term of the {self.name} formula. Put it in the formula too. "
            f"{suggestion(key, dict.fromkeys(map(term_of, labels)))}"
        )

    def _exposure(
        self, records: Records, observed: Spans, events: Spans, defaults: Defaults, design: StudyDesign
    ) -> Exposure:
        log_rate, mean_time, sd_time = design.learn(f"{self.name} exposure", lambda: _rate_and_times(observed, events))
        return Exposure(
            process=self.name,
            start=0.0 if self.gap else records.origin,
            end=design.learn(f"{self.name} end", lambda: float(records.at_risk[self.name].clock[1].max())),
            event_times=events.clock[1],
            log_crude_rate=log_rate - sum(t.level for t in self.terms),
            mean_time=mean_time,
            sd_time=sd_time,
            links={},
            defaults=defaults,
        )

    def _place(self, key: str, baseline: Any, exposure: Exposure) -> Any:
        """A curve with the knots that were chosen for it before, if any were."""
        if key in self._knots:
            baseline = dataclasses.replace(baseline, knots=self._knots[key], intervals=None)
        curve = baseline.place(exposure)
        if hasattr(baseline, "knots"):
            self._knots[key] = curve.knots().tolist()
        return curve

    def _varying(self, exposure: Exposure) -> tuple[Varying, ...]:
        shapes, first = [], 0
        for key, shape in (self.spec.varying or {}).items():
            curve = self._place(f"{self.name}[{key}]", shape, exposure._replace(process=f"{self.name}[{key}]"))
            columns, size = tuple(map(self.moving.index, self._groups[key])), len(curve.labels())
            shapes.append(Varying(curve, columns, first, size, isinstance(shape, Piecewise)))
            first += size * len(columns)
        return tuple(shapes)

    def _curve(self, exposure: Exposure, frame: pd.DataFrame, events: Spans) -> Curve:
        if self.strata is None:
            return self._place(self.name, self.spec.baseline, exposure)
        stratum = self.strata.codes(frame)[events.row]
        times = {label: exposure.event_times[stratum == code] for code, label in enumerate(self.strata.labels)}
        by_stratum = self.spec.baseline.place_strata(exposure, times)
        return by_stratum or Stratified.of(
            self._place(self.name, self.spec.baseline, exposure), self.strata.labels, exposure
        )

    def columns(self) -> list[str]:
        """The data's columns that a prediction needs."""
        strata = [name for text in self.spec.parsed.strata for name in formulas.parse_terms(f"I({text})", "").names]
        names = [*self.design.columns, *strata, *(name for term in self.terms for name in term.columns)]
        return [name for name in dict.fromkeys(names) if not derivation(name)]

    def covariates(
        self, frame: pd.DataFrame, ids: Ids = None, matrices: dict[formulas.FormulaDesign, np.ndarray] | None = None
    ) -> Covariates:
        """Hazards with the same formula share the frame's matrix through `matrices`."""
        matrices = {} if matrices is None else matrices
        if (matrix := matrices.get(self.design)) is None:
            matrix = matrices[self.design] = self.design.matrix(frame, ids)
        return Covariates(
            np.ascontiguousarray(matrix[:, self.steady]) - self._mean[self.steady]
            if self.moving
            else matrix - self._mean,
            tuple(term.column(frame, ids) for term in self.terms),
            matrix[:, self.moving] if self.moving else None,
            None if self.strata is None else self.strata.codes(frame, ids),
        )

    def typical(self, stratum: int | None) -> Covariates:
        """One row, at the mean covariates."""
        shifts = tuple(np.array([term.typical]) for term in self.terms)
        moving = self._mean[None, self.moving] if self.moving else None
        return Covariates(
            np.zeros((1, len(self.steady))), shifts, moving, None if stratum is None else np.array([stratum])
        )

    def unseen(self, rows: Covariates) -> tuple[str, ...]:
        """The standard normals that a draw needs for those of these rows that are in new groups."""
        return tuple(
            name for term, column in zip(self.terms, rows.shifts, strict=True) for name in term.unseen_in(column)
        )

    def pieces(self, records: Records, spans: Spans) -> Spans:
        """Spans that can be integrated one at a time."""
        if self.cuts is not None and (count := int(spans.pieces(self.cuts).sum())) > limits.PIECES:
            raise ModelError(
                f"The varying effects of the {self.name} hazard cut follow-up into {count:,} pieces, over the limit of "
                f"{limits.PIECES:,}. Use fewer knots; with Breslow(), let the effects be Piecewise()."
            )
        return self.cut_by_subject(records, spans.cut(self.cuts))

    def cut_by_subject(self, records: Records, spans: Spans) -> Spans:
        """The spans, cut wherever else the rate is not smooth. Only a marker's trajectory makes such times."""
        return spans

    def over(self, records: Records, rows: Covariates, pieces: Spans) -> ConditionalRate:
        """The rate over the records' pieces of time, whose covariates are in the same row of `rows`."""
        process, (lower, upper) = self.process, pieces.clock
        intervals = process.intervals(rows, lower, upper)

        def given(values: Values, effects: np.ndarray) -> CumulativeRates:
            if isinstance(intervals, Quadrature):
                totals = (terms := process.at_nodes(values, rows, intervals)).sum(axis=1)
            else:
                totals, reached = process.with_inverse(values, rows, intervals)

            def inverse(chosen: np.ndarray, share: np.ndarray) -> np.ndarray:
                if isinstance(intervals, Quadrature):
                    return process.time_among_nodes(terms[chosen], lower[chosen], upper[chosen], share)
                return np.clip(np.nan_to_num(reached(chosen, share)), lower[chosen], upper[chosen])

            return CumulativeRates(np.nan_to_num(totals, nan=1e100, posinf=1e100), inverse)

        return given

    def increments(self, values: Values, rows: Covariates, pieces: Spans) -> np.ndarray:
        """The cumulative rate over each piece, for a hazard with no link."""
        return self.process.increments(values, rows, self.process.intervals(rows, *pieces.clock))


def _rate_and_times(observed: Spans, events: Spans) -> list[float]:
    """The log of the crude rate, and the mean and sd of the time at risk."""
    lower, upper = observed.lower - observed.zero, observed.upper - observed.zero
    length, middle = upper - lower, (lower + upper) / 2
    mean = np.average(middle, weights=length)
    sd = np.sqrt(np.average((middle - mean) ** 2 + length**2 / 12, weights=length))
    return [float(np.log(max(len(events.row), 0.5) / length.sum())), float(mean), float(sd)]


def _rough_likelihood(records: Records, observed: Spans, events: Spans) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's information and score for a shift of their log rate, if rates were constant."""
    time = np.bincount(observed.subject, observed.upper - observed.lower, records.data.n_subjects)
    expected = len(events.row) * time / time.sum()
    dispersion = 1 + (records.spec.frailty is not None) * _USUAL_THETA * expected
    return expected / dispersion, (np.bincount(events.subject, minlength=len(time)) - expected) / dispersion


def _cuts(curve: Curve, shapes: tuple[Varying, ...], end: float) -> np.ndarray | None:
    if not shapes:
        return None
    cuts = np.unique(np.concatenate([shape.curve.joints() for shape in shapes]))
    if all(shape.steps for shape in shapes):
        return cuts
    cuts = np.union1d(cuts, curve.joints())
    return varying.graded(cuts, end) if curve.singular_at_zero else cuts
