"""All that a model learns from its data before it is fitted, in an object that holds no rows.

Binding a model fills one in. `storage` saves it and `load` binds with it, so that no later change to a default, or to
the way in which levels are read, can alter what a saved fit means. A fit that was saved without its records is bound to
a table of no rows, so whatever a prediction needs to know of the rows must be learned here.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from jfbayes.errors import DataError
from jfbayes.formulas import design as formulas
from jfbayes.formulas import saved
from jfbayes.formulas.groups import Grouping
from jfbayes.likelihood.defaults import Defaults
from jfbayes.likelihood.parameters import Parameter
from jfbayes.tables.columns import Ids

T = TypeVar("T")


class DefaultPrior(NamedTuple):
    """A parameter's default prior and coordinates, as they were centred and scaled to the data."""

    words: tuple[str, ...]
    parts: tuple[dict[str, Any], ...]  # Fields of each `Part`. Older files lack `scale` and `links`.

    @classmethod
    def of(cls, parameter: Parameter) -> Self:
        fields = ("family", "arguments", "offset", "scale", "links")
        return cls(parameter.default, tuple({name: getattr(part, name) for name in fields} for part in parameter.parts))

    def given_to(self, parameter: Parameter) -> Parameter:
        if [len(fields["offset"]) for fields in self.parts] != [part.size for part in parameter.parts]:
            raise DataError(f"The saved prior of {parameter.name!r} does not fit the saved model. Refit it.")
        parts = (replace(part, **fields) for part, fields in zip(parameter.parts, self.parts, strict=True))
        return parameter._replace(parts=tuple(parts), default=self.words)


@dataclass(frozen=True)
class StudyDesign:
    """Whatever it lacks is learned from the data, and added."""

    defaults: Defaults | None = None
    origin: float | None = None
    knots: dict[str, list[float]] = field(default_factory=dict)
    priors: dict[str, DefaultPrior] = field(default_factory=dict)
    imputation: dict[str, Any] = field(default_factory=dict)  # The models of the covariates that have missing values.
    learned: dict[str, Any] = field(default_factory=dict)  # Levels, transforms and ranges, as plain values.

    def opened(self, defaults: Defaults, origin: float) -> Self:
        """A copy for one study to fill in, with these defaults unless it has its own."""
        copies = {name: dict(value) for name, value in vars(self).items() if isinstance(value, Mapping)}
        return replace(self, defaults=self.defaults or defaults, origin=origin, **copies)

    def for_other_data(self) -> Self:
        """The same origin, knots and priors, for data that may have other levels and ranges."""
        return replace(self, learned={})

    def learn(self, key: str, compute: Callable[[], T]) -> T:
        """A plain value from the data, unless it is known already."""
        if key not in self.learned:
            self.learned[key] = compute()
        return self.learned[key]

    def numbers(self, key: str, compute: Callable[[], Any]) -> np.ndarray:
        """The same for an array."""
        return np.array(self.learn(key, lambda: np.asarray(compute()).tolist()))

    def formula(
        self, text: str, frame: pd.DataFrame, *, role: str, intercept: bool, ids: Ids = None
    ) -> tuple[formulas.FormulaDesign, np.ndarray]:
        """A formula with its levels and transforms, and its matrix for these rows."""
        if (key := f"{role}: {text}") in self.learned:
            design = saved.from_plain(self.learned[key], text, role, intercept)
            return design, design.matrix(frame, ids)
        design, matrix = formulas.learn(text, frame, role=role, intercept=intercept, ids=ids)
        self.learned[key] = saved.to_plain(design)
        return design, matrix

    def grouping(self, expressions: Sequence[str], frame: pd.DataFrame, role: str, ids: Ids, most: int) -> Grouping:
        levels = self.learn(role, lambda: Grouping.learn(expressions, frame, role, ids, most).levels)
        return Grouping(tuple(expressions), role, tuple(map(tuple, levels)))

    def with_priors(self, parameters: Sequence[Parameter]) -> list[Parameter]:
        """The parameters under the default priors that were chosen for them before, if any were."""
        return [self.priors.setdefault(p.name, DefaultPrior.of(p)).given_to(p) for p in parameters]


EMPTY = StudyDesign()
