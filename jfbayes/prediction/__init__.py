"""The compiled engine: rates on a grid and nodes of the random effects in, curves out."""
