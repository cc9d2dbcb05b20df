"""The user's density as a function of a batch: tracing, black boxes, workers and priors."""
