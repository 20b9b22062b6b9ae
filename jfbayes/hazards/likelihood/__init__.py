"""The likelihood of event processes, up to the integral over the random effects, which each family supplies."""
