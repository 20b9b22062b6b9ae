"""What a fit says of each subject through their random effects: frailties, cure, expected events and residuals."""
