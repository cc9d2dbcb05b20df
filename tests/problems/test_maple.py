import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from tmmcm import problems
from tmmcm.problems import maple, stiff
from tmmcm.problems.problem import read_data

pytestmark = pytest.mark.unoptimised
DATA = read_data("maple")
TIMES = np.array(DATA["times"])
RANDOM = np.random.default_rng(1)
PRIOR_DRAWS = np.column_stack([RANDOM.uniform(-1, 1, (100, 3)), RANDOM.normal(size=(100, 7))])
POSITIONS = np.vstack([[check["parameters"] for check in DATA["check"]], PRIOR_DRAWS])


@pytest.fixture(scope="module")
def outputs():
    return np.asarray(jax.jit(jax.vmap(lambda x: maple.predict(x, TIMES)))(POSITIONS))


def test_check_outputs_to_one_pascal(outputs):
    np.testing.assert_allclose(outputs[:3], [check["output"] for check in DATA["check"]], 0, 1)


def test_prior_draws_solve_and_agree_with_scipy(outputs):
    assert np.isfinite(outputs).all()
    rates = jax.jit(lambda time, state, cell: jnp.stack(maple.rates(cell, time, *state)))
    for position, output in zip(POSITIONS[3:7], outputs[3:7], strict=True):
        cell = maple.make_cell(position)
        states = solve_ivp(
            lambda time, state, cell=cell: np.array(rates(time, state, cell)),
            (0, TIMES[-1]),
            np.zeros(2),
            "LSODA",
            TIMES,
            rtol=1e-10,
            atol=1e-13,
        ).y
        np.testing.assert_allclose(output, maple.vessel(cell, states[1])[0], 0, 3)


@pytest.mark.slow
def test_density_and_its_gradient(outputs):
    evaluate = jax.jit(jax.value_and_grad(problems.load("maple").logdensity_fn))
    misfit = np.sum((outputs[1] - DATA["observations"]) ** 2) / 1000**2
    position = POSITIONS[1]
    value, gradient = evaluate(position)
    assert value == pytest.approx(-(misfit + np.sum(position[3:] ** 2)) / 2, rel=1e-6)
    slopes = [
        (evaluate(position + h)[0] - evaluate(position - h)[0]) / 2e-4 for h in 1e-4 * np.eye(10)
    ]
    np.testing.assert_allclose(gradient, slopes, atol=1e-3 * np.abs(slopes).max())


def test_float32_is_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match="float64"):
        problems.load("maple").logdensity_fn(jnp.asarray(maple.START))


def test_warmth_is_the_daily_cosine():
    expected = 3e-5 * (1 - np.cos(2 * np.pi * TIMES / 86400))
    np.testing.assert_allclose(maple.warmth(TIMES), expected, atol=1e-14)


def test_rosenbrock_step_has_order_four():
    def field(time, x, y):  # Solved by x = sin(time), y = exp(time).
        return jnp.cos(time) + x * y - jnp.sin(time) * jnp.exp(time), y + x**2 - jnp.sin(time) ** 2

    def local_error(size):
        start = jnp.asarray(0.3)
        state, _ = stiff.rosenbrock_step(field, start, (jnp.sin(start), jnp.exp(start)), size)
        return np.hypot(state[0] - np.sin(0.3 + size), state[1] - np.exp(0.3 + size))

    assert np.log2(local_error(0.02) / local_error(0.01)) == pytest.approx(5, abs=0.3)
