"""The stored types of maps, proposals and models. The driver adds those of results and runs.

These names, and the fields of these types, are the stored format. To change one takes a new
format version, and a reader for the old one.
"""

from tmmcm.fitting.weights import Evidence
from tmmcm.kernels.metropolis import State
from tmmcm.maps.affine import Affine
from tmmcm.maps.base import Composition
from tmmcm.maps.bounds import Box, Unbounding, Walls
from tmmcm.maps.layers import Conditional, Marginal, ShiftAndScale, Stack
from tmmcm.maps.patches import Patch
from tmmcm.maps.triangular import Triangular
from tmmcm.model.embedding import Embedding
from tmmcm.model.ledger import Evaluations, StoredLedger
from tmmcm.model.model import Tally
from tmmcm.proposals.mixture import Mixture
from tmmcm.proposals.screened import Moves, Proposal, Screen
from tmmcm.proposals.surrogate import Network, Surrogate
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.testimony import Testimony, Witnesses

TYPES: dict[str, type] = {
    "affine": Affine,
    "box": Box,
    "composition": Composition,
    "conditional": Conditional,
    "embedding": Embedding,
    "evaluations": Evaluations,
    "evidence": Evidence,
    "ledger": StoredLedger,
    "marginal": Marginal,
    "mixture": Mixture,
    "moves": Moves,
    "network": Network,
    "patch": Patch,
    "plan": Plan,
    "proposal": Proposal,
    "screen": Screen,
    "shift_and_scale": ShiftAndScale,
    "stack": Stack,
    "state": State,
    "surrogate": Surrogate,
    "tally": Tally,
    "testimony": Testimony,
    "triangular": Triangular,
    "unbounding": Unbounding,
    "walls": Walls,
    "witnesses": Witnesses,
}
