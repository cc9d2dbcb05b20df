"""The built-in problems' references that come from samplers, none of them ours."""

import json
from pathlib import Path

from benchmarks.references import darcy, maple

MAKERS = {"darcy": darcy.make, "maple": maple.make}


def write(name: str, folder: Path) -> Path:
    """Make a reference, in the form that tmmcm/problems/data/ holds it."""
    reference = MAKERS[name]()
    figures = {"mean": reference.mean, "sd": reference.sd} | {
        f"q{round(100 * level):02d}": row
        for level, row in zip(reference.levels, reference.quantiles, strict=True)
    }
    stored = {key: value.round(5).tolist() for key, value in figures.items()}
    stored |= {"ess": round(reference.ess), "method": reference.method}
    path = folder / f"{name}_reference.json"
    path.write_text(json.dumps(stored, indent=1) + "\n")
    return path
