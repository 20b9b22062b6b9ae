"""Simulation-based calibration of the sampler."""
