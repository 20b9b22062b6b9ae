"""The population's mortality in an excess hazard's likelihood, and the factor by which the patients' differs."""

from typing import NamedTuple

from jfbayes.likelihood.arrays import Array, Values, namespace

POPULATION = "population"  # The coefficients of the log of that factor.


class Background(NamedTuple):
    """Each subject's population rates. Without a factor the cumulative rate has no parameters, and is left out."""

    log_table_rate: Array  # At exit.
    design: Array | None = None
    cumulative: Array | None = None  # The table's, from entry to exit.

    def log_rate(self, values: Values) -> Array:
        return self.log_table_rate if self.design is None else self.log_table_rate + self.design @ values[POPULATION]

    def log_survival(self, values: Values) -> Array | float:
        """What the factor adds to the log chance of surviving the population's mortality."""
        if self.design is None:
            return 0.0
        return -namespace(values).expm1(self.design @ values[POPULATION]) * self.cumulative
