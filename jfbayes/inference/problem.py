"""A likelihood with its parameters: all that inference knows of a model. Each family's study is one."""

import copy
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Self

import numpy as np

from jfbayes import limits
from jfbayes.errors import ModelError, listing
from jfbayes.inference import arrangement
from jfbayes.inference.horseshoe import scale_names
from jfbayes.inference.layout import Layout
from jfbayes.inference.programs.program import Program
from jfbayes.inference.target import Likelihood, Purpose, Target
from jfbayes.likelihood.arrays import Quantity, Values
from jfbayes.likelihood.parameters import Parameter
from jfbayes.likelihood.quadrature import STANDARD

SOURCE = "[imputation]"  # Beside the parameters in a draw: an indicator of the completed data set that it came from.


class Parametrised:
    spec: Any
    parameters: list[Parameter]  # In the order in which their priors lean on each other.
    leading: tuple[str, ...] = ()  # The parameters that a summary starts with, in order.
    program: Program | None = None  # The user's NumPyro functions, whose sites are among the parameters.

    @cached_property
    def layout(self) -> Layout:
        return arrangement.arrange(self.parameters, self.spec.fixed, self.spec.prior_table, self.program)

    def _replaced(self, **attributes: Any) -> Self:
        """A copy with other attributes, and with nothing cached from these."""
        other, kind = copy.copy(self), type(self)
        kept = {name: v for name, v in vars(self).items() if not isinstance(getattr(kind, name, None), cached_property)}
        other.__dict__ = kept | attributes
        return other

    @cached_property
    def free(self) -> list[Parameter]:
        """The parameters that are not wholly fixed, in a summary's order."""
        layout = self.layout
        names = {*layout.names, *(site.name for site in layout.sites)}
        order = {name: i for i, name in enumerate([*self.leading, *(site.name for site in layout.sites)])}
        return sorted((p for p in self.parameters if p.name in names), key=lambda p: order.get(p.name, len(order)))

    @cached_property
    def rows(self) -> dict[str, tuple[Parameter, int]]:
        """The summary's labels in order, each with its parameter and element. Fixed values have no row."""
        free, ordered = self.layout.varying(), [p for p in self.free if p.listed and not p.random]
        return {label: (p, i) for p in ordered for i, label in enumerate(p.row_labels) if (p.name, i) in free}


class Problem(Parametrised, ABC):
    data: Any
    likelihood: Any
    completed: tuple[Any, ...] = ()  # The data sets that the user imputed, if they gave a list of them.
    latent_name: str
    scalar_latent: bool = False  # Whether one latent effect a subject goes without an axis of its own.

    @abstractmethod
    def likelihood_for(self, data: Any) -> Likelihood:
        """The likelihood of other subjects, under this problem's knots, levels and origin."""

    @abstractmethod
    def latent_labels(self) -> tuple[str, ...]: ...

    @property
    def form(self) -> Purpose:
        """What NUTS samples if the user leaves that open."""
        return "marginal"

    def memberships(self, data: Any) -> dict[str, np.ndarray]:
        """For each parameter that has an effect for every group, each subject's group."""
        return {}

    def anchored(self, values: Values) -> Likelihood | None:
        """The likelihood with its latent noise placed to suit a posterior near these values, if it can be."""
        return None

    def coarse_and_fine(self, data: Any, latent: bool) -> tuple[Quantity, Quantity]:
        """Some subjects' terms as a fit, marginal or `latent`, integrates them; and by a finer rule."""
        likelihood = self.likelihood if data is self.data else self.likelihood_for(data)
        return likelihood.pointwise, lambda values: likelihood.pointwise(values, STANDARD.finer())

    def target(self, purpose: Purpose) -> Target:
        chosen = (
            arrangement.arrange(self.parameters, self.spec.fixed, {}, self.program)
            if purpose == "mle" and self.spec.prior_table
            else self.layout
        )
        if not chosen.size:
            raise ModelError("Every parameter is fixed, so there is nothing to fit. Use model.log_likelihood.")
        if purpose == "latent" and not self.likelihood.latent_dimensions:
            raise ModelError('This model has no frailty to sample. Leave out frailties="latent".')
        if self.weights is None:
            return Target(chosen, self.likelihood, purpose)
        if purpose == "latent":
            raise ModelError(
                'frailties="latent" is not supported with weights: a weight is a power of the marginal likelihood, '
                "and a power of the joint density is another model. Leave it out."
            )
        if chosen.size * len(self.likelihood.real) > limits.CELLS_ON_REQUEST:  # The sandwich holds every score.
            raise ModelError(
                "The weighted fit has too many parameters and subjects for its scores. Use a Spline() baseline."
            )
        padded = np.pad(self.weights, (0, len(self.likelihood.real) - len(self.weights)))
        return Target(chosen, self.likelihood, purpose, padded)

    @cached_property
    def weights(self) -> np.ndarray | None:
        """The data's weights, scaled to add up to Kish's effective sample size, so that their scale does not matter."""
        if (given := self.data.weights) is None:
            return None
        given = given / given.max()
        return given * given.sum() / (given**2).sum()

    def table(self, values: Values) -> np.ndarray:
        """Values, or a stack of them, as an array whose last axis is the summary's rows."""
        wanted: dict[str, list[int]] = {}
        for parameter, element in self.rows.values():
            wanted.setdefault(parameter.name, []).append(element)
        vectors = {name: np.asarray(v)[..., None] if name in self.layout.scalars else v for name, v in values.items()}
        return np.concatenate([vectors[name][..., elements] for name, elements in wanted.items()], axis=-1)

    def values(self, given: Any, rng: np.random.Generator | None = None) -> dict[str, Any]:
        """A full set of values from the user's, keyed by name or by label, and the model's fixed ones.

        With a generator, the effects of groups are drawn if they are not given.
        """
        if not hasattr(given, "keys"):
            raise ModelError(f"parameters must be a dict or Series of values for: {listing(self.rows, 25)}.")
        given = self._with_returned(dict(given))
        keys = arrangement.resolve(self.parameters, list(given), "parameters")
        values: dict[str, Any] = {}
        absent: list[str] = []
        of_horseshoes = {name for p in self.parameters if p.standard_error for name in scale_names(p.name)}
        held = arrangement.resolve(self.parameters, list(self.spec.fixed), "fixed")
        for p in self.parameters:
            vector = arrangement.numbers(p, keys[p.name], given, "parameters")
            fixed = arrangement.numbers(p, held[p.name], self.spec.fixed, "fixed")
            if (np.abs(vector - fixed) > 0).any():
                raise ModelError(f"parameters gives {p.name!r} another value than the model's fixed=. Leave it out.")
            vector = np.where(np.isnan(vector), fixed, vector)
            if (p.site and not p.site.in_likelihood) or p.name in of_horseshoes:
                vector = np.nan_to_num(vector)
            if p.random and not keys[p.name] and not absent:
                if rng is None:
                    raise ModelError(
                        f"A subject's likelihood is given their group's effect, so parameters needs {p.name!r} too: "
                        "a list with the log ratio of each group. An Estimate's log_likelihood has them integrated out."
                    )
                prior = p.parts[0].default(values)
                vector = p.parts[0].shift(values) + rng.normal(prior.loc, prior.scale, len(vector))
            absent += [label for label, value in zip(p.row_labels, vector, strict=True) if np.isnan(value)]
            values[p.name] = vector[0] if p.labels is None else vector
        if absent:
            raise ModelError(f"parameters has no value for {listing(absent, 25)}.")
        return values

    def _with_returned(self, given: dict[str, Any]) -> dict[str, Any]:
        """With what the priors' function returns for these values of its sites, wherever the user gave nothing."""
        if not (self.program and self.program.is_whole and (self.layout.ties or self.layout.sites)):
            return given
        keys, layout = arrangement.resolve(self.parameters, list(given), "parameters"), self.layout
        known = {p.name: arrangement.numbers(p, keys[p.name], given, "parameters") for p in self.parameters}
        labels, found = {p.name: p.row_labels for p in self.parameters}, self.program.at(known)
        made = [(name, tuple(range(len(known[name]))), np.ravel(value)) for name, value in found.values.items()]
        made += [(t.name, t.elements, np.ravel(found.returned[t.key])[list(t.sources)]) for t in layout.ties]
        for name, elements, numbers in made:
            wanted = ((i, x) for i, x in zip(elements, numbers, strict=True) if np.isnan(known[name][i]))
            given |= {labels[name][i]: float(x) for i, x in wanted if not np.isnan(x)}
        return given

    def pointwise(self, values: Values) -> np.ndarray:
        """Each subject's log-likelihood, times their weight as the data give it."""
        terms = np.asarray(self.likelihood.pointwise(values))[: self.data.n_subjects]
        return terms if self.data.weights is None else terms * self.data.weights

    def prior_outline(self) -> dict[str, str]:
        defaults: dict[str, str] = {}
        for p in (p for p in self.parameters if not (p.random or p.site)):
            single = len(p.default) == 1 and (p.nuisance or len(p.row_labels) > 1)
            defaults |= {p.name: p.default[0]} if single else dict(zip(p.row_labels, p.default, strict=True))
        return self.spec.prior_outline(defaults, self.program)
