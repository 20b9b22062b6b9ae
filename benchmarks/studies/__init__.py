"""Validation studies. Each runs as `python -m benchmarks.studies.NAME`; docs/validation.md has the results."""
