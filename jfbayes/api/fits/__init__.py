"""The fits that users hold."""
