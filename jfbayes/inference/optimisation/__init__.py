"""A target's mode, and the spread around it."""
