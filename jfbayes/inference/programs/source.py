"""All of a model's functions, joined into one NumPyro function that `program` traces."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist

from jfbayes.errors import ModelError
from jfbayes.inference.horseshoe import Horseshoe
from jfbayes.inference.programs.functions import Absent, Function, Replacing, name_of, returned_by
from jfbayes.inference.programs.tracing import blamed_on


class TermSource(NamedTuple):
    key: str  # In `jf.load(functions=)`.
    function: Function
    columns: int


class Source(NamedTuple):
    priors: Function | Mapping[str, Any]
    terms: tuple[TermSource, ...]
    fixed: Mapping[str, Any]

    @property
    def absent(self) -> list[Absent]:
        return [each for each in (self.priors, *(term.function for term in self.terms)) if isinstance(each, Absent)]

    def run(self) -> tuple[dict[str, Any], list[str]]:
        """What the priors' function returns for the model's own parameters, and the sites that the terms read.

        The columns are NaN here, which shows up any prior that is made from them.
        """
        with blamed_on(f"The priors' function, {name_of(self.priors)},"), Replacing(self.fixed):
            given = returned_by(self.priors)
            if not callable(self.priors):  # A dict's horseshoe is laid out with the model's own parameters.
                given = {key: item for key, item in given.items() if not isinstance(item, Horseshoe)}
            given = {key: _checked(key, item) for key, item in given.items()}
        with Replacing(given | dict(self.fixed)) as terms:
            for term in self.terms:
                with blamed_on(f"The term {term.key!r}"):
                    term.function(*[jnp.full(1, jnp.nan)] * term.columns)
        if twice := [name for name in terms.seen if name in given and name in self.fixed]:
            raise ModelError(f"{twice[0]!r} is fixed and also has a prior. Remove one of the two.")
        returned = {key: item for key, item in given.items() if key not in terms.seen}
        return returned if callable(self.priors) else {}, terms.seen


def _checked(key: Any, item: Any) -> Any:
    if not isinstance(key, str):
        raise ModelError(f"The priors' function returns the key {key!r}, which is not the name of a parameter.")
    if isinstance(item, dist.Distribution) and item.support.is_discrete:
        raise ModelError(f"The prior for {key!r} is discrete, but the parameter is continuous.")
    try:
        return item if isinstance(item, dist.Distribution) else jnp.asarray(item, float) + 0.0
    except (TypeError, ValueError):
        raise ModelError(
            f"The priors' function returns {type(item).__name__} for {key!r}. Return a value or a NumPyro distribution."
        ) from None
