"""Printing, plots, the report, and saved fits."""
