"""The parts of `python -m tmmcm`."""
