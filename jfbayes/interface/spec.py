"""What all specifications share: fixed values, priors, and how they are printed."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
import numpyro.distributions as dist

from jfbayes.errors import ModelError, require_choice, suggestion
from jfbayes.formulas.design import refuse_hazard_terms
from jfbayes.inference import priors as user_priors
from jfbayes.inference.horseshoe import Horseshoe, scale_names
from jfbayes.inference.programs.functions import Absent, Without, name_of
from jfbayes.inference.programs.program import Program
from jfbayes.inference.programs.source import Source, TermSource
from jfbayes.likelihood.defaults import DEFAULTS, Defaults

IMPUTE = "impute_"  # How the parameters of the covariates' own models start. The data decide which there are.


Priors = Mapping[str, Any] | Callable[[], Mapping[str, Any] | None]


class FrozenMapping(dict):
    """A dict that cannot change, and that can still be sent to another process."""

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise TypeError("A model cannot be changed. Make a new one with model.replace(...).")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple:
        return FrozenMapping, (dict(self),)


def require_time(argument: str, value: Any, column: bool = False) -> None:
    if value is None or (column and isinstance(value, str)):
        return
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise ModelError(f"{argument} must be a time of 0 or more{' or a column' if column else ''}, not {value!r}.")


def _numbers(key: str, value: Any) -> Any:
    try:
        plain = np.asarray(value, dtype=float).tolist()
    except (TypeError, ValueError):
        raise ModelError(f"fixed[{key!r}] must be a number, not {value!r}.") from None
    return tuple(plain) if isinstance(plain, list) else plain


def names_one_of(key: Any, rules: Mapping[str, str]) -> bool:
    """Whether a key of fixed= or priors= is one of these parameters, or the label of an element of one."""
    return key in rules or str(key).partition("[")[0] in rules


def _of_imputation(key: Any) -> bool:
    return str(key).startswith(IMPUTE)


class Spec(ABC):
    family_name: ClassVar[str]  # Its name in a saved fit.
    fixed: Mapping[str, Any]
    priors: Priors
    delayed_entry: str
    missing: str | Mapping[str, str]

    @abstractmethod
    def outline(self) -> dict[str, str]:
        """The model in words, a line for each of its pieces."""

    @abstractmethod
    def prior_rules(self) -> dict[str, str]:
        """Every parameter's name, and its default prior in words that need no data."""

    @property
    def defaults(self) -> Defaults:
        return DEFAULTS

    @property
    def prior_table(self) -> Mapping[str, Any]:
        """The priors that were given as a dict. A function's are in the `program`."""
        return self.priors if isinstance(self.priors, Mapping) else {}

    @property
    def term_sources(self) -> tuple[TermSource, ...]:
        """The user's functions in the hazards."""
        return ()

    @property
    def source(self) -> Source | None:
        """All of the user's NumPyro functions, if there are any."""
        has_code = callable(self.priors) or self.term_sources
        return Source(self.priors, self.term_sources, self.fixed) if has_code else None

    @property
    def imputes(self) -> bool:
        return self.missing == "impute" or isinstance(self.missing, Mapping)

    @property
    def imputation_formulas(self) -> Mapping[str, str]:
        """The formulas that `missing` gives to columns."""
        return self.missing if isinstance(self.missing, Mapping) else {}

    @property
    def complete_data_spec(self) -> Self:
        """The specification without what it says of the covariates' own models."""
        settings = {name: self.without_imputation(getattr(self, name)) for name in ("fixed", "priors")}
        return replace(self, missing="error", **settings) if self.imputes else self  # type: ignore[type-var]

    def without_imputation(self, given: Any) -> Any:
        """Values or priors by parameter, without those of the covariates' own models."""
        if self.imputes and callable(given) and not isinstance(given, Absent):
            return Without(given, IMPUTE)
        if not (self.imputes and hasattr(given, "keys")):
            return given
        return {key: value for key, value in dict(given).items() if not _of_imputation(key)}

    def _check_missing(self) -> None:
        if not isinstance(self.missing, Mapping):
            require_choice("missing", self.missing, ("error", "drop", "impute"))
            return
        for column, text in self.missing.items():
            if not isinstance(column, str):
                raise ModelError(f'missing must name columns, as in {{"bmi": "age + sex"}}, and not {column!r}.')
            refuse_hazard_terms(text, f"missing[{column!r}]")
        object.__setattr__(self, "missing", FrozenMapping(self.missing))

    def _check_shared(self) -> None:
        require_choice("delayed_entry", self.delayed_entry, ("adjust", "naive"))
        self._check_missing()
        known = self.prior_rules()
        for key, prior in self.priors.items() if isinstance(self.priors, Mapping) else ():
            known |= {scale_names(str(key).partition("[")[0])[0]: ""} if isinstance(prior, Horseshoe) else {}
        for argument in ("fixed", "priors"):
            given = getattr(self, argument)
            given = {} if given is None else given
            if argument == "priors" and callable(given) and not isinstance(given, dist.Distribution):
                continue
            if not isinstance(given, Mapping):
                function = ", or a NumPyro function that returns one" if argument == "priors" else ""
                raise ModelError(f"{argument} must be a dict keyed by parameter{function}, not {given!r}.")
            object.__setattr__(self, argument, FrozenMapping(given))
            for key in () if self.source else given:  # A function's sites are known only once it is traced.
                if not names_one_of(key, known) and not (self.imputes and _of_imputation(key)):
                    raise ModelError(
                        f"{argument} names {key!r}, which this model does not have. {suggestion(key, known)}"
                    )
        for key, prior in self.prior_table.items():
            if not isinstance(prior, Horseshoe):
                user_priors.check(key, prior)
        object.__setattr__(self, "fixed", FrozenMapping({key: _numbers(key, v) for key, v in self.fixed.items()}))

    def prior_outline(
        self, defaults: Mapping[str, str] | None = None, program: Program | None = None
    ) -> dict[str, str]:
        """The default priors, overlaid with the user's priors and fixed values."""
        outline = {key: user_priors.describe(prior) for key, prior in self.prior_table.items()}
        if program is None and (source := self.source):
            program = None if source.absent else Program(source)
        if program is not None:
            outline |= program.outline.in_words()
        elif callable(self.priors):
            outline["priors"] = f"those that the function {name_of(self.priors)} returns replace the defaults"
        outline |= {key: f"fixed at {value}" for key, value in self.fixed.items()}
        lines, rules = {}, self.prior_rules()
        for key, text in (rules if defaults is None else defaults).items():
            name = key.partition("[")[0]
            lines[name if name in outline and key not in rules else key] = text
        return lines | outline


def short_call(item: Any) -> str:
    """The call that makes a dataclass, without the arguments left at their defaults."""
    given = [f"{f.name}={getattr(item, f.name)!r}" for f in fields(item) if getattr(item, f.name) != f.default]
    return f"{type(item).__name__}({', '.join(given)})"
