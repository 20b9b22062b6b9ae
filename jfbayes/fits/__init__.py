"""The fits that users hold."""

from jfbayes.fits.estimate import Estimate
from jfbayes.fits.posterior import Posterior
from jfbayes.fits.ranking import compare

__all__ = ["Estimate", "Posterior", "compare"]
