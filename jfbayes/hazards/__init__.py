"""Hazards as every family of them has them: their terms, their records at risk, binding and screening."""
