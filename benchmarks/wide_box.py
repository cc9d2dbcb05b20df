"""Predator-prey in the paper's own box, where fast cycles alias onto the data in many modes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.markdown import Row
from tmmcm import problems
from tmmcm.problems import predator_prey

LOWER, UPPER = 0.001, 50.0
BUDGET = 200_000
_LABELLED_DRAWS = 256


@jax.jit
@jax.vmap
def _cycles_and_logdensity(position: Array) -> tuple[Array, Array]:
    prey = predator_prey.predict(position, np.linspace(0.0, 50.0, 2001))[:, 0]
    cycles = jnp.sum((prey[:-1] < prey.mean()) & (prey[1:] >= prey.mean()))
    return cycles, problems.load("predator-prey").logdensity_fn(position)


def describe(draws: np.ndarray, weights: np.ndarray | None) -> Row:
    """A mode is told by how often the prey cycles during the observations."""
    shares = None if weights is None else weights.ravel() / weights.sum()
    chosen = np.random.default_rng(0).choice(draws.reshape(-1, 8), _LABELLED_DRAWS, p=shares)
    labels, logdensities = _cycles_and_logdensity(chosen)
    cycles, counts = np.unique(labels, return_counts=True)
    return {
        "cycles": cycles.tolist(),
        "shares": (counts / _LABELLED_DRAWS).tolist(),
        "median_logdensity": float(np.median(logdensities)),
    }
