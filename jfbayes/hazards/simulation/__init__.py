"""The simulator of event processes, for `simulate`, `power` and predictive checks in every family."""
