"""What a model family offers to analysis, output and storage, and what every family does to offer it."""
