"""Matplotlib plots. Each takes optional axes as `ax`, and returns the axes that it drew on."""

from jfbayes.output.plots.fit_checks import kaplan_meier, residuals
from jfbayes.output.plots.forecasts import forecast
from jfbayes.output.plots.heterogeneity import shape
from jfbayes.output.plots.imputations import imputed
from jfbayes.output.plots.parameters import centres, forest, prior_posterior
from jfbayes.output.plots.predictions import baselines, curves, effect, incidence
from jfbayes.output.plots.records import at_risk, histories
from jfbayes.output.plots.states import occupancy, transitions

__all__ = [
    "at_risk",
    "baselines",
    "centres",
    "curves",
    "effect",
    "forecast",
    "forest",
    "histories",
    "imputed",
    "incidence",
    "kaplan_meier",
    "occupancy",
    "prior_posterior",
    "residuals",
    "shape",
    "transitions",
]
