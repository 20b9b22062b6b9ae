"""Likelihoods as pure functions of arrays."""

import jax

# A sum of a million log-likelihoods, or a difference of two, needs more than float32's seven digits.
jax.config.update("jax_enable_x64", True)
