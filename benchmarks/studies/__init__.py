"""Validation studies. README.md lists them, and says how to run them."""
