"""Benchmarks of tmmcm. `python -m benchmarks` makes every table; see docs/benchmark-method.md."""
