"""One reader for each layout of table."""
