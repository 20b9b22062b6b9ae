"""`jf.Horseshoe`, the regularised horseshoe prior of Piironen and Vehtari (2017), and the parameters that it adds.

See "Hierarchical terms" in docs/methods.md.
"""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from jfbayes.errors import ModelError
from jfbayes.likelihood.arrays import Array, Values, pytree, static
from jfbayes.likelihood.parameters import POSITIVE, Parameter, Part, Shrunk, part


@dataclass(frozen=True)
class Horseshoe:
    """A prior for many coefficients of a hazard, of which few matter: it shrinks the rest almost to 0.

    It is set on standardised columns, so their units play no part. A large effect has about its default prior.
    `sample` fits it, and `optimize` does not.

    Args:
        nonzero: About how many of the coefficients that it covers are expected to matter.

    Example:
        >>> priors = {"recurrent": jf.Horseshoe(nonzero=1), "recurrent[number]": dist.Normal(0, 1)}
        >>> jf.FrailtyModel("treatment + size + number", priors=priors)
    """

    nonzero: float

    def __post_init__(self) -> None:
        if isinstance(self.nonzero, bool) or not isinstance(self.nonzero, Real) or not 0 < self.nonzero < np.inf:
            raise ModelError(f"nonzero must be a number above 0, such as 3, not {self.nonzero!r}.")


def scale_names(name: str) -> tuple[str, str]:
    return f"{name}_global_scale", f"{name}_local_scale"


@pytree
class UnderHorseshoe(Shrunk):
    """`arguments` has the slab's sds, and then each column's unit. `places` are its elements among the local scales."""

    places: tuple[int, ...] = static(default=())

    @property
    def hyperparameters(self) -> tuple[str, ...]:
        return scale_names(self.name)

    @property
    def term(self) -> str:
        return f"{self.name}_given_scales"

    def _widths(self, values: Values) -> Array:
        (slab, unit), (overall, local) = self.arguments, scale_names(self.name)
        return (slab**-2 + (unit * values[overall] * values[local][..., np.array(self.places)]) ** -2) ** -0.5


def scales(
    parameter: Parameter, elements: Sequence[int], prior: Horseshoe, learn: Callable[..., float]
) -> list[Parameter]:
    """The global and local scales of a horseshoe on these elements. `learn` is the design's."""
    if parameter.standard_error is None or parameter.labels is None:
        raise ModelError(f"A horseshoe is for the coefficients of a hazard, and {parameter.name!r} is not one.")
    if prior.nonzero >= len(elements):
        raise ModelError(
            f"The horseshoe on {parameter.name!r} covers {len(elements)} coefficient(s), so nonzero must be less than "
            f"that, and not {prior.nonzero:g}. If most of them matter, keep the default prior."
        )
    overall, local = scale_names(parameter.name)
    error = learn(f"{parameter.name} standard error", lambda: parameter.standard_error)
    width = prior.nonzero / (len(elements) - prior.nonzero) * error
    labels, ones = tuple(parameter.labels[i] for i in elements), np.ones(len(elements))
    return [
        Parameter(
            overall, None, (part(overall, POSITIVE, "HalfCauchy", width, scale=width),), (f"HalfCauchy({width:.3g})",)
        ),
        Parameter(local, labels, (part(local, POSITIVE, "HalfCauchy", ones),), ("HalfCauchy(1)",), True, listed=False),
    ]


def apply(piece: Part, parameter: Parameter, local: Parameter) -> Part:
    """A part of normal coefficients, whose default prior becomes the slab."""
    assert parameter.labels and local.labels and parameter.standard_error
    places = tuple(local.labels.index(parameter.labels[i]) for i in piece.index or range(piece.size))
    fields = {field.name: getattr(piece, field.name) for field in dataclasses.fields(Part)}
    fields |= {"arguments": (piece.arguments[1], piece.scale), "scale": piece.scale * parameter.standard_error}
    return UnderHorseshoe(**fields, places=places)
