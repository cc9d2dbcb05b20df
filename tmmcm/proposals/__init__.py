"""Distributions with `sample` and `log_prob`, over points that are held one to a column."""
