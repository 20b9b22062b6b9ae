"""A study continued past its last rows: its events to come, and its chance of success."""
