"""What is done with draws: predictions, checks, sensitivity, comparison, and replicated studies."""
