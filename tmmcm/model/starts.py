"""Make sure that a run begins where the density is finite."""

import numpy as np

from tmmcm.checks import describe
from tmmcm.model.ledger import Evaluations
from tmmcm.model.model import Model


def _best_of_prior(model: Model, most_evaluations: float, size: int) -> Evaluations:
    draws = model.description.prior_draws
    assert draws is not None
    count = int(max(min(draws.shape[1], most_evaluations), 1))
    for begin in range(0, count, size):
        batch = draws[:, begin : begin + size]
        values, aux = model.logdensities(batch)
        if np.isfinite(values).any():
            best = np.argmax(np.where(np.isfinite(values), values, -np.inf))
            return Evaluations(batch, values, aux).take([best])
    raise ValueError(
        f"The log density is finite at none of {count} draws from `prior`. Give an "
        f"`initial_position` at which it is.\n{model.tally.first_failure or ''}".strip()
    )


def evaluate_starts(model: Model, most_evaluations: float, batch_size: int) -> Evaluations:
    """The user's starts; or, if they gave none, the best of a batch from the prior, for which
    about `most_evaluations` may be spent."""
    description = model.description
    if not description.has_start:
        return _best_of_prior(model, most_evaluations, batch_size)
    values, aux = model.logdensities(description.starts)
    for chain in np.flatnonzero(~np.isfinite(values)):
        where = describe(description.starts[:, chain].tolist(), description.free_names)
        raise ValueError(
            f"The log density is {values[chain]} at the start of chain {chain}, where {where}. "
            "Give an `initial_position` at which it is finite.\n"
            f"{model.tally.first_failure or ''}".strip()
        )
    return Evaluations(description.starts, values, aux)
