import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from tmmcm import problems
from tmmcm.problems import predator_prey

pytestmark = pytest.mark.unoptimised
TIMES = np.linspace(0, 50, 5)


def test_unknown_name_lists_the_choices():
    with pytest.raises(ValueError, match="bod-ridge"):
        problems.load("nonesuch")


@pytest.mark.parametrize("name", ["bod", "bod-ridge", "bod-marske"])
def test_bod_density_integrates_to_its_reference(name):
    problem = problems.load(name)
    edges = [np.geomspace(1e-4, upper, 1201) for upper in problem.bounds[1]]
    centres = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
    grid = np.stack(np.meshgrid(*centres, indexing="ij"), axis=-1)
    logdensity = jax.jit(lambda rows: jax.lax.map(jax.vmap(problem.logdensity_fn), rows))(grid)
    mass = np.exp(logdensity) * np.outer(*map(np.diff, edges))
    reference = problem.reference
    assert np.log(mass.sum()) == pytest.approx(reference.log_integral, abs=2e-3)
    np.testing.assert_allclose(np.tensordot(mass, grid, 2) / mass.sum(), reference.mean, rtol=2e-3)


def test_bounded_density_is_the_density_inside_and_nothing_outside():
    problem = problems.load("bod")
    inside = jnp.array([0.7, 0.2])
    assert problem.bounded_logdensity_fn(inside) == problem.logdensity_fn(inside)
    for outside in ([-0.1, 0.2], [0.7, 2.5], [np.nan, 0.2]):
        assert problem.bounded_logdensity_fn(jnp.array(outside)) == -np.inf


def test_predator_prey_solution_matches_scipy_across_the_posterior():
    reference = problems.load("predator-prey").reference
    positions = np.vstack([np.ones(8), reference.quantiles])
    outputs = jax.jit(jax.vmap(lambda x: predator_prey.predict(x, TIMES)))(positions)
    np.testing.assert_allclose(outputs[0, -1], [55.400113, 20.294301], atol=5e-3)

    def rates(_, y, r, capacity, s, a, u, v):
        eaten = y[0] * y[1] / (a + y[0])
        return [r * y[0] * (1 - y[0] / capacity) - s * eaten, u * eaten - v * y[1]]

    for position, output in zip(positions, outputs, strict=True):
        p = position * predator_prey.TRUE_PARAMETERS
        exact = solve_ivp(
            rates, (0, 50), p[:2], "DOP853", TIMES, args=p[2:], rtol=1e-10, atol=1e-12
        )
        np.testing.assert_allclose(output, exact.y.T, atol=0.03)  # A hundredth of the noise.


def test_predator_prey_support_and_gradient():
    problem = problems.load("predator-prey")
    start, evaluate = problem.initial_position, jax.jit(jax.value_and_grad(problem.logdensity_fn))
    for index, value in [(3, 0.9), (7, 2.0), (0, -1.0)]:  # Stable, predators die out, negative.
        assert evaluate(np.where(np.arange(8) == index, value, start))[0] == -np.inf
    slopes = [(evaluate(start + h)[0] - evaluate(start - h)[0]) / 2e-4 for h in 1e-4 * np.eye(8)]
    np.testing.assert_allclose(evaluate(start)[1], slopes, rtol=5e-3, atol=0.02)


@pytest.mark.parametrize("name", ["bod", "bod-marske", "predator-prey", "darcy"])
def test_float32_agrees_with_float64(name):
    problem = problems.load(name)
    precise = float(jax.jit(problem.logdensity_fn)(problem.initial_position))
    with jax.enable_x64(False):
        value = jax.jit(problem.logdensity_fn)(problem.initial_position)
    assert value.dtype == np.float32
    assert float(value) == pytest.approx(precise, abs=0.01)
