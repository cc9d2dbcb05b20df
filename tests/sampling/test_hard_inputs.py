"""Inputs of the kinds that break samplers, with default settings."""

import gc

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

import tmmcm
from tests.known import (
    assert_banana,
    assert_evidence,
    assert_mean,
    assert_standard_normal,
    banana,
    normal,
)
from tmmcm.warmup import refit, starts
from tmmcm.warmup.plan import Plan

KEY, START = jax.random.key(0), np.zeros(2)


def test_nan_region_is_rejected_and_counted_with_one_warning():
    with pytest.warns(tmmcm.SamplingWarning, match="NaN") as caught:
        result = tmmcm.sample(KEY, lambda x: jnp.where(x[0] > 3, jnp.nan, normal(x)), START)
    assert len(caught) == 1 and result.num_invalid > 0 and result.converged
    assert result.samples[..., 0].max() <= 3
    assert np.isfinite(jax.vmap(result.map.forward)(result.samples[0])[0]).all()
    assert_standard_normal(result.samples[..., 1])


def test_infinite_density_names_the_point():
    with pytest.warns(tmmcm.SamplingWarning, match=r"\+inf at x\[0\] = \d"):
        result = tmmcm.sample(KEY, lambda x: jnp.where(x[0] > 2, jnp.inf, normal(x)), START)
    assert not result.converged


def test_unit_disc():
    result = tmmcm.sample(KEY, lambda x: jnp.where(x @ x < 1, 0, -jnp.inf), START, bounds=(-2, 2))
    assert_mean((result.samples**2).sum(-1), 0.5)
    assert_evidence(result, np.log(np.pi), 0.01)


@pytest.mark.parametrize("value", [-np.inf, np.nan])
def test_unusable_start_names_chain_and_parameter(value):
    starts = {"rate": np.array([0.0, 0, 7, 0])}
    with pytest.raises(ValueError, match="chain 2, where rate = 7"):
        tmmcm.sample(KEY, lambda p: jnp.where(p["rate"] > 5, value, 0), initial_positions=starts)


def test_start_outside_the_bounds_names_chain_and_parameter():
    with pytest.raises(ValueError, match=r"chain 0 has x\[1\] = 5"):
        tmmcm.sample(KEY, normal, [0, 5], bounds=(-1, 1))


def test_bulk_far_from_the_start():
    def logdensity(x):
        return -0.5 * ((x[0] - 1e5) / 2.5e4) ** 2 + 24 * jnp.log(x[1]) - x[1] / 1e3

    result = tmmcm.sample(KEY, logdensity, [1, 1], bounds=([-np.inf, 0], np.inf))
    assert_standard_normal((result.samples[..., 0] - 1e5) / 2.5e4)
    assert_mean(result.samples[..., 1], 25e3)


def shifted_normal(x, mean, sd):
    return normal((x - mean) / sd)


@pytest.mark.parametrize(
    ("mean", "sd"),
    [
        ([447.0, 0, 0], [1.0, 1, 1]),  # 1e5 nats below the mode
        ([1e6, -1e6, 1e6], [1.0, 1, 1]),
        ([1.0, 0, -1], [1e-6, 1e-6, 1e-6]),
        pytest.param([0.0, 0, 0], [1e-6, 1, 1e7], marks=pytest.mark.slow),
    ],
)
def test_far_starts_and_wild_scales(mean, sd):
    result = tmmcm.sample(KEY, shifted_normal, np.zeros(3), args=(np.array(mean), np.array(sd)))
    assert result.converged
    for z in np.moveaxis((result.samples - mean) / sd, -1, 0):
        assert_standard_normal(z)


@pytest.mark.parametrize("start", [[25.0, 400.0], [0.0, 230.0]])
def test_banana_from_far_up_its_valley(start):
    assert_banana(tmmcm.sample(KEY, banana, start).samples)


@pytest.mark.slow
def test_far_start_with_wild_scales_in_eight_dimensions():
    mean, sd = 1e3 * np.cos(np.arange(8)), np.geomspace(1e-3, 1e3, 8)
    result = tmmcm.sample(KEY, shifted_normal, np.zeros(8), args=(mean, sd))
    for z in np.moveaxis((result.samples - mean) / sd, -1, 0):
        assert_standard_normal(z)


@pytest.mark.filterwarnings("ignore::tmmcm.SamplingWarning")
def test_a_start_on_a_spike_without_mass_gets_one_closer_look(monkeypatch):
    climbs, climb = [], starts.climb
    monkeypatch.setattr(starts, "climb", lambda *given: climbs.append(given) or climb(*given))

    def spiked(x):
        return jnp.logaddexp(normal(x), 15 + normal(x / 0.01))

    tmmcm.sample(KEY, spiked, np.zeros(8), max_evaluations=5500, surrogate=False)
    assert len(climbs) == 2


def test_chains_from_one_point_separate():
    result = tmmcm.sample(KEY, banana, initial_positions=np.zeros((4, 2)))
    assert len(np.unique(result.samples[:, -1, 0])) == 4 and not result.warnings
    assert_banana(result.samples)


def any_normal(position):
    return sum(normal(leaf) for leaf in jax.tree.leaves(position))


@pytest.mark.parametrize(
    ("start", "floats", "shape"),
    [
        ([0, 1], jnp.array([0.0, 1]), (4, 300, 2)),
        (jnp.array([0, 1], jnp.int32), jnp.array([0.0, 1]), (4, 300, 2)),
        (np.array([0, 1], np.float32), jnp.array([0.0, 1]), (4, 300, 2)),
        (1, jnp.array(1.0), (4, 300)),
        (np.array([1]), jnp.array([1.0]), (4, 300, 1)),
        ({"a": {"b": 0}, "c": [1]}, jnp.array([0.0, 1]), {"a": {"b": (4, 300)}, "c": (4, 300, 1)}),
    ],
)
def test_forms_of_the_start(start, floats, shape):
    result, plain = (tmmcm.sample(KEY, any_normal, x, num_samples=300) for x in (start, floats))
    assert jax.tree.map(np.shape, result.samples) == shape
    np.testing.assert_allclose(result.flat_samples(), plain.flat_samples(), atol=1e-8)


def test_float32():
    with jax.enable_x64(False):
        result = tmmcm.sample(KEY, banana, START, bounds=(-20, 50))
        with pytest.warns(tmmcm.SamplingWarning) as caught:
            coarse = tmmcm.sample(KEY, lambda x: banana(x) + 1e7, START)
    assert result.samples.dtype == np.float32 and result.converged
    assert_banana(result.samples)
    assert "jax_enable_x64" in str(caught[0].message) and not coarse.converged


def test_thin_ridge():
    result = tmmcm.sample(
        KEY, lambda x: normal(jnp.array([1e7 * (x[0] + x[1]), x[0] - x[1]])), START
    )
    assert_standard_normal(1e7 * result.samples.sum(-1))
    assert_standard_normal(result.samples[..., 0] - result.samples[..., 1])


def test_failed_refit_keeps_the_previous_map_and_is_reported(monkeypatch):
    fit, calls = refit.fit_stack, []

    def fails_late(*args, **options):
        calls.append(None)
        if len(calls) > 8:
            raise np.linalg.LinAlgError
        return fit(*args, **options)

    monkeypatch.setattr(refit, "fit_stack", fails_late)
    with pytest.warns(tmmcm.SamplingWarning, match="previous map was kept"):
        assert_banana(tmmcm.sample(KEY, banana, START).samples)


def test_student_tails():
    result = tmmcm.sample(KEY, lambda x: -3 * jnp.log1p(x @ x / 3), np.zeros(3))
    for level in (0.01, 0.99):
        for draws in np.moveaxis(result.samples, -1, 0):
            assert_mean(draws < stats.t(3).ppf(level), level)


@pytest.mark.slow
def test_density_that_piles_up_at_both_bounds():
    result = tmmcm.sample(
        KEY, lambda x: -0.5 * jnp.sum(jnp.log(x * (1 - x))), [0.5, 0.5], bounds=(0, 1)
    )
    for level in (0.05, 0.5, 0.95):
        assert_mean(result.samples[..., 0] < stats.beta(0.5, 0.5).ppf(level), level)


@pytest.mark.parametrize("lower", [pytest.param(-np.inf, marks=pytest.mark.slow), 0])
def test_improper_density_ends_unconverged(lower):
    with pytest.warns(tmmcm.SamplingWarning):
        result = tmmcm.sample(KEY, lambda x: normal(x[0]), [0, 1], bounds=([-np.inf, lower], None))
    assert not result.converged and result.num_evaluations <= 20_000


def test_nan_gradient():
    def logdensity(x):
        return banana(x) + jnp.sqrt(0 * x[0])

    assert_banana(tmmcm.sample(KEY, logdensity, START).samples)
    with pytest.raises(ValueError, match="gradient of `logdensity_fn` is not finite"):
        tmmcm.sample(KEY, logdensity, START, kernel="mala")


def blow_up(a):
    term = diffrax.ODETerm(lambda t, y, a: a * y**2)
    controller = diffrax.PIDController(rtol=1e-6, atol=1e-6)
    solution = diffrax.diffeqsolve(
        term,
        diffrax.Tsit5(),
        0,
        1,
        0.1,
        1.0,
        a,
        stepsize_controller=controller,
        max_steps=256,
        throw=False,
    )
    return jnp.where(diffrax.is_successful(solution.result), normal((a - 0.5) / 0.3), jnp.nan)


@pytest.mark.slow
def test_ode_blow_ups_are_counted_rejections():
    with pytest.warns(tmmcm.SamplingWarning, match="rejected"):
        result = tmmcm.sample(KEY, blow_up, 0.5, max_evaluations=5000)
    assert result.num_invalid > 0
    assert_mean(result.samples, stats.truncnorm(-np.inf, 0.5 / 0.3, 0.5, 0.3).mean())
    run = tmmcm.map_adaptation(tmmcm.rwm, blow_up).run
    (state, _), info = jax.jit(jax.vmap(lambda key: run(key, 0.5, 300)))(jax.random.split(KEY, 2))
    assert np.all(info.num_invalid > 0) and np.all(state.position < 1.001)


def test_new_args_compile_nothing_and_hold_no_memory():
    compilations = []

    def listen(event, duration, **_):
        compilations.extend([event] if event.endswith("backend_compile_duration") else [])

    def run(mean):
        result = tmmcm.sample(KEY, shifted_normal, 0.0, args=(mean, 1.0), max_evaluations=2000)
        assert_mean(result.samples, mean)

    run(0.0)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        gc.collect()
        before = len(jax.live_arrays())
        for mean in np.linspace(-5, 5, 8).tolist():
            run(mean)
        gc.collect()
        assert not compilations and len(jax.live_arrays()) <= before
        jax.jit(lambda x: x * np.random.default_rng().normal())(1.0)
        assert compilations
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_blas_keeps_its_threads_for_the_model_and_afterwards():
    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    seen = set()
    model = tmmcm.black_box(lambda x: seen.update(blas_threads()) or banana(x.T), vectorized=True)
    with threadpool_limits(2, "blas"):
        tmmcm.sample(KEY, model, START, max_evaluations=3000)
        assert seen == blas_threads() == {2}


def test_the_state_of_a_warm_up_levels_off_with_its_budget():
    long, longer = (Plan(3, 256, total, total / 2, searches=False) for total in (1e6, 1e8))
    assert (long.round_size, long.record_room) == (longer.round_size, longer.record_room)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"logdensity_fn": lambda x: x}, "`logdensity_fn` must return a scalar"),
        ({"logdensity_fn": lambda x: np.exp(x).sum()}, "black_box"),
        ({"key": 0.5}, "`key`"),
        ({"initial_position": "here"}, "`initial_position`"),
        ({"initial_position": np.zeros(5000)}, "`initial_position` has 5000"),
        ({"initial_positions": np.zeros((3, 5))}, "`initial_positions`"),
        ({"bounds": (np.zeros(3), 1)}, "`bounds`"),
        ({"bounds": (1, 1)}, "`bounds`"),
        ({"bounds": 1}, "`bounds`"),
        ({"num_samples": 0}, "`num_samples`"),
        ({"num_samples": 10**10}, "`thin`"),
        ({"num_chains": -1}, "`num_chains`"),
        ({"num_warmup": 0}, "`num_warmup`"),
        ({"thin": 1.5}, "`thin`"),
        ({"max_evaluations": 10}, r"`max_evaluations`.*Raise it\.$"),
        ({"max_evaluations": 999, "num_samples": 999}, r"Raise it, or lower `num_samples`\.$"),
        ({"kernel": "hmc"}, "`kernel`"),
        ({"explore": True}, "`explore`"),
        ({"initial_map": 3}, "`initial_map`"),
        ({"parameter_names": ["a"]}, "`parameter_names`"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tmmcm.sample(**{"key": KEY, "logdensity_fn": normal, "initial_position": START, **options})
