"""Simulators that share no code with the package."""
