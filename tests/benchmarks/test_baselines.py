import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import baselines, scoring, targets
from benchmarks.baselines import chain
from benchmarks.tables import paper


@pytest.mark.parametrize(
    ("method", "steps"), [("DRAM", 300_000), ("sMMALA", 150_000), ("NUTS", 6_000)]
)
def test_baseline_matches_the_bod_reference(method, steps):
    target = targets.load("bod")
    runner = paper.compile_chain(target, method, steps)
    draws, _ = runner(jax.random.key(0), target.initial_position)
    score = scoring.score(target, draws[None, steps // 10 :: max(steps // 100_000, 1)])
    assert score.right, score
    assert score.ess > 500


@pytest.mark.parametrize(
    "baseline",
    [baselines.adaptive_metropolis, lambda f: baselines.adaptive_mala(jax.value_and_grad(f))],
    ids=["metropolis", "mala"],
)
def test_adaptive_baseline_matches_the_skewed_reference(baseline):
    """Not BOD's: one covariance does not take MALA into its thin tail in most seeds."""
    target = targets.load("skewed-4")
    start = target.initial_position
    sampler = chain.compiled(baseline(target.logdensity_fn), start)
    draws, _ = chain.run(sampler, jax.random.key(0), start, 100_000)
    assert scoring.score(target, draws[None, 25_000:]).right


def test_dram_counts_the_evaluations_that_it_makes():
    calls = []

    def logdensity(position):
        jax.debug.callback(lambda: calls.append(1))
        return -jnp.sum(position**2) / 2

    sampler = chain.compiled(baselines.dram(logdensity), np.zeros(2))
    jax.effects_barrier()
    calls.clear()
    draws, evaluations = chain.run(sampler, jax.random.key(0), np.zeros(2), steps=500)
    jax.effects_barrier()
    assert len(draws) < evaluations == len(calls) < 2 * len(draws)
