"""A close fit on thin ridges, beside a plain of poor fits that seems to outweigh it."""

import re

import numpy as np
import pytest

import tmmcm
from benchmarks import shapes
from tests.known import assert_evidence, assert_mean
from tests.summits import summit_at
from tmmcm.warmup.audit import better_fit
from tmmcm.warmup.summits import Summit

TOP = summit_at(np.zeros(10))


@pytest.mark.slow
def test_a_run_that_has_only_a_sliver_of_the_best_fit_has_not_converged():
    problem = shapes.plain(14)
    model = problem.logdensity_fn, problem.initial_position
    options = {"bounds": problem.bounds, "explore": False, "surrogate": False}
    with pytest.warns(tmmcm.SamplingWarning, match="a far better fit than the draws"):
        result = tmmcm.sample(1, *model, max_evaluations=50_000, **options)
    assert result.log_evidence < -1, "The run has found the mass, so this test needs a harder one."
    assert not result.converged and result.log_evidence_error == np.inf
    warning = next(text for text in result.warnings if "better fit" in text)
    assert "in a new run" in warning
    named = dict(re.findall(r"x\[(\d+)\] = ([-+.e\d]+)", warning.split("and may hold")[0]))
    point = np.array([float(named[str(index)]) for index in range(14)])
    assert problem.logdensity_fn(point) > np.median(result.logdensity) + 12


def beside_top(height, log_mass):
    """Both in nats above the top summit's."""
    return summit_at(np.ones(10), log_mass, np.exp((log_mass - height) / 10))


@pytest.mark.parametrize(
    ("height", "log_mass", "is_rival"),
    [(30, -6, True), (30, -12, False), (8, -6, False)],
    ids=["far better", "far too light", "not much better"],
)
def test_which_summits_are_rivals(height, log_mass, is_rival):
    assert beside_top(height, log_mass).rivals(TOP) == is_rival


@pytest.mark.parametrize(
    ("has_rival", "count", "weight", "is_in_doubt"),
    [
        pytest.param(True, 5, 1, True, id="a sliver"),
        pytest.param(True, 50, 1, False, id="weighed"),
        pytest.param(True, 2, 25, True, id="as much, in two heavy draws"),
        pytest.param(False, 0, 1, False, id="no rival"),
    ],
)
def test_which_rivals_are_in_doubt(has_rival, count, weight, is_in_doubt):
    rival = beside_top(30, -6)
    is_on_rival = np.arange(1000) < count
    log_targets = TOP.height + 30 * is_on_rival
    log_targets -= np.random.default_rng(0).chisquare(10, 1000) / 2
    rival = rival if has_rival else Summit.unweighed(rival.gaussian)
    point = better_fit(rival, TOP, log_targets, np.log(weight) * is_on_rival)
    np.testing.assert_array_equal(point, np.full(10, 1.0 if is_in_doubt else np.nan))


@pytest.mark.slow
def test_in_fewer_dimensions_the_surrogate_learns_both_levels():
    problem = shapes.plain(10)
    result = tmmcm.sample(0, problem.logdensity_fn, problem.initial_position, bounds=problem.bounds)
    assert result.converged
    assert_mean(result.logdensity < -8, 0.2)
    assert_evidence(result, 0.0)
