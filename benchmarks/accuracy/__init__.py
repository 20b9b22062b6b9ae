"""Fits and curves set against peers, long runs and known answers."""
