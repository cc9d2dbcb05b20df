"""Read the runs of format 1, whose proposal was a list of maps, each with a Gaussian."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from tmmcm.arrays import namespace
from tmmcm.driver.chains import Heaviest, Sampler
from tmmcm.driver.run import Run
from tmmcm.fitting.adaptive import linear_stack
from tmmcm.fitting.moments import Gaussian
from tmmcm.fitting.patches import straight_patch
from tmmcm.maps.bounds import Box
from tmmcm.maps.layers import Stack
from tmmcm.model.embedding import Embedding
from tmmcm.proposals.mixture import Mixture
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.testimony import no_testimony
from tmmcm.warmup.warm_up import first_proposal

_NARROW_BATCH = 32
_GAUSSIAN_SHARE = 0.05  # Of a component whose map is kept.


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _sampler(
    plan: Plan, box: Box, mixture: list[dict[str, Any]], transport: Any, **fields: Any
) -> Sampler:
    """The heaviest mode keeps its maps, and the others their Gaussians. The chains stay valid
    under any proposal, and so does the evidence."""
    shares = np.array([component["shares"].sum() for component in mixture])
    main = int(np.argmax(shares))
    if not isinstance(transport, Stack):
        transport = linear_stack(mixture[main]["gaussian"].as_map())
    has_tail = mixture[main]["transport"] is not None and main + 1 < len(mixture)
    tail = (mixture[main + 1]["transport"] if has_tail else None) or transport
    of_maps = shares[main] * np.array([0.7, 0.3])
    shares[main : main + 1 + has_tail] *= _GAUSSIAN_SHARE
    patches = _stacked([straight_patch(part["gaussian"].as_map()) for part in mixture])
    new = Mixture(_stacked([transport, tail]), patches, np.concatenate([of_maps, shares]))
    proposal = first_proposal(plan._replace(surrogate=False), box, new, mixture[main]["gaussian"])
    if fields["kernel"] == "local":
        moves = proposal.moves._replace(
            shares=np.array([1.0, 0, 0]), step_sizes=np.full(2, fields["step_size"])
        )
        proposal = replace(proposal, moves=moves)
    testimony = no_testimony(namespace(shares), plan.dimension)
    heaviest = Heaviest.none(plan.dimension)
    return Sampler(
        proposal=proposal, efficiency=0.5, heaviest=heaviest, testimony=testimony, **fields
    )


def _run(
    journal: None,
    identity: dict[str, Any],
    budget: dict[str, Any],
    sampler: dict[str, Any] | None,
    **fields: Any,
) -> Run:
    """Its journal held checksums in place of points, so it cannot become a ledger."""
    lower, upper = np.asarray(identity["bounds"], float)
    every, width, box = np.ones(len(lower), bool), fields["batch_size"], fields["box"]
    narrow = min(width, -(-_NARROW_BATCH // identity["num_chains"]) * identity["num_chains"])
    plan = Plan(len(lower), narrow, budget["total"], budget["most"], budget["is_fixed"])
    afresh = "The checkpoint has format 1, which kept no points, so warm-up began afresh."
    return Run(
        identity={**identity, "prior": False, "has_aux": False, "periodic": ~every},
        embedding=Embedding(every, ~every, lower, upper, lower),
        plan=plan,
        starts=identity["initial_position"],
        sampler=_sampler(plan, box, **sampler) if sampler else None,
        notes=() if sampler else (afresh,),
        **fields,
    )


READERS: dict[str, Any] = {
    "answers": lambda **_: None,
    "budget": dict,
    "component": dict,
    "gaussian": Gaussian,
    "run": _run,
    "sampler": dict,
}
