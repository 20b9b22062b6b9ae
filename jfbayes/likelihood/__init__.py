"""Likelihoods as pure functions of arrays."""

import warnings

import jax

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "IProgress not found")  # About a progress bar that we do not use.
    import numpyro  # noqa: F401

# A sum of a million log-likelihoods, or a difference of two, needs more than float32's seven digits.
jax.config.update("jax_enable_x64", True)
