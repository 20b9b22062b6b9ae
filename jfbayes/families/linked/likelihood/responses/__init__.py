"""How a measurement depends on its marker's trajectory m(t): one class a distribution."""

from jfbayes.families.linked.likelihood.responses.base import NonConjugate, Response
from jfbayes.families.linked.likelihood.responses.continuous import Beta, Normal, Student, Undetected
from jfbayes.families.linked.likelihood.responses.counts import Count, NegativeBinomial
from jfbayes.families.linked.likelihood.responses.grades import Binary, Ordinal

RESPONSES: dict[str, type[Response]] = {
    "normal": Normal,
    "student": Student,
    "binary": Binary,
    "count": Count,
    "negative_binomial": NegativeBinomial,
    "ordinal": Ordinal,
    "beta": Beta,
}

__all__ = ["RESPONSES", "NonConjugate", "Normal", "Response", "Undetected"]
