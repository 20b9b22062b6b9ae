"""Users' NumPyro functions, for `priors=` and `Hazard(terms=)`. See docs/numpyro.md."""
