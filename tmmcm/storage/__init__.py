"""The file format, checkpoints, and readers of older versions."""
