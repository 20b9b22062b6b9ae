"""Markers bound to data: the table of visits, each marker as it is read from it, and as a function of time."""
