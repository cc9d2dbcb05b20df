import json
import zipfile

import jax
import numpy as np
import pytest
from scipy import stats

from benchmarks import scoring, targets
from benchmarks.references import maple as maple_reference


@pytest.mark.parametrize(
    ("name", "extent"),
    [
        ("rosenbrock-2", [(-4, 5), (-3, 16)]),
        ("bananas-2", [(-6, 30)] * 2),
        ("two-modes-2", [(-9, 9)] * 2),
        ("side-peak-2", [(-6, 6)] * 2),
        ("ridges-2", [(-4 + 4 / 1500, 4 - 4 / 1500)] * 2),
        ("plain-2", [(-4 + 4 / 1500, 4 - 4 / 1500)] * 2),
    ],
)
def test_shape_references_match_quadrature_of_the_density(name, extent):
    target = targets.load(name)
    axes = [np.linspace(*ends, 1500) for ends in extent]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    mass = np.exp(jax.jit(jax.vmap(jax.vmap(target.logdensity_fn)))(grid))
    volume = np.prod([axis[1] - axis[0] for axis in axes])
    assert np.log(mass.sum() * volume) == pytest.approx(target.reference.log_integral, abs=1e-4)
    for index, axis in enumerate(axes):
        marginal = mass.sum(axis=1 - index) / mass.sum()
        below = np.cumsum(marginal) - marginal / 2
        levels = np.interp(target.reference.quantiles[:, index], axis, below)
        np.testing.assert_allclose(levels, target.reference.levels, atol=2e-4)
        assert marginal @ axis == pytest.approx(target.reference.mean[index], abs=1e-4)


def test_funnel_bananas_and_products_match_their_exact_draws():
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((20_000, 6))
    funnel = np.column_stack([3 * noise[:, 0], noise[:, 1:] * np.exp(1.5 * noise[:, :1])])
    chain = noise[:, :3].copy()
    for index in (1, 2):
        chain[:, index] = 0.8 * chain[:, index - 1] + 0.6 * noise[:, index]
    shuffle = np.random.default_rng(0).permutation(6)
    bananas = np.column_stack([chain, chain**2 + 0.5 * noise[:, 3:]])[:, shuffle]
    a, b, rest = np.split(noise, 3, axis=1)
    products = np.column_stack([a, b, a * b + 0.5 * rest])[:, shuffle]
    for name, draws, log_jacobian in [
        ("products-6", products, np.log(0.5**2)),
        ("funnel-6", funnel, np.log(3) + 7.5 * noise[:, 0]),
        ("bananas-6", bananas, np.log(0.6**2 * 0.5**3)),
    ]:
        target = targets.load(name)
        assert scoring.score(target, draws[None]).right
        expected = stats.norm.logpdf(noise).sum(axis=1) - log_jacobian
        np.testing.assert_allclose(jax.jit(jax.vmap(target.logdensity_fn))(draws), expected)


def test_shell_matches_its_exact_draws():
    rng = np.random.default_rng(0)
    directions, radii = rng.standard_normal((20_000, 6)), rng.normal(1, 0.03, 400_000)
    radii = rng.choice(radii, (20_000, 1), p=radii**5 / np.sum(radii**5))
    draws = radii * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    assert scoring.score(targets.load("shell-6"), draws[None]).right


def test_posteriordb_is_read_from_a_checkout(tmp_path):
    rng = np.random.default_rng(0)
    names = [f"theta[{index}]" for index in range(1, 9)] + ["mu", "tau"]
    chains = [{name: rng.normal(i, 1, 500).tolist() for i, name in enumerate(names)} for _ in "ab"]
    for folder, stem, content in [
        ("data/data", "eight_schools", {"y": [1] * 8, "sigma": [2] * 8}),
        ("reference_posteriors/draws/draws", "eight_schools-eight_schools_noncentered", chains),
    ]:
        path = tmp_path / "posterior_database" / folder
        path.mkdir(parents=True)
        with zipfile.ZipFile(path / f"{stem}.json.zip", "w") as archive:
            archive.writestr(f"{stem}.json", json.dumps(content))

    target = targets.load("eight-schools", tmp_path)
    np.testing.assert_allclose(target.reference.mean, np.arange(10), atol=0.15)
    position = np.array([0.5] * 8 + [1.0, 4.0])
    np.testing.assert_allclose(target.report(position), [3] * 8 + [1, 4])
    schools = 8 * (stats.norm.logpdf(0.5) + stats.norm.logpdf(1, 3, 2))
    expected = schools + stats.norm.logpdf(1, 0, 5) + stats.cauchy.logpdf(4, 0, 5)
    assert target.logdensity_fn(position) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("garch", "--posteriordb"),
        ("boehm", "--petab"),
        ("bananas-7", "Unknown"),
        ("products-8", "Unknown"),
    ],
)
def test_unavailable_problems_say_why(name, message):
    with pytest.raises(ValueError, match=message):
        targets.load(name)


def test_maple_reference_coordinates_are_invertible_and_keep_volume():
    position = targets.load("maple").initial_position
    straight = maple_reference.straighten(position)
    np.testing.assert_allclose(maple_reference.bend(straight), position, atol=1e-12)
    assert abs(straight[5]) < 0.01 < abs(position[5])
    moved = maple_reference.straighten(position + 1e-6 * np.eye(10))
    assert np.linalg.det((moved - straight) / 1e-6) == pytest.approx(1, abs=1e-4)
