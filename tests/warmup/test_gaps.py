"""A bulk that the maps fit well, with light, bent branches that they do not."""

from functools import cache
from itertools import permutations

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special

import tmmcm
from tests.known import assert_evidence, assert_mean
from tmmcm.warmup import rounds, warm_up

DIMENSION, SHARE, MIDDLE, LENGTH, WIDTH = 5, 0.003, 2.0, 1.3, 0.35
BOUNDS = -8, 8


def bulk(x):
    return norm.logpdf(x, 0, 0.3).sum()


def branched(x):
    """Each parameter has a branch, along which the next two follow a curve."""

    def branch(x):
        curve = jnp.array([jnp.sin(x[0]), -0.15 * x[0] ** 2, 0, 0])
        return norm.logpdf(x[0], MIDDLE, LENGTH) + norm.logpdf(x[1:], curve, WIDTH).sum()

    branches = jax.vmap(branch)(jnp.stack([jnp.roll(x, -i) for i in range(DIMENSION)]))
    return jax.nn.logsumexp(jnp.append(np.log(SHARE) + branches, bulk(x)))


def branch_draws(count):
    """Exact ones, as columns: so many on each branch."""
    z = np.random.default_rng(0).normal(size=(DIMENSION, count))
    own = MIDDLE + LENGTH * z[0]
    others = np.array([np.sin(own), -0.15 * own**2, 0 * own, 0 * own]) + WIDTH * z[1:]
    return np.hstack([np.roll(np.vstack([own, others]), i, axis=0) for i in range(DIMENSION)])


def log_weights_on_branches(result):
    """Over the mean weight. The draws are too few there to show what the proposal lacks."""
    draws, proposal = branch_draws(2000), result.proposal
    draws = draws[:, (abs(draws) < BOUNDS[1]).all(axis=0)]
    located = proposal.box.place(draws)
    log_probs = proposal.log_prob(located) - np.log(proposal.pass_rate)
    return jax.vmap(branched, 1)(draws) + located.log_dets - log_probs - result.log_evidence


class LearnedError(Exception):
    """Ends a run at whichever stage follows its rounds."""


def has_gaps(logdensity, seed):
    """Whether the surrogate is called in, though the proposal looks good."""

    def guide(plan, learned, *_):
        raise LearnedError(not rounds.needs_surrogate(plan, learned, 0))

    def confirm(*_):
        raise LearnedError(False)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(LearnedError) as ending:
        patch.setattr(warm_up, "guide", guide)
        patch.setattr(warm_up, "confirm", confirm)
        tmmcm.sample(seed, logdensity, np.zeros(DIMENSION), bounds=BOUNDS)
    return ending.value.args[0]


def test_a_smooth_posterior_leaves_no_gaps():
    assert not has_gaps(bulk, 0)


@cache
def seed_with_gaps():
    """Most have some, but which do depends on the processor's rounding."""
    return next((seed for seed in range(4, 12) if has_gaps(branched, seed)), None)


def test_light_branches_call_in_the_surrogate_though_the_proposal_looks_good():
    assert seed_with_gaps() is not None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tmmcm.SamplingWarning")
def test_the_surrogate_fills_the_gaps():
    result = tmmcm.sample(seed_with_gaps(), branched, np.zeros(DIMENSION), bounds=BOUNDS)
    total = 1 + DIMENSION * SHARE
    assert result.proposal.screen.log_floor < 0
    for values in np.moveaxis(result.samples, -1, 0):
        assert_mean(values > 2.5, SHARE * special.ndtr((MIDDLE - 2.5) / LENGTH) / total)
    assert_evidence(result, np.log(total))
    assert np.mean(log_weights_on_branches(result) > np.log(5)) < 0.03


@pytest.mark.filterwarnings("ignore:The search did not find")
def test_a_surrogate_that_only_does_harm_is_dropped():
    """It cannot resolve needles that lie hundreds of their widths apart."""
    modes = np.array(list(permutations([-6.0, 1, 5])))

    def needles(x):
        return jax.nn.logsumexp(norm.logpdf(x, modes, 0.01).sum(axis=1))

    result = tmmcm.sample(0, needles, modes[0], bounds=BOUNDS, surrogate=True)
    assert result.converged and result.proposal.screen.log_floor == 0
    for mode in modes:
        assert_mean(np.abs(result.samples - mode).max(axis=-1) < 1, 1 / 6)
