"""A table on its way to validation: the steps that every reader shares."""
