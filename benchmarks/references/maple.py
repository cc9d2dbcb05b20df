"""Make the maple problem's reference from two independent samplers, and check that they agree.

One is a large emcee ensemble from the problem's start. The other is tempered SMC from the prior,
which knows nothing of that start. Neither uses a fitted transport map; both work in
coordinates that the physics straightens, without which they do not converge in minutes. And both
sample a density that is tilted towards low theta1 and low theta2, whose tails they would miss.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import emcee
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize, special

from benchmarks import scoring
from tmmcm import problems
from tmmcm.fitting.weights import resample
from tmmcm.problems import Reference, maple

BatchedDensity = Callable[[np.ndarray], np.ndarray]
# For theta1 and theta2: where the tilt sets in, and its nats for each unit below that.
TILT_FROM, TILT = np.array([0.2, -0.4]), np.array([5.0, 4.0])
ENSEMBLE_STEPS = 15_000
PARTICLES, PARTICLE_STEPS = 1024, 900
BATCH = 256
THIN = 10


def _vessel_shift(position: Array) -> Array:
    """The first observation fixes the bubble's radius, which ties theta8 to theta2."""
    return -jnp.log(jnp.maximum((1 + position[1]) / 2, 1e-3)) / (0.2 * np.log(maple.DEFAULTS[4]))


def _sugar_shift(position: Array) -> Array:
    """The theta6 at which fibre and vessel balance at the observed peak pressure, roughly."""
    peak, henry, cell = 300.4e3, maple.HENRY_CONSTANT, maple.make_cell(position)
    air = maple.ATMOSPHERE * (cell.vessel_gas + henry * (1 - cell.vessel_gas))
    gas = cell.vessel_gas
    for _ in range(12):
        tension = maple.SURFACE_TENSION / (cell.vessel_radius * jnp.sqrt(gas))
        gas = jnp.maximum((air / (peak + tension) - henry) / (1 - henry), 1e-12)
    outflow = (cell.vessel_gas - gas) / cell.volume_ratio * maple.WATER_DENSITY / maple.ICE_DENSITY
    osmotic = peak - cell.fibre_pressure * cell.fibre_gas / (cell.fibre_gas + outflow)
    sugar = osmotic / (maple.GAS_CONSTANT * maple.MELTING_POINT)
    return jnp.nan_to_num((jnp.log(sugar) / np.log(maple.DEFAULTS[2]) - 1) / 0.2)


# Each shift ignores the coordinate that it moves, so these are shears: exact inverses of each
# other, with Jacobian 1. A poor shift would cost efficiency, never correctness.
@jax.jit
@partial(jnp.vectorize, signature="(d)->(d)")
def straighten(position: Array) -> Array:
    return position.at[5].add(-_sugar_shift(position)).at[7].add(-_vessel_shift(position))


@jax.jit
@partial(jnp.vectorize, signature="(d)->(d)")
def bend(point: Array) -> Array:
    point = point.at[7].add(_vessel_shift(point))
    return point.at[5].add(_sugar_shift(point))


def ensemble_draws(density: BatchedDensity, start: np.ndarray, steps: int, seed: int) -> np.ndarray:
    """Differential-evolution moves of several lengths; the first third is dropped."""
    moves = [emcee.moves.DEMove(gamma0=length) for length in (0.1, 0.2, 0.4)]
    sampler = emcee.EnsembleSampler(BATCH, len(start), density, moves=moves, vectorize=True)
    random = np.random.RandomState(seed)
    walkers = start + 1e-3 * random.standard_normal((BATCH, len(start)))
    sampler.run_mcmc(
        emcee.State(walkers, random_state=random.get_state()), steps // THIN, thin_by=THIN
    )
    return sampler.get_chain(discard=steps // THIN // 3).swapaxes(0, 1)


class Mixture(NamedTuple):
    """A mixture of normals; `factors` are the Cholesky factors of their covariances."""

    weights: np.ndarray
    means: np.ndarray
    factors: np.ndarray

    def log_terms(self, points: np.ndarray) -> np.ndarray:
        white = (points - self.means[:, None]) @ np.linalg.inv(self.factors).mT
        log_volumes = np.linalg.slogdet(np.sqrt(2 * np.pi) * self.factors)[1]
        return (np.log(self.weights) - log_volumes)[:, None] - np.sum(white**2, axis=-1) / 2

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        return special.logsumexp(self.log_terms(points), axis=0)

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Centres, and offsets from them."""
        chosen = rng.choice(len(self.weights), count, p=self.weights)
        noise = rng.standard_normal((count, self.means.shape[1]))
        return self.means[chosen], np.einsum("nij,nj->ni", self.factors[chosen], noise)


def fit_mixture(rng: np.random.Generator, points: np.ndarray, count: int) -> Mixture:
    """Expectation-maximisation, with every covariance pulled slightly towards the overall one."""
    overall = np.cov(points.T)
    means = points[rng.choice(len(points), count, replace=False)]
    mixture = Mixture(np.ones(count), means, np.array([np.linalg.cholesky(overall)] * count))
    for _ in range(20):
        shares = special.softmax(mixture.log_terms(points), axis=0) + 1e-12
        sizes = shares.sum(axis=1)
        means = shares @ points / sizes[:, None]
        offsets = points - means[:, None]
        scatter = (shares[..., None] * offsets).mT @ offsets + 0.1 * overall
        factors = np.linalg.cholesky(scatter / (sizes[:, None, None] + 0.1))
        mixture = Mixture(sizes / sizes.sum(), means, factors)
    return mixture


def _log_prior(points: np.ndarray) -> np.ndarray:
    return -np.sum(np.asarray(bend(points))[:, 3:] ** 2, axis=1) / 2


def _next_temperature(log_likelihood: np.ndarray, current: float) -> float:
    """The inverse temperature at which the ESS of the particles falls to 70%."""

    def excess(step: float) -> float:
        weights = special.softmax(step * log_likelihood)
        return 1 / np.sum(weights**2) - 0.7 * len(weights)

    if excess(1 - current) >= 0:
        return 1.0
    return current + optimize.brentq(excess, 1e-30, 1 - current, xtol=1e-30, maxiter=500)


def tempered_draws(density: BatchedDensity, count: int, steps: int, seed: int) -> np.ndarray:
    """Temper `count` particles from the prior, then run each as a chain for `steps` moves."""
    rng = np.random.default_rng(seed)
    points = np.column_stack([rng.uniform(-1, 1, (count, 3)), rng.standard_normal((count, 7))])
    points = np.array(straighten(points))
    log_likelihood = density(points) - _log_prior(points)

    def move(mixture: Mixture, temperature: float, moves: int) -> np.ndarray:
        """Alternate independence and random-walk proposals, both shaped by the mixture."""
        history = []
        for index in range(moves):
            centres, offsets = mixture.draw(rng, count)
            if index % 2:
                proposed = points + offsets * 10 ** rng.uniform(-1.2, 0, (count, 1))
                log_ratio = np.zeros(count)
            else:
                proposed = centres + offsets
                log_ratio = mixture.logpdf(points) - mixture.logpdf(proposed)
            proposed_likelihood = density(proposed) - _log_prior(proposed)
            log_ratio += _log_prior(proposed) - _log_prior(points)
            log_ratio += temperature * (proposed_likelihood - log_likelihood)
            accepted = np.log(rng.random(count)) < log_ratio
            points[accepted] = proposed[accepted]
            log_likelihood[accepted] = proposed_likelihood[accepted]
            if index % THIN == 0:
                history.append(points.copy())
        return np.stack(history, axis=1)

    temperature = 0.0
    while temperature < 1:
        previous, temperature = temperature, _next_temperature(log_likelihood, temperature)
        weights = special.softmax((temperature - previous) * log_likelihood)
        survivors = rng.choice(count, count, p=weights)
        points, log_likelihood = points[survivors], log_likelihood[survivors]
        history = move(fit_mixture(rng, points, 8), temperature, 20)
    for components in (16, 32, *[48] * 7):
        pooled = history.reshape(-1, points.shape[1])
        history = move(fit_mixture(rng, pooled, components), 1.0, steps // 7)
    return move(fit_mixture(rng, history.reshape(-1, points.shape[1]), 64), 1.0, steps)


def _log_tilt(points: np.ndarray) -> np.ndarray:
    """A sum, since the tails lie in different corners and a product would starve them both."""
    return np.log1p(np.exp(TILT * (TILT_FROM - points[:, :2])).sum(axis=1))


def untilted(draws: np.ndarray) -> np.ndarray:
    """Resample by weight, in order, so that the ESS sees both the repeats and the correlations."""
    rows = draws.reshape(-1, draws.shape[-1])
    weights, count = special.softmax(-_log_tilt(rows)), len(rows) // 64 * 16
    return rows[resample(np.zeros(2, np.uint32), weights, count)].reshape(16, count // 16, -1)


def make() -> Reference:
    problem = problems.load("maple")
    compiled = jax.jit(jax.vmap(lambda point: problem.bounded_logdensity_fn(bend(point))))
    start = np.asarray(straighten(problem.initial_position))

    def density(points: np.ndarray) -> np.ndarray:
        values = [compiled(points[i : i + BATCH]) for i in range(0, len(points), BATCH)]
        return np.concatenate(values) + _log_tilt(points)

    runs = [tempered_draws(density, PARTICLES, PARTICLE_STEPS, seed) for seed in (0, 2)]
    runs.append(ensemble_draws(density, start, ENSEMBLE_STEPS, seed=1))
    first, second, ensemble = (np.asarray(bend(untilted(points))) for points in runs)
    pooled = scoring.summarize(np.concatenate([first, second]), "")
    repeat = scoring.compare(scoring.summarize(first, ""), second)
    check = scoring.compare(pooled, ensemble)
    for score in (repeat, check):
        if not score.right:
            raise RuntimeError(f"The samplers disagree; run them for longer. {score}")
    return replace(
        pooled,
        # Two runs of ESS n each differ by a variance of 2 / n, and their pool has 2 n.
        ess=min(pooled.ess, 4 / np.mean(np.square(repeat.mean_errors))),
        method=f"two runs of tempered SMC (means within {repeat.mean_error:.2f} sd), checked by "
        f"emcee (ESS {check.ess:.0f}, largest quantile z-score {check.quantile_z:.1f}, means "
        f"within {check.mean_error:.2f} sd)",
    )
