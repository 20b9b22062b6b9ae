"""Optimising and sampling a target. Nothing here knows which model it is."""

import jfbayes.likelihood  # noqa: F401  # It imports NumPyro without a warning in notebooks, so it must come first.
