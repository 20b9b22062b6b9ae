"""Whether a model reproduces its data."""
