"""A marker specification bound to a table of measurements."""

from functools import cached_property
from typing import Any, Self

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import scipy.sparse

from jfbayes import limits
from jfbayes.data.markers import MarkerData
from jfbayes.data.records import TERMINAL
from jfbayes.errors import DataError, ModelError, listing, subjects
from jfbayes.families.marker.likelihood import MarkerLikelihood, correlation_pairs
from jfbayes.families.marker.spec import MarkerSpec
from jfbayes.formulas import design as formulas
from jfbayes.interface.binding import by_subject, without_missing
from jfbayes.interface.design import EMPTY, StudyDesign
from jfbayes.interface.mixed_models import reach_of, regression
from jfbayes.interface.study import FamilyStudy
from jfbayes.likelihood.arrays import pad, padded_size
from jfbayes.likelihood.correlation import correlation_row
from jfbayes.likelihood.parameters import SD, Measure, Parameter, part, scalar

_SHIFT = Measure("effect on transformed survival time", ratio=False)


class BoundMarkerModel(FamilyStudy):
    spec: MarkerSpec
    data: MarkerData
    latent_name = "random_effects"
    causes = (TERMINAL,)
    leading = ("marker", "survival", "sigma_marker", "sigma_survival", "sigma_random", "rho")

    def __init__(self, spec: MarkerSpec, data: MarkerData, design: StudyDesign = EMPTY) -> None:
        self.spec, self.defaults, self.markers, texts = (
            spec,
            design.defaults or spec.defaults,
            (spec.response,),
            spec.formulas,
        )
        self.design = design.opened(self.defaults, self.origin)
        self.require_usable(data)
        if spec.missing == "drop":
            measured = ~np.isnan(formulas.response(spec.response, data.frame))
            data = without_missing(data, [(text, measured | (role == "survival")) for role, text in texts.items()])
        self.data = data
        self.y, self.measured = self.response(data)
        if data.n_subjects and not len(self.measured):
            raise DataError(f"The marker {spec.response!r} is missing in every row. Check the column.")

        self.designs: dict[str, formulas.FormulaDesign] = {}
        self.x: dict[str, np.ndarray] = {}
        for role, text in texts.items():
            frame, ids = self._rows(role, data, self.measured)
            self.designs[role], self.x[role] = self.design.formula(text, frame, role=role, intercept=True, ids=ids)
            if not self.designs[role].names:
                raise ModelError(f'The {role} formula has no terms. Use "1" for an intercept alone.')
        if len(self.latent_labels()) > limits.RANDOM_EFFECTS:
            raise ModelError(
                f"The random formula has more than the limit of {limits.RANDOM_EFFECTS} effects. Simplify it."
            )
        self.x["survival"] = by_subject(
            data, self.x["survival"], self.designs["survival"].names, "the survival formula"
        )
        self.pilot = self.design.numbers("marker pilot", lambda: np.linalg.lstsq(self.x["marker"], self.y)[0])
        self._declare(self.design.with_priors(self._parameters()))

    def over(self, data: MarkerData, y: np.ndarray, measured: np.ndarray, x: dict[str, np.ndarray]) -> Self:
        """The same model over a replicate, whose rows `measured` have these responses and designs."""
        return self._replaced(data=data, y=y, measured=measured, x=x)

    def with_covariates(self, data: MarkerData) -> Self:
        x = {role: design.matrix(*self._rows(role, data, self.measured)) for role, design in self.designs.items()}
        x["survival"] = by_subject(data, x["survival"], self.designs["survival"].names, "the survival formula")
        return self.over(data, self.y, self.measured, x)

    def pinned(self) -> MarkerSpec:
        return self.spec

    def require_usable(self, data: Any) -> None:
        if not isinstance(data, MarkerData):
            raise DataError(f"A MarkerModel takes the result of jf.read_markers(...), not a {type(data).__name__}.")
        if not data.causes:
            raise ModelError("A MarkerModel needs a survival time, but the data were read without terminal=.")
        if data.last_alive is not None:
            raise ModelError("A MarkerModel does not support died_after=: it needs exact times. Use a JointModel.")
        if len(data.causes) > 1:
            raise ModelError(
                f"A MarkerModel has one survival time, but the data have the causes {listing(data.causes)}. "
                "Read them as one terminal event."
            )

    def response(self, data: MarkerData) -> tuple[np.ndarray, np.ndarray]:
        y = formulas.response(self.spec.response, data.frame)
        measured = np.flatnonzero(~np.isnan(y))
        if (untimed := np.isnan(data.time[measured])).any():
            raise DataError(
                f"Column {data.roles['time']!r} is missing for a measurement of "
                f"{subjects(data.ids[data.subject[measured[untimed]]])}. Fill it in, or blank the measurement."
            )
        return y[measured], measured

    @staticmethod
    def _rows(role: str, data: MarkerData, measured: np.ndarray) -> tuple[Any, Any]:
        rows = np.arange(len(data.time)) if role == "survival" else measured
        return data.frame.iloc[rows].reset_index(drop=True), lambda chosen: data.ids[data.subject[rows[chosen]]]

    def matrices_at(self, frame: pd.DataFrame, times: np.ndarray) -> dict[str, np.ndarray]:
        """The marker's two designs for these rows, moved to these times."""
        frame = frame.reset_index(drop=True).assign(**{self.data.roles["time"]: times})
        return {role: self.designs[role].matrix(frame) for role in ("marker", "random")}

    def _regression(self, name: str, level: float, spread: float) -> Parameter:
        return regression(name, self.designs[name].names, self.x[name], level, spread, self.defaults.marker_sd)

    def _moments(self) -> list[float]:
        """The mean and sd of the marker, and those of g(T)."""
        scale, exit = self.spec.scale, self.data.exit
        # Censoring can leave exits all but equal, so the spread of g(T) has a floor: that of doubling the time.
        doubling = np.diff(scale.forward(np.median(exit) * np.array([2**-0.5, 2**0.5])))[0]
        times = scale.forward(exit)
        return [self.y.mean(), np.std(self.y) or 1.0, times.mean(), max(np.std(times), doubling)]

    def _parameters(self) -> list[Parameter]:
        effects, width = self.latent_labels(), self.defaults.marker_sd
        y_mean, y_sd, time_mean, time_sd = self.design.numbers("marker moments", self._moments)
        reach = self.design.numbers("marker reach", lambda: reach_of(self.x["random"], y_sd))
        sigma_random = part("sigma_random", SD, "HalfNormal", width * reach, scale=0.4 * reach)
        found = [
            self._regression("marker", y_mean, y_sd),
            self._regression("survival", time_mean, time_sd)._replace(measure=_SHIFT),
            scalar("sigma_marker", SD, "HalfNormal", width * y_sd, scale=0.5 * y_sd),
            scalar("sigma_survival", SD, "HalfNormal", width * time_sd, scale=time_sd),
            Parameter("sigma_random", effects, (sigma_random,), tuple(f"HalfNormal({width * r:.3g})" for r in reach)),
        ]
        rules, pairs = self.spec.prior_rules(), correlation_pairs(len(effects))
        found.append(Parameter("rho", effects, (correlation_row("rho", None, pairs),), (rules["rho"],)))
        if between := pairs.get("correlation"):
            parts = tuple(correlation_row("correlation", (i,), pairs) for i in range(len(between)))
            labels = tuple(f"{effects[row - 1]}, {effects[column - 1]}" for row, column in between)
            found.append(Parameter("correlation", labels, parts, (rules["correlation"],)))
        return found

    def prior_outline(self) -> dict[str, str]:
        lines = super().prior_outline()
        for key, prior in self.spec.prior_table.items():
            if isinstance(prior, dist.LKJ | dist.LKJCholesky):
                by_default = lines.keys() - self.spec.prior_table.keys() - self.spec.fixed.keys()
                lines |= {name: lines[key] for name in by_default if name.partition("[")[0] in ("rho", "correlation")}
        return lines

    @cached_property
    def likelihood(self) -> MarkerLikelihood:
        return self.likelihood_for(self.data)

    def likelihood_for(self, data: MarkerData, *, until: np.ndarray | None = None) -> MarkerLikelihood:
        """The likelihood of these data. with `until`, each subject's later measurements are left out."""
        y, measured, x = self.y, self.measured, self.x
        if data is not self.data:
            y, measured = self.response(data)
            if until is not None:
                known = data.time[measured] <= until[data.subject[measured]]
                y, measured = y[known], measured[known]
            x = {role: design.matrix(*self._rows(role, data, measured)) for role, design in self.designs.items()}
            x["survival"] = by_subject(data, x["survival"], self.designs["survival"].names, "the survival formula")
        count, scale = data.n_subjects, self.spec.scale
        member = scipy.sparse.csr_array((np.ones(len(y)), (data.subject[measured], np.arange(len(y)))), (count, len(y)))

        def cross(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            return np.stack([member @ (column[:, None] * right) for column in left.T], axis=1)

        fixed, random, residual = x["marker"], x["random"], (y - x["marker"] @ self.pilot)[:, None]
        late = (data.entry > 0) & (self.spec.delayed_entry == "adjust")
        arrays = {
            "visits": member @ np.ones(len(y)),
            "yy": cross(residual, residual)[:, 0, 0],
            "xy": cross(residual, fixed)[:, 0],
            "xx": cross(fixed, fixed),
            "zy": cross(residual, random)[:, 0],
            "zx": cross(random, fixed),
            "zz": cross(random, random),
            "survival": x["survival"],
            "deaths": data.died.astype(float),
            "exit": scale.forward(data.exit),
            "log_jacobian": scale.log_slope(data.exit),
            "entry": scale.forward(np.where(late, data.entry, data.exit)),
            "late": late,
        }
        size = padded_size(count)
        return MarkerLikelihood(bool(late.any()), self.pilot, np.arange(size) < count, **pad(arrays, size))

    def latent_labels(self) -> tuple[str, ...]:
        return self.designs["random"].names
