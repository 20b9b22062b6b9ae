"""Deaths and onsets that are known only to lie in an interval.

A record with such a time is a weighted sum of completions: copies of it in which the time is exact. So each family's
likelihood, residuals and forecasts for exact times serve, with everything that they combine with.
"""
