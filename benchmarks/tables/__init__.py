"""One table to a module.

Each has the `PROBLEMS` that it usually covers, `run(options)`, which makes the rows that are
missing, and `report(options)`, which returns Markdown from whatever rows exist.
"""

from benchmarks.tables import (
    calibration,
    coarse,
    cold_start,
    efficiency,
    jitted,
    kernels,
    paper,
    peers,
    petab_command,
    poor_starts,
    scaling,
    simulation_based,
    small_budgets,
    symmetries,
    verdict,
    vmapped,
    wide_box,
    workers,
)

TABLES = {
    "scaling": scaling,  # First: its runs need processes of their own, and the others reuse them.
    "efficiency": efficiency,
    "calibration": calibration,
    "petab-command": petab_command,
    "poor-starts": poor_starts,
    "symmetries": symmetries,
    "small-budgets": small_budgets,
    "verdict": verdict,
    "coarse": coarse,
    "jitted": jitted,
    "vmapped": vmapped,
    "simulation-based": simulation_based,
    "wide-box": wide_box,
    "cold-start": cold_start,
    "kernels": kernels,
    "workers": workers,
    "peers": peers,
    "paper": paper,
}
