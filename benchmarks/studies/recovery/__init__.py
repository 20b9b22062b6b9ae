"""Bias and coverage, in designs of our own."""
