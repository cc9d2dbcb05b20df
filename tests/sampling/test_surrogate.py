"""Cheap stand-ins for the model lead the run, and the draws stay exact whatever they say."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import tmmcm
from tests.known import (
    BANANA_LOG_INTEGRAL,
    assert_banana,
    assert_evidence,
    assert_mean,
    assert_standard_normal,
    banana,
)
from tests.runs import near_banana, screened_run
from tmmcm.driver import loop
from tmmcm.fitting.moments import Gaussian
from tmmcm.fitting.surrogate import blank_surrogate
from tmmcm.proposals.screened import Batch, Screen
from tmmcm.warmup import finds, follow, frontier, rounds
from tmmcm.warmup.plan import Plan

START = np.zeros(2)
pytestmark = pytest.mark.filterwarnings("ignore:The run has not converged")


def test_a_screened_run_is_right():
    result = screened_run()
    assert result.proposal.screen.log_floor < 0
    assert_banana(result.samples)
    assert_evidence(result, BANANA_LOG_INTEGRAL)


def test_a_deliberately_wrong_surrogate_still_gives_exact_draws(monkeypatch):
    start_chains = loop.start_chains

    def with_a_shifted_surrogate(*args):
        sampler = start_chains(*args)
        screen = sampler.proposal.screen
        frame = screen.surrogate.frame
        frame = replace(frame, centre=frame.centre + np.array([0.5, -0.4]))
        screen = replace(screen, surrogate=replace(screen.surrogate, frame=frame))
        return sampler._replace(proposal=replace(sampler.proposal, screen=screen))

    monkeypatch.setattr(loop, "start_chains", with_a_shifted_surrogate)
    result = tmmcm.sample(0, banana, START, surrogate=True, num_warmup=300, num_samples=10_000)
    believed = result.proposal.screen.surrogate.predict(np.asarray(result.samples[0]).T)
    assert result.proposal.screen.log_floor < 0 and np.std(believed - result.logdensity[0]) > 1
    assert_banana(result.samples)
    assert_evidence(result, BANANA_LOG_INTEGRAL)


@pytest.mark.filterwarnings("ignore:.*NaN")
@pytest.mark.slow
@pytest.mark.parametrize("has_x64", [True, False], ids=["float64", "float32"])
def test_impossible_regions_failed_solves_and_noise(has_x64):
    def solver(x):
        value = banana(x) + 0.05 * jnp.sin(3e3 * x[0] + 7e3 * x[1])
        return jnp.where(x[0] < -0.5, -jnp.inf, jnp.where(x[0] > 1.5, jnp.nan, value))

    with jax.enable_x64(has_x64):
        result = tmmcm.sample(0, solver, START, surrogate=True, max_evaluations=4000)
    x1, x2 = np.moveaxis(result.samples, -1, 0)
    assert x1.min() >= -0.5 and x1.max() <= 1.5 and result.num_invalid > 0
    for level in (0.05, 0.5, 0.95):
        assert_mean(x1 < stats.truncnorm(-0.5, 1.5).ppf(level), level)
    assert_standard_normal(2 * (x2 - x1**2))


@pytest.mark.parametrize(
    "rise, wide_open",
    [(-1.0, np.inf), pytest.param(np.inf, 0.01, marks=pytest.mark.slow)],
    ids=["growing", "cut short"],
)
def test_a_warm_up_that_was_still_finding_mass_has_not_converged(monkeypatch, rise, wide_open):
    assert screened_run().converged
    monkeypatch.setattr("tmmcm.warmup.finds._SURPRISE", -1.0)
    monkeypatch.setattr("tmmcm.warmup.finds._RISE", rise)
    monkeypatch.setattr("tmmcm.warmup.guided._BRANCH_STEPS", 300)
    monkeypatch.setattr("tmmcm.warmup.pace._WIDE_OPEN", wide_open)
    result = tmmcm.sample(0, banana, START, surrogate=True, num_warmup=200, num_samples=2000)
    assert not result.converged and "still finding thin branches" in result.warnings[0]


def branching_run(monkeypatch):
    monkeypatch.setattr("tmmcm.warmup.finds._SURPRISE", -1.0)
    monkeypatch.setattr("tmmcm.warmup.finds._RISE", np.inf)
    monkeypatch.setattr("tmmcm.warmup.guided._BRANCH_STEPS", 300)
    monkeypatch.setattr("tmmcm.warmup.guided._BAFFLED", np.inf)
    monkeypatch.setattr("tmmcm.warmup.reinforce._SURVEYS", 2)
    with pytest.warns(tmmcm.SamplingWarning, match="light, thin branches"):
        return tmmcm.sample(0, banana, START, max_evaluations=2400, num_samples=125, surrogate=True)


@pytest.mark.slow
def test_a_run_whose_last_scouts_find_nothing_keeps_its_mixture(monkeypatch):
    usual = screened_run().proposal.mixture  # Cached, so it must not be made under a patch.
    monkeypatch.setattr("tmmcm.warmup.reinforce.is_believed", lambda *_: False)
    result = branching_run(monkeypatch)
    assert len(result.proposal.mixture.shares) == len(usual.shares)
    assert_mean(result.samples[..., 1], 1.0, least_ess=100)


@pytest.mark.slow
def test_a_warm_up_that_keeps_branching_runs_longer_is_reinforced_and_says_so(
    monkeypatch, tmp_path
):
    usual = screened_run().proposal.mixture
    result = branching_run(monkeypatch)
    assert result.logdensity.shape == (4, 125) and "quantiles may be off" in result.caveat
    assert 0.72 * 2400 + 500 < result.num_evaluations <= 2400
    assert_mean(result.samples[..., 1], 1.0, least_ess=100)

    tmmcm.save(tmp_path / "proposal", result.proposal)
    mixture = jax.device_get(tmmcm.load(tmp_path / "proposal").mixture)
    added = mixture.shares[len(usual.shares) :]
    assert (added > 0).sum() > 10 and 0.3 < added.sum() < 0.7
    points = mixture.sample(np.zeros(2, np.uint32), 20_000)
    weights = np.exp(banana(points) - mixture.log_prob(points) - BANANA_LOG_INTEGRAL)
    assert abs(weights.mean() - 1) < 4 * stats.sem(weights) < 0.03


@pytest.mark.slow
def test_a_network_that_stays_surprised_grows_and_is_stored_whole(monkeypatch, tmp_path):
    usual = screened_run().proposal.screen.surrogate
    monkeypatch.setattr("tmmcm.warmup.guided._PATIENCE", 2)
    monkeypatch.setattr("tmmcm.warmup.guided._BAFFLED", -1.0)
    result = tmmcm.sample(0, banana, START, surrogate=True, num_warmup=300, num_samples=3000)
    assert_banana(result.samples)
    tmmcm.save(tmp_path / "proposal", result.proposal)
    grown = tmmcm.load(tmp_path / "proposal").screen.surrogate
    assert len(grown.network.hidden) > len(usual.network.hidden)
    assert grown.network.has_ramps and not usual.network.has_ramps
    assert np.std(grown.predict(np.asarray(result.samples[0]).T) - result.logdensity[0]) < 0.2


@pytest.mark.parametrize(
    "dimension, total, expected", [(8, 80_000, 6), (20, 66_000, 13), (20, 20_000, 6)]
)
def test_poor_maps_get_a_longer_trial_in_many_dimensions_if_it_is_affordable(
    dimension, total, expected
):
    plan, zeros = Plan(dimension, 32, total, 0.72 * total), np.zeros(100)
    batch = Batch.empty(np, dimension, 100)
    poor = rounds.Learned(None, batch, zeros, np.full(4, 0.05), 0, 0, 0, 0)
    is_due = [rounds.needs_surrogate(plan, poor._replace(num_rounds=n), 0) for n in range(20)]
    assert is_due.index(True) == expected


@pytest.mark.parametrize(
    "is_fixed, spent, expected", [(True, 15_000, 4), (True, 8_000, 6), (False, 15_000, 6)]
)
def test_poor_maps_get_a_shorter_trial_when_a_fixed_warm_up_is_running_out(
    is_fixed, spent, expected
):
    plan, batch = Plan(8, 16, 60_000, 20_000, is_fixed), Batch.empty(np, 8, 100)
    poor = rounds.Learned(None, batch, np.zeros(100), np.full(4, 0.05), 0, 0, 0, 0)
    is_due = [rounds.needs_surrogate(plan, poor._replace(num_rounds=n), spent) for n in range(20)]
    assert is_due.index(True) == expected


def test_a_surrogate_that_rules_out_everything_still_has_draws():
    proposal = jax.device_get(screened_run().proposal)
    surrogate = proposal.screen.surrogate
    network = surrogate.network._replace(last=surrogate.network.last * np.nan)
    screen = replace(proposal.screen, surrogate=replace(surrogate, network=network))
    log_weights = follow.free_draws(np.zeros(2, np.uint32), proposal, screen, False)[2]
    assert len(log_weights) > 0 and log_weights.max() < -1e29


@pytest.mark.parametrize("is_wary", [False, True])
def test_a_last_fit_is_not_believed_where_the_fit_before_it_saw_nothing(is_wary):
    key, proposal = np.zeros(2, np.uint32), jax.device_get(screened_run().proposal)
    earlier = proposal.screen.surrogate
    wide = blank_surrogate(key, Gaussian(np.zeros(2), 10 * np.eye(2)))
    screen = replace(proposal.screen, surrogate=replace(wide, offset=earlier.offset))
    points, _, log_weights = follow.free_draws(key, proposal, screen, is_wary)
    heaviest = points[:, np.argsort(log_weights)[-5:]]
    is_mirage = earlier.predict(heaviest) < earlier.offset - 15
    assert is_mirage.any() != is_wary


def test_growth_is_the_share_of_mass_that_the_earlier_surrogate_lacked():
    def screen(scale, reach):  # Untrained, a surrogate is its Gaussian, with a peak at 0.
        gaussian = Gaussian(np.zeros(2), np.diag([scale, 1.0]))
        return Screen(blank_surrogate(np.zeros(2, np.uint32), gaussian), 0.0, 0.0, reach)

    old, new = screen(0.85, 0.0), screen(1.0, 0.5)
    points = np.random.default_rng(0).uniform(-6, 6, (2, 400_000))
    edge = np.sqrt(2 * finds._RISE / (0.85**-2 - 1))
    grown = finds.share_grown(old, new, points, new.log_density(points))
    assert grown == pytest.approx(2 * stats.norm.sf(edge), rel=0.1)
    assert finds.share_grown(new, old, points, old.log_density(points)) == 0
    log_weights = new.log_density(points)
    log_weights[np.argmax(points[0])] = 50.0
    assert finds.share_grown(old, new, points, log_weights) == pytest.approx(grown, rel=0.1)


def test_doubt_ignores_a_parameter_that_the_surrogate_does_not_look_at():
    rng = np.random.default_rng(0)
    surrogate = blank_surrogate(np.zeros(2, np.uint32), Gaussian(np.zeros(2), np.eye(2)))
    network = surrogate.network._replace(first=surrogate.network.first * np.float32([1, 0, 1]))
    points = np.array([[0.0, 0.0, 1.5], [0.0, 5.0, 0.0]])
    seen = rng.uniform(-1, 1, (2, 500))
    surrogate = replace(surrogate, network=network)
    within, aside, beyond = frontier._Familiar.of(surrogate, seen).log_doubts(surrogate, points)
    assert aside == pytest.approx(within, abs=1e-3) and beyond > within + 3


def test_a_small_budget_wastes_little_on_filling_batches():
    # A quarter of such short runs say that they have not converged, and rounding decides which.
    for seed in range(5):
        result = tmmcm.sample(seed, banana, START, max_evaluations=790)
        assert 787 <= result.num_evaluations <= 790
        if result.converged:
            break
    assert result.converged
    assert_banana(result.samples)


def test_one_mirage_does_not_make_the_screen_refuse_every_draw():
    proposal = screened_run().proposal
    log_weights = np.random.default_rng(0).normal(size=5120)
    log_weights[0] = 200.0
    assert follow.with_level(proposal, proposal.screen, log_weights, 0.04).pass_rate > 0.03


def test_a_small_budget_is_enough():
    result = tmmcm.sample(0, tmmcm.black_box(banana), START, max_evaluations=1000)
    assert result.num_evaluations <= 1000
    assert_banana(result.samples)


@pytest.fixture
def brief_coarse_warm_up(monkeypatch):
    monkeypatch.setattr("tmmcm.warmup.coarse._COARSE_BUDGET", (600, 400))


def counted(density):
    calls = []
    return tmmcm.black_box(lambda x: calls.append(x) or density(x)), calls


@pytest.mark.slow
def test_a_coarse_model_pays_for_the_warm_up(brief_coarse_warm_up):
    (fine, fine_calls), (coarse, coarse_calls) = counted(banana), counted(near_banana)
    result = tmmcm.sample(0, fine, START, coarse=coarse, max_evaluations=1500)
    assert_banana(result.samples)
    assert_evidence(result, BANANA_LOG_INTEGRAL)
    assert result.num_evaluations == len(fine_calls) <= 1500
    assert result.num_coarse_evaluations == len(coarse_calls) > 0
    assert result.logdensity.size > 0.75 * len(fine_calls)


# With 6, no round on the true model comes upon the tail.
@pytest.mark.parametrize("seed", [0, 6])
@pytest.mark.slow
def test_a_coarse_model_that_cuts_a_tail_short_is_corrected_there(brief_coarse_warm_up, seed):
    def short(x):
        return banana(x) - 2 * jnp.maximum(x[0] - 0.7, 0) ** 3

    result = tmmcm.sample(seed, banana, START, coarse=short, max_evaluations=3000)
    assert result.converged and result.logdensity.size > 2500
    assert_banana(result.samples)
    assert_mean(result.samples[..., 0] > 2, stats.norm.sf(2))


def misleading(x):
    return -50 * (x[0] - 6) ** 2 - 50 * (x[1] + 5) ** 2


def narrow(x):
    return 25 * banana(x)


@pytest.mark.parametrize(("coarse", "bounds"), [(misleading, None), (narrow, (-9, 40))])
@pytest.mark.slow
def test_a_poor_coarse_model_leaves_the_answer_right(brief_coarse_warm_up, coarse, bounds):
    result = tmmcm.sample(0, banana, START, bounds=bounds, coarse=coarse, max_evaluations=8000)
    assert result.num_evaluations <= 8000 and result.num_coarse_evaluations > 0
    assert_banana(result.samples)
    assert_evidence(result, BANANA_LOG_INTEGRAL)


@pytest.mark.parametrize("coarse", [3, lambda x: jnp.nan * x[0]])
def test_an_unusable_coarse_model_is_named(coarse):
    with pytest.raises(ValueError, match="`coarse`"):
        tmmcm.sample(0, banana, START, coarse=coarse)
