"""`Program`: a model's NumPyro functions as a `Layout` holds them. Its sites' coordinates come first in the vector."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpyro

from jfbayes.errors import ModelError
from jfbayes.inference.programs import inspection
from jfbayes.inference.programs.code import Code, Constrained, Densities
from jfbayes.inference.programs.functions import name_of
from jfbayes.inference.programs.outline import Outline
from jfbayes.inference.programs.source import Source
from jfbayes.likelihood.arrays import Array, Values, is_jax


class Program:
    """Without one of its functions, as in a loaded fit, it has only its outline, and says so if its code is needed."""

    def __init__(self, source: Source, saved: Mapping[str, Any] | None = None, code: Code | None = None) -> None:
        self.source = source
        if source.absent and saved is not None:
            self._code, self.outline = None, Outline.from_plain(dict(saved))
        else:
            self._code = code or Code.of(source)
            self.outline = inspection.outline(self._code, name_of(source.priors))
        self.sites = {site.name: site for site in self.outline.sites}
        self.size = sum(site.coordinates for site in self.outline.sites)
        self.digest = repr(self.outline) if self._code is None else self._code.digest

    @property
    def is_whole(self) -> bool:
        return self._code is not None

    @property
    def code(self) -> Code:
        return self._code or self.source.absent[0]()

    def constrain(self, z: Array, softplus: bool) -> Constrained:
        if is_jax(z):
            return self.code.constrain(z, jnp.array(softplus))
        return self.code.constrain_stack(z, softplus)

    def at(self, values: Values) -> Densities:
        """The functions at one draw."""
        latent = (self.sites[name] for name in self.code.placed)
        return self.code.densities({s.name: jnp.asarray(values[s.name], float).reshape(s.shape) for s in latent})

    def log_densities(self, found: Densities) -> dict[str, Array]:
        return {name: found.log_densities[name] for name in (*self.code.placed, *self.outline.evidence)}

    def sample(self) -> Densities:
        """Declare the sites in a NumPyro model. Each prior may depend on the sites before it."""
        values = dict(self.code.typical.values)
        for name in self.code.placed:
            prior, shape = self.at(values).priors[name], self.sites[name].shape
            prior = prior.expand(shape[: len(shape) - prior.event_dim])
            values[name] = numpyro.sample(name, prior.to_event())
        found = self.at(values)
        for name in self.outline.evidence:
            numpyro.factor(name, found.log_densities[name])
        for name in self.sites.keys() - self.code.placed.keys():
            numpyro.deterministic(name, found.values[name])
        return found

    def typical(self, key: str) -> Any:
        """What is returned for a key when the sites are at their medians, if the code is here to say."""
        return None if self._code is None else self._code.typical.returned[key]

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.digest == other.digest

    def __reduce__(self) -> tuple:
        return _received, (self.source, self.outline.to_plain(), self.digest)


def _received(source: Source, saved: dict[str, Any], digest: str) -> Program:
    """The program in another process, which traces the functions once."""
    program = Program(source, saved, Code.known(digest))
    if program.digest != digest:
        raise ModelError(
            "The model's functions compute something else here than where the model was fitted. Give every worker "
            "the same code and versions, and fit again after editing a function."
        )
    return program
