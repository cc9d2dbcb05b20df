"""BlackJAX's tempered SMC, for the wide box alone."""

from collections.abc import Callable

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.peers.ladder import Answer, Ladder, Runner
from benchmarks.targets import Target
from benchmarks.wide_box import LOWER, UPPER
from tmmcm.problems import predator_prey

# About 25 stages of these fit the budget.
PARTICLES_SHARE, MOVES = 1 / 250, 10


def tempered_smc(target: Target) -> Runner:
    """BlackJAX's adaptive tempering, in logarithms, with a random walk shaped like the particles.

    Only new points are counted, though it evaluates each particle again at every stage.
    """

    def log_prior(logs: Array) -> Array:
        x = jnp.exp(logs)
        allowed = jnp.all((x > LOWER) & (x < UPPER)) & predator_prey.is_cyclic(x)
        return jnp.where(allowed, jnp.sum(logs), -jnp.inf)

    def log_likelihood(logs: Array) -> Array:
        return jnp.maximum(target.bounded_logdensity_fn(jnp.exp(logs)), -1e12)

    def walk(key: Array, state: object, logdensity_fn: Callable, factor: Array) -> object:
        kernel = blackjax.additive_step_random_walk.build_kernel()
        return kernel(key, state, logdensity_fn, blackjax.mcmc.random_walk.normal(factor))

    @jax.jit
    def stage(key: Array, state: blackjax.smc.tempered.TemperedSMCState, size: float) -> tuple:
        factor = size * jnp.linalg.cholesky(jnp.cov(state.particles.T, aweights=state.weights))
        return blackjax.adaptive_tempered_smc(
            log_prior,
            log_likelihood,
            walk,
            blackjax.rmh.init,
            {"factor": factor[None]},
            blackjax.smc.resampling.systematic,
            target_ess=0.5,
            num_mcmc_steps=MOVES,
        ).step(key, state)

    def run(seed: int, _start: np.ndarray, ladder: Ladder) -> None:
        evaluations = ladder.limits.budget
        count = int(evaluations * PARTICLES_SHARE)
        drawn = np.random.default_rng(seed).uniform(LOWER, UPPER, (100 * count, 8))
        cyclic = np.asarray(jax.vmap(predator_prey.is_cyclic)(drawn))
        state = blackjax.smc.tempered.init(jnp.log(drawn[cyclic][:count]))
        state = state._replace(tempering_param=jnp.zeros(()))
        log_evidence, spent, size = np.log(cyclic.mean() * (UPPER - LOWER) ** 8), count, 0.5
        while state.tempering_param < 1 and spent + MOVES * count <= evaluations:
            state, info = stage(jax.random.fold_in(jax.random.key(seed), spent), state, size)
            size *= float(np.exp(3 * (info.update_info.acceptance_rate.mean() - 0.234)))
            log_evidence, spent = (
                log_evidence + info.log_likelihood_increment,
                spent + MOVES * count,
            )
        extras = {"log_evidence": float(log_evidence), "finished": bool(state.tempering_param >= 1)}
        answer = Answer(np.exp(state.particles)[None], np.array(state.weights)[None], extras)
        ladder.record(spent, lambda: answer)

    return run
