"""The stored types of maps and models. The driver adds those of results and runs.

These names, and the fields of these types, are the stored format. To change one takes a new
format version, and a reader for the old one.
"""

from tmmcm.maps.affine import Affine
from tmmcm.maps.base import Composition
from tmmcm.maps.bounds import Box, Unbounding, Walls
from tmmcm.maps.layers import Conditional, Marginal, ShiftAndScale, Stack
from tmmcm.maps.triangular import Triangular
from tmmcm.model.embedding import Embedding
from tmmcm.model.ledger import Evaluations, StoredLedger
from tmmcm.model.model import Tally

TYPES: dict[str, type] = {
    "affine": Affine,
    "box": Box,
    "composition": Composition,
    "conditional": Conditional,
    "embedding": Embedding,
    "evaluations": Evaluations,
    "ledger": StoredLedger,
    "marginal": Marginal,
    "shift_and_scale": ShiftAndScale,
    "stack": Stack,
    "tally": Tally,
    "triangular": Triangular,
    "unbounding": Unbounding,
    "walls": Walls,
}
