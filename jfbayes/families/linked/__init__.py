"""Markers whose trajectories drive the hazards. docs/models/linked-markers.md has the methods."""
