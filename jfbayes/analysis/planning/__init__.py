"""Studies that are simulated and fitted many times."""
