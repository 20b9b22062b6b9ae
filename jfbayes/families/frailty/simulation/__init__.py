"""Recurrences and deaths drawn from a frailty model."""
