"""The posterior of a PEtab problem. These modules need the `petab` extra."""
