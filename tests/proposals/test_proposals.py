"""Each proposal's draws follow its own `log_prob`.

If they do, then the draws in any cell, each weighed by one over its density, add up to the cell's
volume.
"""

from dataclasses import replace

import chex
import jax
import numpy as np
import pytest
from scipy import special

from tests.runs import rough_proposal, screened_run
from tmmcm.arrays import entry
from tmmcm.maps.bounds import make_box
from tmmcm.maps.layers import one_of
from tmmcm.proposals.laws import FewWide, Normal, Student
from tmmcm.proposals.mixture import _SLACK
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.refit import Sample, refit_all
from tmmcm.warmup.warm_up import proposal_like

KEY, COUNT, LARGEST_Z = np.array([0, 1], np.uint32), 200_000, 5
each_namespace = pytest.mark.parametrize("run", [lambda f: f, jax.jit], ids=["numpy", "jax"])


def assert_volumes(coordinates, edges, volumes, log_probs, num_drawn):
    def mean_in_cells(values):
        return np.histogramdd(np.transpose(coordinates), edges, weights=values)[0] / num_drawn

    is_near = np.all([(x > e[0]) & (x < e[-1]) for x, e in zip(coordinates, edges, strict=True)], 0)
    weights = np.exp(-np.where(is_near, log_probs, 0))
    means = mean_in_cells(weights)
    errors = np.sqrt((mean_in_cells(weights**2) - means**2) / num_drawn)
    assert np.abs((means - volumes) / errors).max() < LARGEST_Z
    assert np.median(errors / volumes) < 0.1


def assert_banana_volumes(positions, log_probs, num_drawn):
    """The cells bend with the banana, which keeps their areas."""
    x1, x2 = np.asarray(positions)
    edges = np.linspace(-2, 2, 5), np.linspace(-1, 1, 5)
    assert_volumes([x1, x2 - x1**2], edges, 0.5, log_probs, num_drawn)


@each_namespace
@pytest.mark.parametrize("dimension", [1, 5])
@pytest.mark.parametrize("law", [Normal(), Student(), FewWide()], ids=lambda x: type(x).__name__)
def test_laws(law, dimension, run):
    def draw(key, normals):
        references = law.sample(key, normals)
        return references, law.log_prob(references)

    normals = np.random.default_rng(0).normal(size=(dimension, COUNT))
    references, log_probs = run(draw)(KEY, normals)
    radii = np.linalg.norm(references, axis=0)
    edges = np.quantile(radii, [0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.96, 0.985, 0.995])
    balls = np.pi ** (dimension / 2) / special.gamma(dimension / 2 + 1) * edges**dimension
    assert_volumes([radii], [edges], np.diff(balls), log_probs, COUNT)


@each_namespace
def test_a_mixture_in_every_part_of_a_batch(run):
    proposal = rough_proposal()
    shares = np.asarray(proposal.mixture.shares)
    # Every part that was fitted gets a say, the maps and the patches alike.
    shares = np.concatenate([[0.3, 0.2], 0.5 * (shares[2:] > 0) / np.sum(shares[2:] > 0)])

    def draw(key, proposal):
        located = proposal.box.locate(proposal.mixture.sample(key, COUNT))
        return located.positions, proposal.mixture.log_prob(located.points) - located.log_dets

    proposal = replace(proposal, mixture=replace(proposal.mixture, shares=shares))
    positions, log_probs = jax.device_get(run(draw)(KEY, proposal))
    # Chains take their draws in order, and in turn.
    for part in (slice(None), slice(COUNT // 5), slice(-COUNT // 5, None), slice(1, None, 4)):
        assert_banana_volumes(positions[:, part], log_probs[part], len(log_probs[part]))
    # Neighbours are independent.
    ranks = np.argsort(np.argsort(log_probs))
    assert abs(np.corrcoef(ranks[1:], ranks[:-1])[0, 1]) < LARGEST_Z / np.sqrt(COUNT)


@each_namespace
def test_the_bound_that_comes_with_a_draw_holds_and_is_close(run):
    def gaps(key, mixture):
        points, bounds = mixture.sample_with_bounds(key, 5000)
        return mixture.log_prob(points) - bounds

    mixture, gaps = rough_proposal().mixture, run(gaps)
    assert gaps(KEY, mixture).min() > 0
    for part in np.flatnonzero(mixture.shares)[:3]:
        alone = replace(mixture, shares=0.5 * np.eye(len(mixture.shares))[part])
        np.testing.assert_allclose(gaps(KEY, alone), _SLACK, atol=1e-6)


@each_namespace
def test_a_screened_proposal(run):
    def draw(key, proposal):
        batch = proposal.sample(key, COUNT // 2)
        return batch, proposal.log_prob(batch.located)

    proposal = screened_run().proposal
    # A higher level makes the screen drop most draws, however good the mixture is.
    screen = replace(proposal.screen, level=proposal.screen.level + 1, log_floor=np.array(-3.0))
    batch, log_probs = jax.device_get(run(draw)(KEY, replace(proposal, screen=screen)))
    assert batch.num_drawn > COUNT and batch.located.is_inside.all()
    np.testing.assert_allclose(batch.log_probs, log_probs, atol=1e-4)
    log_probs = batch.log_probs - batch.located.log_dets
    assert_banana_volumes(batch.located.positions, log_probs, batch.num_drawn)


@pytest.mark.parametrize("dimension", [3, pytest.param(13, marks=pytest.mark.slow)])
def test_numpy_skips_only_what_makes_no_difference(dimension):
    """It leaves out missing parents, unused terms and idle patches, and XLA does not."""
    rng = np.random.default_rng(0)
    points = rng.gamma(3, size=(dimension, 3000))
    points[1:] += 0.2 * points[:-1] ** 2
    weights = np.full(3000, 1 / 3000)
    box = make_box(np.full(dimension, -np.inf), np.full(dimension, np.inf), smooth=False)
    with np.errstate(all="ignore"):
        mixture = proposal_like(KEY, Plan(dimension, 32, 1e5, 1e4), box, points)[0].mixture
        for _ in range(3):
            mixture = refit_all(KEY, mixture, Sample(points, weights, 0 * weights), 500, 6)[0]
    assert (mixture.shares > 0).sum() > 5 and mixture.patches.bends.any()
    # The patches' inverse copies its matrices for a few points, and loops over them for many.
    for count in (20, 6000):
        references, choices = 3 * rng.normal(size=(dimension, count)), rng.integers(6, size=count)
        columns = mixture.patches.inverse(choices, references)
        back = mixture.patches.forward(columns)[choices, :, np.arange(count)].T
        np.testing.assert_allclose(back, references, atol=1e-7)

    def outputs(mixture, columns):
        return (
            mixture.log_parts(columns),
            mixture.log_prob(columns),
            entry(mixture.maps, 0)._inverse(columns / 9),
            entry(mixture.maps, 1)._forward(columns[:, :2]),  # So few go through at once.
        )

    # Five patches fill one compiled group, and a second that overlaps it.
    mixture = replace(mixture, shares=mixture.shares * (np.cumsum(mixture.shares > 0) <= 7))
    assert (mixture.shares > 0).sum() == 7
    columns = columns[:, :500]
    parts, whole, _, (references, log_dets) = on_host = outputs(mixture, columns)
    chex.assert_trees_all_close(on_host, jax.jit(outputs)(mixture, columns), rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(whole, mixture.log_blend(parts))
    chex.assert_trees_all_close(
        one_of(mixture.maps, 1)._forward(columns[:, :2]), (references, log_dets)
    )
