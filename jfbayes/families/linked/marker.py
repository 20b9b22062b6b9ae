"""One marker as the user writes it."""

from dataclasses import dataclass

from jfbayes.errors import ModelError, require_choice
from jfbayes.families.linked.likelihood.responses import RESPONSES
from jfbayes.formulas.design import check_formula, refuse_hazard_terms, split_response
from jfbayes.formulas.expressions import Apply, Learned, Node
from jfbayes.formulas.terms import parse_terms
from jfbayes.likelihood.defaults import DEFAULTS

DF_PRIOR = (2.0, 0.1)  # A gamma distribution's shape and rate.
# Options that leave a transform nothing to learn.
_SETTLED = ({"raw"}, {"knots", "boundary_knots"})


@dataclass(frozen=True)
class Marker:
    """A mixed model for one repeated measurement. Its linear predictor is the trajectory that hazards link to.

    Args:
        formula: The response and its fixed effects, such as "log(bili) ~ ns(year, 3) + sex".
        random: The random effects, such as "1 + year". They are correlated with those of every other marker.
        family: "normal", "student" (Student's t), "binary" (0 or 1, on the log odds) or "count" (Poisson, on the log
            mean).

    Example:
        >>> jf.Marker("ascites ~ year", family="binary")
    """

    formula: str
    random: str = "1"
    family: str = "normal"

    def __post_init__(self) -> None:
        require_choice("family", self.family, RESPONSES)
        for role, formula in self._formulas.items():
            check_formula(formula, role)
            refuse_hazard_terms(formula, role)
        refuse_hazard_terms(response := f"I({self._response})", "marker")
        if any(map(_learns, parse_terms(response, "marker").factors.values())):
            raise ModelError(
                f"The response {self._response} would be scaled anew for each new patient. Write the numbers out, as "
                "in I((y - 50) / 10)."
            )

    @property
    def _response(self) -> str:
        return split_response(self.formula)[0]

    @property
    def _formulas(self) -> dict[str, str]:
        return {"marker": split_response(self.formula)[1], "random": self.random}

    @property
    def _learned(self) -> list[str]:
        """The factors whose columns depend on the data that they first meet."""
        factors = (parse_terms(formula, role).factors.items() for role, formula in self._formulas.items())
        return list(dict.fromkeys(text for own in factors for text, node in own if _learns(node)))

    def _prior_rules(self, name: str) -> dict[str, str]:
        width, noisy = DEFAULTS.marker_sd, RESPONSES[self.family].noisy
        level, unit = ("mean y", " sd y") if noisy else ("the pooled level", "")
        rules = {
            name: f"Normal({level}, {2 * width:g}{unit}) at the mean covariates; Normal(0, {width:g}{unit} / sd) for "
            "each column",
            f"{name}_sd": f"HalfNormal({width:g} times the effect that alone would move the marker by{unit or ' 1'})",
        }
        rules |= {f"{name}_sigma": f"HalfNormal({width:g} sd y)"} if noisy else {}
        return rules | ({f"{name}_df": "Gamma({:g}, {:g})".format(*DF_PRIOR)} if self.family == "student" else {})

    def _outline(self) -> str:
        return f"{self.formula}; random {self.random or '1'}; {self.family}"


def _learns(node: Node) -> bool:
    if isinstance(node, Learned):
        given = {key for key, value in node.options if value is not False}
        return _learns(node.argument) or not any(own <= given for own in _SETTLED)
    return isinstance(node, Apply) and any(map(_learns, node.arguments))
