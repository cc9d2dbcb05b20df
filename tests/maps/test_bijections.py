from dataclasses import replace

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tmmcm
from tests.known import banana_draws
from tmmcm.maps.bases import BASES, evaluate_basis
from tmmcm.maps.bounds import make_box
from tmmcm.maps.terms import component_terms
from tmmcm.maps.triangular import Triangular

pytestmark = pytest.mark.unoptimised


def random_triangular(basis="hermite", degrees=None, seed=0):
    identity = Triangular.identity(3, basis, degrees or {"total": 3})
    noise = np.random.default_rng(seed).normal(size=identity.coefficients.shape)
    return replace(identity, coefficients=identity.coefficients + 0.3 * noise)


def scattered_points(dimension):
    rng = np.random.default_rng(1)
    return rng.normal(size=(60, dimension)) * np.repeat([1, 8, 100, 1e4], 15)[:, None]


@jax.jit
def probe(transport, points):
    def one(point):
        reference, log_det = transport.forward(point)
        back, inverse_log_det = transport.inverse(reference)
        jacobian = jax.jacrev(lambda x: transport.forward(x)[0])(point)
        return back, log_det, inverse_log_det, jacobian

    return jax.vmap(one)(points)


def assert_bijection(transport, points):
    back, log_det, inverse_log_det, jacobian = probe(transport, points)
    np.testing.assert_allclose(back, points, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(inverse_log_det, -log_det, atol=1e-5)
    np.testing.assert_allclose(log_det, np.linalg.slogdet(jacobian)[1], atol=1e-5)
    return jacobian


@pytest.mark.parametrize(
    ("basis", "degrees"),
    [(basis, {"total": 3}) for basis in BASES]
    + [("hermite", {"no-mixed": 4}), ("legendre", {"total": 1, "diagonal": 5})],
)
def test_any_coefficients_give_a_triangular_bijection(basis, degrees):
    for seed in range(5):
        jacobian = assert_bijection(random_triangular(basis, degrees, seed), scattered_points(3))
        assert not np.triu(jacobian, 1).any()


def test_tails_are_linear():
    direction = np.array([1.0, -2.0, 0.5])
    points = np.outer([1e3, 2e3, 3e3], direction)
    near, middle, far = jax.vmap(random_triangular().forward)(points)[0]
    np.testing.assert_allclose(far - middle, middle - near, rtol=1e-9)


def test_adaptive_map_is_a_bijection_for_perturbed_coefficients():
    draws = np.c_[banana_draws(2000), np.random.default_rng(2).gamma(2, size=2000)]
    stack = tmmcm.fit_map(draws, terms="adaptive")
    affine, shift, marginal = stack.layers.maps
    coefficients = shift.conditionals.coefficients
    noise = 0.03 * np.random.default_rng(0).normal(size=coefficients.shape)
    shift = replace(
        shift, conditionals=replace(shift.conditionals, coefficients=coefficients + noise)
    )
    layers = tmmcm.compose(affine, shift, marginal)
    stack = replace(stack, layers=layers, active=jnp.array([True, True, False, False]))
    assert_bijection(stack, scattered_points(3))


@pytest.mark.parametrize("smooth", [True, False])
def test_bounds_of_every_kind(smooth):
    lower = np.array([-np.inf, 1.0, -np.inf, -2.0, 0.0])
    upper = np.array([np.inf, np.inf, 3.0, 5.0, 7.0])
    box = make_box(lower, upper, smooth)
    shares = np.r_[1e-7, 1e-4, np.linspace(0.01, 0.99, 9), 1 - 1e-4, 1 - 1e-7][:, None]
    assert_bijection(box, np.array([-9.0, 1, -9, -2, 0]) + shares * np.array([18, 9, 12, 7, 7]))
    images = jax.vmap(box.inverse)(np.clip(scattered_points(5), -500, 500))[0]
    assert np.all((images >= lower) & (images <= upper))


class FittedMapTest(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_round_trip_far_outside_the_data(self):
        transport = tmmcm.fit_map(banana_draws(200), degree=3)
        round_trip = self.variant(lambda r: transport.forward(transport.inverse(r)[0])[0])
        for size in (8, 100):
            for signs in ([1, 1], [1, -1], [-1, 1], [-1, -1]):
                reference = size * jnp.array(signs, float)
                chex.assert_trees_all_close(round_trip(reference), reference, rtol=1e-8)


def test_composition_applies_maps_from_left_to_right():
    box, triangular = tmmcm.unbounding_map([0, 0, 0], [1, np.inf, 2]), random_triangular()
    composed, point = tmmcm.compose(box, triangular), np.array([0.3, 4.0, 1.5])
    expected = triangular.forward(np.log([0.3 / 0.7, 4.0, 3.0]))[0]
    np.testing.assert_allclose(composed.forward(point)[0], expected)
    assert_bijection(composed, point[None])


def test_term_sets_have_the_papers_sizes():
    def size(**degrees):
        return len(
            component_terms(3, "hermite", {k.replace("_", "-"): v for k, v in degrees.items()})
        )

    assert (size(total=3), size(no_mixed=3), size(diagonal=3)) == (35, 13, 4)
    assert size(total=2, diagonal=5) == 15 + 3


def test_bases_are_the_classical_polynomials():
    x, polynomial = np.linspace(-3, 3, 7), np.polynomial
    hermite = polynomial.HermiteE.basis(4)(x) / np.sqrt(24)
    np.testing.assert_allclose(evaluate_basis("hermite", 4, x)[4], hermite, atol=1e-12)
    legendre = 3 * polynomial.Legendre.basis(4)(x / 3)
    np.testing.assert_allclose(evaluate_basis("legendre", 4, x)[4], legendre, atol=1e-12)


def test_a_batch_is_refused_with_the_fix():
    with pytest.raises(ValueError, match="vmap"):
        random_triangular().forward(np.zeros((5, 3)))


@pytest.mark.parametrize("xp", [np, jnp])
def test_points_far_past_a_wall_are_outside_however_its_bound_rounds(xp):
    for upper in np.linspace(1, 20, 10)[:, None] * np.linspace(1, 1.1, 6):
        box = make_box(np.zeros(6), upper, smooth=False)
        points = np.log(upper)[:, None] - 1 + 3 * np.eye(6, 7)
        assert box.locate(xp.asarray(points)).is_inside.tolist() == 6 * [False] + [True]
