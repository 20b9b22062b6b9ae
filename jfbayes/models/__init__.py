"""The models that users write."""

from jfbayes.models.frailty import FrailtyModel
from jfbayes.models.marker import MarkerModel

__all__ = ["FrailtyModel", "MarkerModel"]
