"""Matplotlib plots. Each takes optional axes as `ax`, and returns the axes that it drew on."""

from jfbayes.output.plots.fit_checks import kaplan_meier, residuals
from jfbayes.output.plots.parameters import forest, prior_posterior
from jfbayes.output.plots.predictions import baselines, curves
from jfbayes.output.plots.records import at_risk, histories

__all__ = ["at_risk", "baselines", "curves", "forest", "histories", "kaplan_meier", "prior_posterior", "residuals"]
