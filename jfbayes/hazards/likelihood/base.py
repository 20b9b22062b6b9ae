"""What every family's likelihood of events holds, and the ratio that ends it. `BoundHazards` fills in these fields."""

from abc import ABC, abstractmethod

from jfbayes.hazards.likelihood.mixture import RecordMixture
from jfbayes.likelihood.arrays import Array, Values, namespace, pytree, static
from jfbayes.likelihood.frailties import Frailty, Loading
from jfbayes.likelihood.population import Background
from jfbayes.likelihood.quadrature import STANDARD, Rule


@pytree
class EventLikelihood(ABC):
    """The data as arrays with an entry for each subject, padded to a standard size."""

    family: type[Frailty] = static()
    loadings: tuple[Loading, ...] = static()
    excess: str | None = static()
    real: Array  # False for padding.
    counts: dict[str, Array]  # Each process's events.
    earlier: dict[str, Array]  # Those among them that the likelihood is conditional on.
    background: Background | None
    cure: Array | None  # The design of the log odds of cure.

    @abstractmethod
    def pointwise(self, values: Values, rule: Rule = STANDARD) -> Array:
        """Each subject's log-likelihood, with the random effects integrated out."""

    @property
    @abstractmethod
    def latent_dimensions(self) -> int: ...

    @abstractmethod
    def latent(self, values: Values, noise: Array, like: Array | None = None) -> tuple[Array, Array]:
        """Each subject's log density jointly with `noise` (dimensions, subjects), and the effects that it stands for.

        The denominator stays marginal: conditioning inside the integral is the naive model. `like` says for each
        subject whose history places their frailty's noise, if not their own.
        """

    def frailty(self, values: Values) -> Frailty:
        return self.family(values, self.loadings)

    def mixture(self, values: Values) -> RecordMixture:
        return RecordMixture(
            tuple(loading.process for loading in self.loadings if loading.has_own_power),
            self.excess,
            None if self.background is None else self.background.log_rate(values),
            None if self.cure is None else self.cure @ values["cure"],
        )

    def log_ratio(self, values: Values, numerator: Array, denominator: Array) -> Array:
        """The log-likelihood, from the log probabilities of each record and of its being selected."""
        if self.background is not None:
            numerator = numerator + self.background.log_survival(values)
        return namespace(values, numerator).where(self.real, numerator - denominator, 0.0)
