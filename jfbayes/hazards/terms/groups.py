"""The term (1 + x | group): normal effects of each group on a hazard's log rate. `BoundHazard` applies it."""

import re
from collections.abc import Callable
from itertools import combinations

import numpy as np
import pandas as pd

from jfbayes import limits
from jfbayes.data.records import ids_by_row
from jfbayes.errors import DataError, ModelError
from jfbayes.formulas.hierarchical import GroupTerm
from jfbayes.hazards.terms.base import Setting, Term
from jfbayes.hazards.terms.group_priors import CONCENTRATION, Covariance, GroupEffect, correlation_parts
from jfbayes.hazards.terms.levels import Levels
from jfbayes.interface.binding import moments
from jfbayes.interface.methods_text import MethodsText
from jfbayes.interface.study import Centres
from jfbayes.likelihood.arrays import ZERO, Array, Values, namespace, pytree, static, take
from jfbayes.likelihood.defaults import DEFAULTS
from jfbayes.likelihood.parameters import REAL, SD, Parameter, part
from jfbayes.tables.columns import Ids

INTERCEPT = "Intercept"


@pytree
class _Effects:
    """A row's column has its group, and then what each slope multiplies. A new group's effects are 0, unless the draw
    has standard normals for them.
    """

    covariance: Covariance = static()
    unseen: tuple[str, ...] = static()

    def __call__(self, values: Values, column: Array) -> Array:
        xp, names, total = namespace(values, column), self.covariance.effects, ZERO
        new = [xp.zeros(1)] * len(names)
        if any(name in values for name in self.unseen):
            normals = [values.get(name, 0.0) for name in self.unseen]
            new = [sum(a * b for a, b in zip(row, normals, strict=False)) for row in self.covariance.root(values)]
        group, first = column[:, 0].astype(np.int32), column.shape[1] - len(names)
        for place, (name, effect) in enumerate(zip(names, new, strict=True), first):
            effects = take(xp.concatenate([values[name], effect]), group)
            total = total + (effects * column[:, place] if place else effects)
        return total


class Groups(Term):
    def __init__(self, argument: GroupTerm, setting: Setting) -> None:
        self._setting, self.name, process = setting, argument.name, setting.process
        # A hazard's only term, if it is (1 | column), has the names that were released for it.
        plain = setting.arguments["centre"] == [argument] and argument.slopes == "1" and len(argument.columns) == 1
        self._is_plain = plain
        role = f"the {process} hazard's centres" + ("" if plain else f" ({', '.join(argument.columns)})")
        self.levels = Levels(argument.columns, role, setting)
        self.name = self.levels.columns[-1] if ":" not in argument.name else argument.name
        self._design, self._slopes = None, np.zeros((len(setting.frame), 0))
        if argument.slopes != "1":
            role, ids = f"{process} slopes by {self.name}", ids_by_row(setting.data)
            self._design, self._slopes = setting.design.formula(
                argument.slopes, setting.frame, role=role, intercept=False, ids=ids
            )
        self.effects = (*[INTERCEPT] * argument.intercept, *(self._design.names if self._design else ()))
        if len(self.effects) > limits.GROUP_EFFECTS:
            raise ModelError(
                f"Each {self.name} would have {len(self.effects)} effects, and the limit is {limits.GROUP_EFFECTS} in "
                "one term. Let fewer vary."
            )
        if len(setting.frame):
            self._require_variation()
        names = [f"{process}_centre"] if plain else [self._parameter(effect) for effect in self.effects]
        self.unseen = (f"{process}_unseen",) if plain else tuple(f"{name}_unseen" for name in names)
        pairs = len(names) * (len(names) - 1) // 2 * argument.correlated
        self._covariance = Covariance(
            tuple(names),
            setting.reserve(f"{process}_sd", len(names)),
            setting.reserve(f"{process}_correlation", pairs) if pairs else None,
        )
        self.shift, self.optional = _Effects(self._covariance, self.unseen), self.levels.columns
        self.columns = self._design.columns if self._design else ()
        self.typical = np.append(self.levels.new, np.zeros(self._slopes.shape[1]))

    def _parameter(self, effect: str) -> str:
        words = self.name if effect == INTERCEPT else f"{effect.replace('[T.', '[')}_by_{self.name}"
        return f"{self._setting.process}_{'_'.join(re.findall(r'[^][/:()]+', words))}"

    def _require_variation(self) -> None:
        groups = self.levels.of_subject[self._setting.data.subject]
        varies = (self._slopes != self._slopes[np.unique(groups, return_index=True)[1]][groups]).any(axis=0)
        for name in np.array(self._design.names)[~varies] if self._design else ():
            raise DataError(
                f"In the {self._setting.process} formula, {str(name)!r} never varies within a {self.name}, so it has "
                f"no slope there. Keep it as an ordinary covariate, beside (1 | {self.name})."
            )

    @classmethod
    def formulas(cls, argument: GroupTerm) -> list[str]:
        return [*(f"I(`{column}`)" for column in argument.columns), argument.slopes]

    @classmethod
    def in_words(cls, argument: GroupTerm, methods: MethodsText) -> str:
        words: Callable[[str], str] = methods.labels.column
        groups = " within ".join(map(words, reversed(argument.columns)))
        if argument.slopes == "1":
            return f"a normal random effect of {groups}"
        kind = (
            ""
            if not argument.intercept and "+" not in argument.slopes
            else "correlated "
            if argument.correlated
            else "independent "
        )
        effects = methods.effects(f"{int(argument.intercept)} + {argument.slopes}")
        return f"{kind}normal random effects of {groups} on {effects}"

    def column(self, frame: pd.DataFrame, ids: Ids) -> np.ndarray:
        slopes = [self._design.matrix(frame, ids)] if self._design else []
        return np.column_stack([self.levels.codes(frame, ids), *slopes]).astype(float)

    def unseen_in(self, column: np.ndarray) -> tuple[str, ...]:
        return self.unseen if (column[:, 0] == self.levels.new).any() else ()

    def centres(self) -> list[Centres]:
        shared = self._setting.process, self.name, self.levels.labels, self.levels.sizes
        named_by = self.levels.columns if len(self.levels.columns) > 1 else ()
        return [
            Centres(*shared, name, True, named_by=named_by)
            if effect == INTERCEPT
            else Centres(*shared, name, True, effect, self.columns, named_by)
            for name, effect in zip(self._covariance.effects, self.effects, strict=True)
        ]

    def _rough_likelihood(self, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each group's information and score for its effects."""
        setting, groups = self._setting, self.levels.of_subject[self._setting.data.subject]
        columns = [*[np.ones(len(groups))] * (INTERCEPT in self.effects), *self._slopes.T]
        information = np.array(
            [[self.levels.totals(groups, setting.row_information * x * y) for x in columns] for y in columns]
        )
        scores = 0 * groups if self._is_plain else setting.row_scores()  # Saved chains go on in their coordinates.
        return information + np.diag(0.01 / units**2)[..., None], np.array(
            [self.levels.totals(groups, scores * x) for x in columns]
        )

    def parameters(self) -> list[Parameter]:
        setting, (names, (sd, first), correlation) = self._setting, self._covariance
        # A slope's prior is for two sds of its column, or for its range if it has two values.
        units = np.append([1.0] * (INTERCEPT in self.effects), 0.5 / moments(self._slopes, setting.row_weights)[2])
        widths = setting.defaults.centre_sd * units
        labels = tuple(self.name if effect == INTERCEPT else f"{effect} | {self.name}" for effect in self.effects)
        sds = part(sd, SD, "HalfNormal", widths, scale=0.3 * units, index=tuple(range(first, first + len(names))))
        found = [Parameter(sd, labels, (sds,), tuple(f"HalfNormal({width:.3g})" for width in widths))]
        if correlation is not None:
            pairs = tuple(f"{one}, {other} | {self.name}" for one, other in combinations(self.effects, 2))
            parts = correlation_parts(*correlation, len(names))
            found.append(Parameter(correlation[0], pairs, parts, (f"LKJ({CONCENTRATION:g})",) * len(pairs)))
        information, score = self._rough_likelihood(units)
        shared = {"covariance": self._covariance, "information": information, "score": score}
        for name, diagonal in zip(names, np.diagonal(information).T, strict=True):
            effects = part(name, REAL, "Normal", 0.0, 0.0, 1.0, kind=GroupEffect, scale=diagonal**-0.5, **shared)
            found.append(Parameter(name, self.levels.labels, (effects,), (f"Normal(0, {sd})",), True, random=True))
        return found

    @classmethod
    def prior_rules(cls, process: str, argument: GroupTerm) -> dict[str, str]:
        rule = f"HalfNormal({DEFAULTS.centre_sd:g})"
        if argument.slopes == "1":
            return {f"{process}_sd": rule}
        rules = {f"{process}_sd": f"{rule}; for a slope, over two sds of its column, or its range if it has two values"}
        return rules | ({f"{process}_correlation": f"LKJ({CONCENTRATION:g})"} if argument.correlated else {})
