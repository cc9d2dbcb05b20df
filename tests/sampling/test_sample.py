import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tmmcm
from benchmarks import targets
from tests.known import (
    BANANA_LOG_INTEGRAL,
    assert_banana,
    assert_evidence,
    assert_mean,
    assert_standard_normal,
    banana,
)
from tmmcm.kernels import batched
from tmmcm.warmup import rounds

KEY, START = jax.random.key(0), np.zeros(2)


@pytest.mark.parametrize(
    "name",
    [
        "bod",
        "bod-ridge",
        "bod-marske",
        "funnel-4",
        pytest.param("bananas-12", marks=pytest.mark.slow),
        pytest.param("predator-prey", marks=pytest.mark.slow),
    ],
)
def test_default_run_matches_the_reference(name):
    problem = targets.load(name)
    result = tmmcm.sample(
        KEY, problem.logdensity_fn, problem.initial_position, bounds=problem.bounds
    )
    reference = problem.reference
    assert result.converged and result.kernel == "mixture"
    for level, quantiles in zip(reference.levels, reference.quantiles, strict=True):
        for index, quantile in enumerate(quantiles):
            assert_mean(result.samples[..., index] < quantile, level)
    error = abs(result.log_evidence - reference.log_integral)
    assert error < 4.5 * result.log_evidence_error + 0.005 < 0.1


@pytest.mark.parametrize(
    "kernel",
    [
        "local",
        "rwm",
        "drg",
        "drl",
        "independence",
        pytest.param("nuts", marks=pytest.mark.slow),
        pytest.param("mala", marks=pytest.mark.slow),
    ],
)
def test_every_kernel_is_right_and_keeps_to_the_ceiling(kernel):
    result = tmmcm.sample(KEY, banana, START, kernel=kernel, max_evaluations=40_000)
    assert_banana(result.samples)
    assert 38_000 < result.num_evaluations <= 40_000
    assert_evidence(result, BANANA_LOG_INTEGRAL, 0.2)


@pytest.mark.slow
def test_the_default_turns_to_local_moves_when_independent_ones_do_not_pay(monkeypatch):
    monkeypatch.setattr(rounds, "chain_efficiency", lambda _: np.float64(1e-5))
    result = tmmcm.sample(KEY, banana, START, max_evaluations=40_000, surrogate=False)
    assert result.kernel == "local"
    assert_banana(result.samples)


@pytest.mark.filterwarnings("ignore::tmmcm.SamplingWarning")
def test_the_check_fails_when_acceptance_is_broken(monkeypatch):
    visits = batched.visits
    monkeypatch.setattr(batched, "visits", lambda key, now, new: visits(key, now / 10, new / 10))
    with pytest.raises(AssertionError):
        assert_banana(tmmcm.sample(KEY, banana, START).samples)


def test_the_key_decides_the_draws():
    first, again, other = (
        tmmcm.sample(jax.random.key(seed), banana, START, num_samples=500) for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(first.samples, again.samples)
    assert not np.array_equal(first.samples, other.samples)


@pytest.mark.parametrize("kernel", ["auto", "drg"])
def test_evaluations_are_counted_as_they_are_made(kernel):
    seen = []

    def counted(x):
        jax.debug.callback(lambda x: seen.append(x), x)
        return banana(x)

    bounds = (-4, 9)
    result = tmmcm.sample(KEY, counted, START, bounds=bounds, kernel=kernel, max_evaluations=4000)
    jax.effects_barrier()
    assert result.num_evaluations == len(seen)
    assert np.min(seen) > -4 and np.max(seen) < 9


def test_shapes_thinning_and_summary():
    def logdensity(p):
        return -0.5 * ((p["a"] - 3) ** 2 + (jnp.log(p["b"]["c"][0]) ** 2)) - jnp.log(p["b"]["c"][0])

    start, options = (
        {"a": 0, "b": {"c": [1.0]}},
        {"bounds": ({"a": None, "b": 0}, np.inf), "num_chains": 3},
    )
    result = tmmcm.sample(KEY, logdensity, start, num_samples=701, thin=3, **options)
    assert jax.tree.map(np.shape, result.samples) == {"a": (3, 701), "b": {"c": (3, 701, 1)}}
    expected = jax.vmap(jax.vmap(logdensity))(result.samples)
    np.testing.assert_allclose(result.logdensity, expected, atol=1e-9)
    assert_standard_normal(np.log(result.samples["b"]["c"][..., 0]))
    summary = result.summary()
    assert summary.names == ("a", "b.c[0]")
    np.testing.assert_allclose(
        [summary.mean[0], summary.sd[0], summary.quantiles[0.5][1]], [3, 1, 1], atol=0.12
    )
    assert "Converged" in str(summary)
    references = jax.vmap(result.map.forward)(result.flat_samples().reshape(-1, 2))[0]
    np.testing.assert_allclose(references.std(axis=0), 1, atol=0.15)


def test_a_short_run_says_that_it_has_not_converged():
    with pytest.warns(tmmcm.SamplingWarning, match=r"not converged.*raise `max_evaluations`\.$"):
        result = tmmcm.sample(KEY, banana, START, num_samples=20)
    assert not result.converged
    assert "NOT CONVERGED" in str(result.summary())


def test_an_earlier_map_shortens_the_warm_up():
    def far(x, shift):
        return banana(1e3 * (x - shift))

    cold = tmmcm.sample(KEY, far, START, args=(50.0,), num_samples=1000)
    warm = tmmcm.sample(KEY, far, START, args=(50.0001,), num_samples=1000, initial_map=cold.map)
    assert_banana(1e3 * (warm.samples - 50.0001))
    assert warm.num_evaluations < cold.num_evaluations - 1000


def test_command_line(tmp_path):
    command = [sys.executable, "-m", "tmmcm", "bod", "--plot", tmp_path / "bod.png"]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "Converged" in output and "evaluations" in output and "seconds" in output
    assert (tmp_path / "bod.png").stat().st_size > 10_000


@pytest.mark.slow
def test_divergences_of_nuts_are_counted_and_reach_arviz():
    def cliff(x):
        return -0.5 * jnp.sum(x**2) - 1e7 * jnp.maximum(x[0] - 0.5, 0) ** 2

    with pytest.warns(tmmcm.SamplingWarning) as caught:
        result = tmmcm.sample(KEY, cliff, START, kernel="nuts")
    count = result.is_divergent.sum()
    assert count > 0 and result.is_divergent.shape == result.logdensity.shape
    assert any(f"{count} trajectories of NUTS diverged" in str(w.message) for w in caught)
    assert result.to_arviz().sample_stats["diverging"].sum() == count


@pytest.mark.filterwarnings("ignore::tmmcm.SamplingWarning")
@pytest.mark.parametrize("seed", [4, 11, 15])
def test_a_short_run_on_a_funnel_has_the_neck_or_says_that_it_has_not_converged(seed):
    funnel = targets.load("funnel-10")
    result = tmmcm.sample(seed, funnel.logdensity_fn, np.zeros(10), max_evaluations=10_000)
    in_neck = np.mean(result.samples[..., 0] < funnel.reference.quantiles[0, 0])
    assert not result.converged or in_neck > 0.004  # Of 0.01.
