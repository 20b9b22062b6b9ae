"""Optimising and sampling a target. Nothing here knows which model it is."""
