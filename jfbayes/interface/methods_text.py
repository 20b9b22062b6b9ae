"""A fit's methods in words, as its parts write them, with the works that they cite."""

import dataclasses
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from jfbayes.data.labels import Labels
from jfbayes.formulas import reading
from jfbayes.formulas.design import FormulaDesign
from jfbayes.formulas.expressions import Learned, Node
from jfbayes.formulas.terms import parse_terms

WORKS = {
    "Balan et al., 2016": "Balan TA, Jonker MA, Johannesma PC, Putter H (2016). Ascertainment correction in frailty "
    "models for recurrent events data. Statistics in Medicine 35, 4183-4201.",
    "Belot et al., 2014": "Belot A, Rondeau V, Remontet L, Giorgi R (2014). A joint frailty model to estimate the "
    "recurrence process and the disease-specific mortality process without needing the cause of death. Statistics in "
    "Medicine. doi:10.1002/sim.6140.",
    "Böhnstedt et al.": "Böhnstedt M, Gampe J, Caljouw MAA, Putter H. Incorporating delayed entry into the joint "
    "frailty model for recurrent events and a terminal event.",
    "Hoffman and Gelman, 2014": "Hoffman MD, Gelman A (2014). The No-U-Turn sampler: adaptively setting path lengths "
    "in Hamiltonian Monte Carlo. Journal of Machine Learning Research 15, 1593-1623.",
    "Liu et al., 2004": "Liu L, Wolfe RA, Huang X (2004). Shared frailty models for recurrent events and a terminal "
    "event. Biometrics 60, 747-756.",
    "Phan et al., 2019": "Phan D, Pradhan N, Jankowiak M (2019). Composable effects for flexible and accelerated "
    "probabilistic programming in NumPyro. arXiv:1912.11554.",
    "Piccorelli and Schluchter, 2012": "Piccorelli AV, Schluchter MD (2012). Jointly modeling the relationship between "
    "longitudinal and survival data subject to left truncation with applications to cystic fibrosis. Statistics in "
    "Medicine 31, 3931-3945. doi:10.1002/sim.5469.",
    "Schmidli et al., 2014": "Schmidli H, Gsteiger S, Roychoudhury S, O'Hagan A, Spiegelhalter D, Neuenschwander B "
    "(2014). Robust meta-analytic-predictive priors in clinical trials with historical control information. "
    "Biometrics 70, 1023-1032.",
    "Shahbaba et al., 2014": "Shahbaba B, Lan S, Johnson WO, Neal RM (2014). Split Hamiltonian Monte Carlo. Statistics "
    "and Computing 24, 339-349.",
    "Vehtari et al., 2024": "Vehtari A, Simpson D, Gelman A, Yao Y, Gabry J (2024). Pareto smoothed importance "
    "sampling. Journal of Machine Learning Research 25(72), 1-58.",
    "Wulfsohn and Tsiatis, 1997": "Wulfsohn MS, Tsiatis AA (1997). A joint model for survival and longitudinal data "
    "measured with error. Biometrics 53, 330-339.",
    "Zhang et al., 2017": "Zhang C, Shahbaba B, Zhao H (2017). Hamiltonian Monte Carlo acceleration using surrogate "
    "functions with random bases. Statistics and Computing 27, 1473-1490.",
}
# The arguments of every model, which are described once for all families.
SHARED = ("fixed", "priors", "missing", "default_priors")
_SHAPES = {"ns": "a natural spline", "cr": "a natural spline", "bs": "a B-spline", "poly": "a polynomial"}


def series(items: Iterable[str]) -> str:
    *first, last = list(items) or [""]
    return f"{', '.join(first)} and {last}" if first else last


def other_options(item: Any, described: Collection[str]) -> str:
    """A dataclass's other arguments as they were given, so that one with no words of its own is never passed over."""
    rest = (f for f in dataclasses.fields(item) if f.name not in described and not f.name.startswith("_"))
    given = [f"{f.name}={getattr(item, f.name)!r}" for f in rest if getattr(item, f.name) != f.default]
    return f" (with the option{'s' if len(given) > 1 else ''} {series(given)})" if given else ""


class Regression(NamedTuple):
    """Some coefficients, with the design that names them and how they are to be read."""

    parameter: str
    design: FormulaDesign
    title: str  # What they explain, such as "hazard of death".
    measure: str
    ratio: bool = False  # Whether they are reported as their exponentials.
    intercept: str = "Intercept"
    note: str = ""
    leads: bool = True  # Whether they are among the main findings.


class MethodsText:
    def __init__(self, labels: Labels) -> None:
        self.labels, self._sentences, self._cited = labels, list[str](), set[str]()
        self.trajectories: dict[str, str] = {}  # What each marker's linear predictor is, for the hazards' links.
        self.regressions: list[Regression] = []

    def say(self, sentence: str) -> None:
        self._sentences.append(f"{sentence[:1].upper()}{sentence[1:]}.")

    def cite(self, *works: str) -> str:
        self._cited.update(works)
        return f" ({'; '.join(works)})" if works else ""

    def variable(self, text: str, node: Node) -> str:
        labels = self.labels
        return reading.in_words(text, node, labels.expression, lambda n: self.trajectories.get(n, labels.process(n)))

    def _factor(self, text: str, node: Node) -> str:
        name = self.variable(text, node)
        shape = _SHAPES.get(node.transform) if isinstance(node, Learned) else None
        return f"{shape} of {name}" if shape and "(" not in name else name

    def terms(self, formula: str) -> list[str]:
        """Those of a plain formula, in words."""
        terms = parse_terms(formula, "model's")
        names = {text: self._factor(text, node) for text, node in terms.factors.items()}
        return [
            names[factors[0]]
            if len(factors) == 1
            else f"the interaction of {' with '.join(names[text] for text in factors)}"
            for factors in terms.products
            if not set(terms.strata).issuperset(factors)
        ]

    def depends(self, formula: str) -> str:
        return f"depended on {series(terms)}" if (terms := self.terms(formula)) else "had no covariates"

    def effects(self, formula: str) -> str:
        """The terms of a formula of random effects."""
        intercept = ["the intercept"] if parse_terms(formula, "random").intercept else []
        return series(intercept + self.terms(formula))

    @property
    def paragraph(self) -> str:
        return " ".join(self._sentences)

    @property
    def references(self) -> list[str]:
        return [WORKS[work] for work in sorted(self._cited)]
