"""Published calibration problems, read in place from the PEtab benchmark collection.

The models and data are those of github.com/Benchmarking-Initiative/Benchmark-Models-PEtab at commit
4d20850 (Hass et al., 2019). Only the reference answers are ours. The prior is uniform on the box,
on each parameter's own scale, and the start is the published parameter values.
"""

import json
from pathlib import Path

from tmmcm.problems import Reference
from tmmcm.problems.problem import parse_reference

FOLDERS = {
    "perelson": "Perelson_Science1996",
    "boehm": "Boehm_JProteomeRes2014",
    "rahman": "Rahman_MBS2016",
    "crauste": "Crauste_CellSystems2017",
    "bruno": "Bruno_JExpBot2016",
    "elowitz": "Elowitz_Nature2000",
    "fiedler": "Fiedler_BMCSystBiol2016",
}


def find(name: str, checkout: str | Path) -> Path:
    """The problem's folder, in a checkout or in any folder that holds a copy of it."""
    for parent in ("Benchmark-Models", "problems", ""):
        if (folder := Path(checkout) / parent / FOLDERS[name]).is_dir():
            return folder
    raise ValueError(f"{checkout} has no Benchmark-Models/{FOLDERS[name]}.")


def reference(name: str) -> Reference | None:
    path = Path(__file__).parent / "references" / f"{FOLDERS[name]}.json"
    return parse_reference(json.loads(path.read_text())) if path.exists() else None
