"""Make the maple problem's reference by importance sampling, and check it with emcee.

The proposal is grown from the prior by tempered SMC, and owes nothing to a transport map. All of
it works in coordinates that the physics straightens, without which it does not converge in
minutes, and aims at a density that is tilted towards low theta1 and low theta2.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import emcee
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize, special

from benchmarks import scoring
from benchmarks.references.mixture import Mixture, fit_mixture
from tmmcm import problems
from tmmcm.fitting.weights import resample
from tmmcm.problems import Reference, maple

BatchedDensity = Callable[[np.ndarray], np.ndarray]
# For theta1 and theta2: where the tilt sets in, and its nats for each unit below that.
TILT_FROM, TILT = np.array([0.2, -0.4]), np.array([5.0, 4.0])
ENSEMBLE_STEPS = 12_000
PARTICLES = 1024
ROUND, NUM_ADAPTING, NUM_KEPT = 120_000, 16, 30  # Of importance sampling: draws, and rounds.
WALKERS, BATCH = 256, 32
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
    # Once the bubble is gone the water is squeezed, which drains a small fibre noticeably.
    squeeze = peak + maple.SURFACE_TENSION / maple.SMALLEST_BUBBLE - air / henry
    gas = jnp.where(gas > 1e-12, gas, -squeeze / maple.BULK_MODULUS)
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


def ensemble_draws(density: BatchedDensity, walkers: np.ndarray, seed: int) -> np.ndarray:
    """Differential-evolution moves of several lengths; the first third is dropped."""
    moves = [emcee.moves.DEMove(gamma0=length) for length in (0.1, 0.2, 0.4)]
    sampler = emcee.EnsembleSampler(*walkers.shape, density, moves=moves, vectorize=True)
    start = emcee.State(walkers, random_state=np.random.RandomState(seed).get_state())
    sampler.run_mcmc(start, ENSEMBLE_STEPS // THIN, thin_by=THIN)
    return sampler.get_chain(discard=ENSEMBLE_STEPS // THIN // 3).swapaxes(0, 1)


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


def tempered_draws(rng: np.random.Generator, density: BatchedDensity, count: int) -> np.ndarray:
    """Temper `count` particles from the prior, and pool their next moves."""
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
        return np.concatenate(history)

    temperature = 0.0
    while temperature < 1:
        previous, temperature = temperature, _next_temperature(log_likelihood, temperature)
        weights = special.softmax((temperature - previous) * log_likelihood)
        survivors = rng.choice(count, count, p=weights)
        points, log_likelihood = points[survivors], log_likelihood[survivors]
        history = move(fit_mixture(rng, points, 8), temperature, 20)
    for components in (16, 32, 48):
        history = move(fit_mixture(rng, history, components), 1.0, 120)
    return history


def weighted_draws(
    rng: np.random.Generator, density: BatchedDensity, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points and their log weights. Particles enter the thin tails too slowly to show their mass,
    and agree with each other on too little. A weight does not depend on how a point got there."""
    mixture = fit_mixture(rng, points, 48)

    def draw(mixture: Mixture) -> tuple[np.ndarray, np.ndarray]:
        points = np.add(*mixture.draw(rng, ROUND))
        return points, density(points) - mixture.logpdf(points)

    rounds: list[tuple[np.ndarray, np.ndarray]] = []
    for index in range(NUM_ADAPTING):
        num_remembered = (index + 1) // 2  # The later half of the rounds so far.
        rounds = [*rounds[-num_remembered:], draw(mixture)]
        points, log_weights = map(np.concatenate, zip(*rounds, strict=True))
        weights = special.softmax(np.minimum(log_weights, np.sort(log_weights)[-1000]))
        chosen = points[rng.choice(len(points), 30_000, p=weights)]
        mixture = fit_mixture(rng, chosen, 48 + 5 * index)
    points, log_weights = zip(*(draw(mixture) for _ in range(NUM_KEPT)), strict=True)
    return np.concatenate(points), np.concatenate(log_weights)


def _log_tilt(points: np.ndarray) -> np.ndarray:
    """A sum, since the tails lie in different corners and a product would starve them both."""
    return np.log1p(np.exp(TILT * (TILT_FROM - points[:, :2].clip(-1))).sum(axis=1))


def untilted(points: np.ndarray, log_weights: np.ndarray | float = 0.0) -> np.ndarray:
    """Resample by weight, in order, so that the ESS sees both the repeats and the correlations."""
    rows = points.reshape(-1, points.shape[-1])
    weights, count = special.softmax(log_weights - _log_tilt(rows)), len(rows) // 128 * 16
    chosen = rows[resample(np.zeros(2, np.uint32), weights, count)]
    return np.asarray(bend(chosen)).reshape(16, count // 16, -1)


def tilted_density(problem: problems.Problem) -> BatchedDensity:
    compiled = jax.jit(jax.vmap(lambda point: problem.bounded_logdensity_fn(bend(point))))

    def density(points: np.ndarray) -> np.ndarray:
        values, inside = np.full(len(points), -np.inf), (abs(points[:, :3]) < 1).all(axis=1)
        padded = np.resize(points[inside], (1 + inside.sum() // BATCH, BATCH, points.shape[1]))
        values[inside] = np.concatenate([compiled(batch) for batch in padded])[: inside.sum()]
        values[inside] += _log_tilt(points[inside])
        return np.fmax(values, -np.inf)

    return density


def _grown_from_prior(density: BatchedDensity, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    return untilted(*weighted_draws(rng, density, tempered_draws(rng, density, PARTICLES)))


def _tilted(rng: np.random.Generator, draws: np.ndarray, count: int) -> np.ndarray:
    rows = draws.reshape(-1, draws.shape[-1])
    chosen = rng.choice(len(rows), count, replace=False, p=special.softmax(_log_tilt(rows)))
    return np.asarray(straighten(rows[chosen]))


def make() -> Reference:
    """A run may miss a thin tail, but cannot invent one. So the last starts from all that the
    others found, and emcee from the last, which it would leave if the weights were wrong."""
    density, rng = tilted_density(problems.load("maple")), np.random.default_rng(1)
    earlier = [_grown_from_prior(density, seed) for seed in (0, 2)]
    draws = untilted(*weighted_draws(rng, density, _tilted(rng, np.array(earlier), 30_000)))
    reference = scoring.summarize(draws, "")
    ensemble = untilted(ensemble_draws(density, _tilted(rng, draws, WALKERS), seed=1))
    if not (check := scoring.compare(reference, ensemble)).right:
        raise RuntimeError(f"The samplers disagree; run them for longer. {check}")
    nearer, farther = sorted(
        (scoring.compare(reference, run) for run in earlier), key=lambda score: score.mean_error
    )
    return replace(
        reference,
        # Two runs of ESS n each differ by a variance of 2 / n.
        ess=min(reference.ess, 2 / np.mean(np.square(nearer.mean_errors))),
        method="importance sampling, from what two earlier runs found (their means within "
        f"{nearer.mean_error:.3f} and {farther.mean_error:.3f} sd), checked by emcee (ESS "
        f"{check.ess:.0f}, largest quantile z-score {check.quantile_z:.1f}, means within "
        f"{check.mean_error:.2f} sd)",
    )
