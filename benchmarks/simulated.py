"""Simulation-based calibration (Talts et al., 2018).

Draw parameters from the prior and data from the model, then sample the posterior. If the sampler
is right, the rank of the true parameters among the draws is uniform.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from scipy import stats

from benchmarks import ours, scoring
from benchmarks.markdown import Row, median
from benchmarks.options import Options
from tmmcm.problems import bod

KIND = "simulated"
# Draws to rank against, spread over the run so that they are nearly independent.
RANKED_DRAWS = 99
FALSE_ALARM_RATE = 0.01
TIMES = np.linspace(1.0, 5.0, 20)
SCHOOL_NOISE = np.array([0.5, 1.0, 1.0, 2.0])


class Model(NamedTuple):
    simulate: Callable[[np.random.Generator], tuple[np.ndarray, np.ndarray]]  # Truth and data.
    logdensity_fn: Callable[[Array, Array], Array]
    start: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]
    budget: int


_BOD_BOX = (np.array([0.3, 0.02]), np.array([3.0, 0.6]))


def _simulate_bod(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    truth = rng.uniform(*_BOD_BOX)
    return truth, rng.normal(bod.predict(jnp.asarray(truth), TIMES), np.sqrt(bod.NOISE_VARIANCE))


def _bod_logdensity(position: Array, data: Array) -> Array:
    return -jnp.sum((bod.predict(position, TIMES) - data) ** 2) / (2 * bod.NOISE_VARIANCE)


def _simulate_schools(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    mean, spread = rng.normal(0.0, 2.0), rng.lognormal(0.0, 0.7)
    effects = rng.normal(mean, spread, len(SCHOOL_NOISE))
    return np.array([mean, spread, *effects]), rng.normal(effects, SCHOOL_NOISE)


def _schools_logdensity(position: Array, data: Array) -> Array:
    """A centred hierarchical model, so the posterior is a funnel."""
    mean, spread, effects = position[0], position[1], position[2:]
    prior = norm.logpdf(mean, 0.0, 2.0) + norm.logpdf(jnp.log(spread), 0.0, 0.7) - jnp.log(spread)
    groups = norm.logpdf(effects, mean, spread) + norm.logpdf(data, effects, SCHOOL_NOISE)
    return prior + jnp.sum(groups)


MODELS = {
    "bod": Model(_simulate_bod, _bod_logdensity, np.array([1.0, 0.1]), _BOD_BOX, 5_000),
    "hierarchical": Model(
        _simulate_schools,
        _schools_logdensity,
        np.array([0.0, 1.0, 0.0, 0.0, 0.0, 0.0]),
        (np.array([-np.inf, 0.0, *[-np.inf] * 4]), np.full(6, np.inf)),
        20_000,
    ),
}


def rank(model: Model, truth: np.ndarray, data: np.ndarray, draws: np.ndarray) -> Row:
    """The ranks of the truth among (chain, draw, dimension) draws, in each parameter and, last, in
    the log density."""
    flat = draws.reshape(-1, len(truth))
    points = np.vstack([truth, flat[np.linspace(0, len(flat) - 1, RANKED_DRAWS).astype(int)]])
    # Parameter ranks alone would pass a sampler that ignored the data and drew from the prior.
    logdensities = jax.vmap(model.logdensity_fn, (0, None))(jnp.asarray(points), jnp.asarray(data))
    quantities = np.column_stack([points, logdensities])
    ranks = np.sum(quantities[1:] < quantities[0], axis=0)
    return {"ranks": ranks.tolist(), "ess": float(scoring.effective_sizes(draws).min())}


def replicate(options: Options, name: str, seed: int, variant: str = "default") -> None:
    """Run `sample` on one data set. The data go through `args`, so nothing is compiled twice."""
    model = MODELS[name]
    budget = options.evaluations or model.budget

    def measure() -> Row:
        truth, data = model.simulate(np.random.default_rng(seed))
        result, times = ours.timed_sample(
            seed,
            model.logdensity_fn,
            model.start,
            bounds=model.bounds,
            args=(data,),
            max_evaluations=budget,
            **ours.VARIANTS[variant](model),
        )
        row = {"converged": bool(result.converged), "evaluations": int(result.num_evaluations)}
        return row | times | rank(model, truth, data, np.asarray(result.samples))

    options.store.fill(KIND, ours.key(name, budget, seed, variant), measure)


def uniformity(ranks: np.ndarray) -> float:
    """The p-value that (replicate, quantity) ranks are uniform, corrected for the quantities."""
    bins = ranks * 10 // (RANKED_DRAWS + 1)
    p_values = [stats.chisquare(np.bincount(column, minlength=10)).pvalue for column in bins.T]
    return float(min(1.0, len(p_values) * min(p_values)))


def summary(fits: Sequence[Row]) -> Row:
    ranks = np.array([fit["ranks"] for fit in fits])
    p_value = uniformity(ranks)
    return {
        "data sets": len(fits),
        "converged": sum(fit["converged"] for fit in fits),
        "median ESS": median(fits, "ess"),
        "truth in the central 90%": f"{np.mean((ranks >= 5) & (ranks < 95)):.1%}",
        "p-value of uniform ranks": p_value,
        "calibrated": "yes" if p_value > FALSE_ALARM_RATE else "**no**",
    }
