"""Measurements and events drawn from a linked model."""
