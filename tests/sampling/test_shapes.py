"""Small stand-ins for the shapes of calibration posteriors, under default settings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import tmmcm
from tests.known import assert_evidence, assert_mean, assert_standard_normal
from tmmcm.driver import loop
from tmmcm.warmup import rounds

each_precision = pytest.mark.parametrize("has_x64", [True, False], ids=["float64", "float32"])


def converged_run(logdensity, start, bounds, has_x64=True):
    with jax.enable_x64(has_x64):
        result = tmmcm.sample(0, logdensity, start, bounds=bounds)
    assert result.converged, result.warnings
    return result, np.moveaxis(result.samples, -1, 0)


def log_normal(x, mean, sd):
    return jax.scipy.stats.norm.logpdf(x, mean, sd)


def test_a_slab_that_runs_to_the_walls():
    """Two parameters are known on one side only, and the start is in a corner."""

    def slab(x):
        return jnp.sum(jax.nn.log_sigmoid(8 * jnp.array([x[0] - 1, -x[1] - 2]))) + log_normal(
            x[2], 0.3 * x[0], 0.05
        )

    def mass(width):  # Of a sigmoid, from far below its edge to `width` above it.
        return np.logaddexp(0, 8 * width) / 8

    result, (a, b, c) = converged_run(slab, [4.9, -4.9, 1.5], (-5, 5))
    for width in (0.2, 2, 2.9):
        assert_mean(a < 1 + width, mass(width) / mass(4))
        assert_mean(b > -2 - width, mass(width) / mass(3))
    assert_standard_normal((c - 0.3 * a) / 0.05)
    assert_evidence(result, np.log(mass(4) * mass(3)))


@each_precision
def test_ridges_that_meet_at_a_corner(has_x64):
    """Only the sum of two rates is known, and they are sampled as logarithms."""

    def ridges(x):
        return log_normal(jnp.logaddexp(x[0], x[1]), 0, 0.03)

    def length(below):
        """With u = x1 - x0 and the log sum s as coordinates, the Jacobian is 1."""
        return stats.norm(0, 0.03).expect(lambda s: np.log(np.expm1(s - below)), lb=-0.3, ub=0.3)

    result, (a, b) = converged_run(ridges, [0.0, -6], (-8, 3), has_x64)
    for arm in (a, b):
        for level in (-7, -3):
            assert_mean(arm < level, (length(-8) - length(level)) / (2 * length(-8)))
    assert_standard_normal(np.logaddexp(a, b) / 0.03)
    assert_evidence(result, np.log(2 * length(-8)))


def test_a_light_branch():
    """A thin arm with 4% of the mass leaves the bulk at a right angle."""

    def branched(x):
        bulk = log_normal(x[0], 0, 1) + log_normal(x[1], 0, 0.1)
        arm = log_normal(x[0], 1, 0.1) + log_normal(x[1], 2.5, 1.2)
        return jnp.logaddexp(np.log(0.96) + bulk, np.log(0.04) + arm)

    result, (_, b) = converged_run(branched, [0.0, 0], (-10, 10))
    for level in (0.7, 3.5):
        assert_mean(b > level, 0.04 * special.ndtr((2.5 - level) / 1.2))
    assert_evidence(result, 0)


def two_modes(x):
    near, far = log_normal(x, -6, 0.3).sum(), log_normal(x, 5, 0.5).sum()
    return jnp.logaddexp(np.log(0.3) + near, np.log(0.7) + far)


@each_precision
def test_a_distant_mode(has_x64):
    result, (a, _) = converged_run(two_modes, [-6.0, -6], (-10, 10), has_x64)
    assert_mean(a > 0, 0.7)
    assert_evidence(result, 0)
    assert result.caveat is None and not result.warnings


@each_precision
def test_a_mode_that_the_search_loses_on_its_way(has_x64):
    """The heaviest is the narrowest, so its members look the worst until they are near its top."""
    means = np.array([[-6.0, 5, 0, 2], [5, 4, -6, -3], [1, -6, 4, -5]])
    sds, weights = np.array([[0.4], [0.2], [0.3]]), np.array([0.2, 0.5, 0.3])

    def three_modes(x):
        return jax.nn.logsumexp(np.log(weights) + log_normal(x, means, sds).sum(axis=1))

    with pytest.warns(tmmcm.SamplingWarning, match="3 separate modes"):
        result, (a, *_) = converged_run(three_modes, means[0], (-10, 10), has_x64)
    for mean, weight in zip(means, weights, strict=True):
        assert_mean(np.abs(a - mean[0]) < 2, weight)
    assert_evidence(result, 0)


def test_without_exploring_the_run_stays_near_the_start():
    result = tmmcm.sample(0, two_modes, [-6.0, -6], bounds=(-10, 10), explore=False)
    assert result.samples.max() < 0 and result.caveat is None
    assert_standard_normal((result.samples[..., 0] + 6) / 0.3)
    assert_evidence(result, np.log(0.3))


def test_a_run_too_short_for_a_search_speaks_only_for_its_region():
    with pytest.warns(tmmcm.SamplingWarning, match="too short for a search"):
        result = tmmcm.sample(0, two_modes, [-6.0, -6], bounds=(-10, 10), max_evaluations=5000)
    assert "only for the region" in result.caveat and result.caveat in str(result.summary())


def needle_beside_a_light_hill(x):
    needle, hill = log_normal(x, -6, 0.01).sum(), log_normal(x, 3, 1).sum()
    return jnp.logaddexp(needle, np.log(1e-4) + hill)


@pytest.mark.filterwarnings("ignore::tmmcm.SamplingWarning")
def test_searches_that_fail_leave_a_fixed_warm_up_enough_to_learn_from(monkeypatch):
    learn, spent = rounds.learn, []
    monkeypatch.setattr(rounds, "learn", lambda *args: spent.append(args[-1]) or learn(*args))
    options = {"bounds": (-10, 10), "num_warmup": 2500, "num_samples": 500, "explore": True}
    tmmcm.sample(0, needle_beside_a_light_hill, np.full(4, -6.0), **options)
    assert spent[0] < 0.6 * 4 * 2500


def test_a_needle_that_the_search_cannot_find_gets_a_caveat():
    with pytest.warns(tmmcm.SamplingWarning, match="did not find this posterior by itself"):
        result = tmmcm.sample(0, needle_beside_a_light_hill, np.full(4, -6.0), bounds=(-10, 10))
    assert result.converged and "only for the region" in result.caveat
    assert_evidence(result, np.log1p(1e-4))


def test_a_start_and_a_search_that_agree_on_a_poor_fit_do_not_vouch_for_a_later_find():
    """One needle stands on the hill, where going uphill leads. Nothing leads to its twin."""

    def twins(x):
        return jnp.logaddexp(needle_beside_a_light_hill(x), log_normal(x, 3, 0.01).sum())

    with pytest.warns(tmmcm.SamplingWarning, match="did not find this posterior by itself"):
        result = tmmcm.sample(0, twins, np.full(4, 1.0), bounds=(-10, 10))
    assert result.converged and "only for the region" in result.caveat
    assert_evidence(result, np.log1p(1e-4))


def test_more_modes_than_there_is_room_for_are_reported():
    def egg_box(x):
        return 200 * jnp.cos(2 * np.pi * x).sum()

    with pytest.warns(tmmcm.SamplingWarning, match="many modes"):
        result = tmmcm.sample(0, egg_box, np.zeros(2), bounds=(-3.5, 3.5), surrogate=False)
    assert not result.converged and result.log_evidence_error == np.inf


def test_mass_that_the_proposal_misses_is_reported_with_its_place(monkeypatch):
    """The search sees both modes, but the chains get a proposal that knows only the start's."""
    options = {"bounds": (-10, 10), "parameter_names": ["a", "b"]}
    blind = tmmcm.sample(0, two_modes, [-6.0, -6], explore=False, **options)
    start_chains = loop.start_chains

    def blinded(*args):
        sampler, here = start_chains(*args), blind.samples[:, -1]
        states = sampler.states._replace(position=here, logdensity=blind.logdensity[:, -1])
        return sampler._replace(proposal=blind.proposal, states=states)

    monkeypatch.setattr(loop, "start_chains", blinded)
    with pytest.warns(tmmcm.SamplingWarning, match=r"not converged.* at [ab] = [3-7]\."):
        result = tmmcm.sample(0, two_modes, [-6.0, -6], **options)
    assert not result.converged and result.summary().rhat.max() < 1.01
    assert_evidence(result, 0, largest_error=np.inf)


@pytest.mark.filterwarnings("ignore:The run has not converged")
@pytest.mark.slow
def test_the_evidence_of_a_sequential_kernel_under_bounds_has_an_honest_error():
    """Most of the normal lies outside the box, where proposals are dropped uncounted."""
    exact = 2 * np.log(stats.norm.cdf(0.5) - stats.norm.cdf(-0.5))
    options = {"bounds": (-0.5, 0.5), "kernel": "rwm", "max_evaluations": 6000, "explore": False}
    z_scores = []
    for seed in range(12):
        result = tmmcm.sample(seed, standard_normal, [0.0, 0], **options)
        z_scores.append((result.log_evidence - exact) / result.log_evidence_error)
    assert stats.chi2(12).ppf(1e-4) < np.sum(np.square(z_scores)) < stats.chi2(12).isf(1e-4)


def standard_normal(x):
    return log_normal(x, 0, 1).sum()


def peak_on_a_hill(x, width):
    hill, peak = log_normal(x, 0, 1).sum(), log_normal(x, 0, width).sum()
    return jnp.logaddexp(np.log(0.6) + hill, np.log(0.4) + peak)


@pytest.mark.parametrize(
    ("dimension", "width", "bounds", "has_x64"),
    [(2, 0.002, None, False), (4, 0.02, (-8, 8), True)],
)
def test_a_narrow_peak_on_a_broad_one(dimension, width, bounds, has_x64):
    """No draw from the hill would hit it, and every climb settles over the hill."""
    result, draws = converged_run(
        lambda x: peak_on_a_hill(x, width), np.ones(dimension), bounds, has_x64
    )
    for radius in (2 * width, 0.5, 2):
        shares = stats.chi2.cdf([radius**2, (radius / width) ** 2], dimension)
        assert_mean(np.linalg.norm(draws, axis=0) < radius, shares @ [0.6, 0.4])
    assert_evidence(result, 0)
