"""Other libraries' objects: ArviZ, pyPESTO and PEtab."""
