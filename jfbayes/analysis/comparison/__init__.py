"""One fit against another, and against other priors."""
