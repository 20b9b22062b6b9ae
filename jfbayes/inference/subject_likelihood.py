"""What `model.likelihood` returns: each subject's marginal log-likelihood as a pure JAX function of the parameters."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfbayes.errors import ModelError, listing, suggestion
from jfbayes.inference import arrangement, compiling
from jfbayes.inference.layout import natural_range
from jfbayes.inference.problem import Problem
from jfbayes.likelihood.arrays import Array, Values
from jfbayes.likelihood.parameters import Parameter


@jax.jit
def _pointwise(likelihood: Any, values: Values) -> Array:
    return likelihood.pointwise(values)


def _shape(parameter: Parameter) -> tuple[int, ...]:
    return parameter.site.shape if parameter.site else () if parameter.labels is None else (len(parameter.labels),)


class SubjectLikelihood:
    """Each subject's log-likelihood, from a dict of arrays by parameter. It is NaN outside a parameter's range.

    Attributes:
        shapes: The shape of each parameter that it needs, by its name in `idata.posterior`.
        labels: What each element of a vector stands for.
    """

    def __init__(self, problem: Problem) -> None:
        compiling.prepare()
        self._likelihood, self._count = problem.likelihood, problem.data.n_subjects
        self._weights = 1.0 if problem.data.weights is None else problem.data.weights
        fixed, self._parameters = problem.spec.fixed, problem.parameters
        held = arrangement.resolve(problem.parameters, list(fixed), "fixed")
        self._fixed = {p.name: arrangement.numbers(p, held[p.name], fixed, "fixed") for p in problem.parameters}
        parts = [*problem.layout.parts, *(part for p in problem.parameters for part in p.parts)]
        of_priors = {name for part in parts for name in part.hyperparameters}
        of_priors |= {p.name for p in problem.parameters if p.site and not p.site.in_likelihood}
        needed = [p for p in problem.parameters if p.name not in of_priors and np.isnan(self._fixed[p.name]).any()]
        self.shapes = {p.name: _shape(p) for p in needed}
        self.labels = {p.name: p.labels for p in needed if p.labels and not p.site}

    def __call__(self, parameters: Mapping[str, Any]) -> jax.Array:
        if not hasattr(parameters, "keys"):
            raise ModelError(f"The likelihood takes a dict of arrays, with these shapes: {self.shapes}.")
        if absent := [name for name in self.shapes if name not in parameters]:
            unknown = [name for name in parameters if name not in self._fixed]
            guess = f" It has no {unknown[0]!r}. {suggestion(unknown[0], absent)}" if unknown else ""
            raise ModelError(f"The likelihood needs a value for {listing(absent, 25)}.{guess}")
        values, possible = {}, jnp.array(True)
        for parameter in self._parameters:
            name, fixed = parameter.name, self._fixed[parameter.name]
            given = jnp.asarray(parameters[name], float) if name in self.shapes else jnp.full(_shape(parameter), 0.5)
            if given.shape != _shape(parameter):
                raise ModelError(
                    f"{name!r} has shape {given.shape}, but the likelihood needs {self.shapes[name]}. For many draws "
                    "at once, use jax.vmap."
                )
            vector = jnp.where(np.isnan(fixed), given.ravel(), np.nan_to_num(fixed))
            values[name] = vector[0] if parameter.labels is None else vector
            if name in self.shapes and not parameter.site:
                lower, upper = natural_range(parameter)
                possible &= ((vector >= lower) & (vector <= upper)).all()
        return jnp.where(possible, _pointwise(self._likelihood, values)[: self._count] * self._weights, jnp.nan)

    def __repr__(self) -> str:
        return f"The log-likelihood of each of {self._count:,} subjects, from parameters of the shapes {self.shapes}"
