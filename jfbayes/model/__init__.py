"""Specifications, and what they become when they meet data: priors, targets, NumPyro models, simulations."""
