"""A fit's curves, contrasts and forecasts: from a user's request to a table with intervals."""
