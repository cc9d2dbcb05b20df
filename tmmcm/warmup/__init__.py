"""The untuned warm-up, one stage to a file. Points are columns, with the bounds taken away."""
