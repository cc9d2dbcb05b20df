"""`target_ess`, `max_seconds` and the progress bar."""

import re
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

import tmmcm
from tests.known import assert_banana, banana
from tmmcm.driver import loop, sampling

START = np.zeros(2)


def least_ess(result):
    summary = result.summary()
    return min(summary.ess_bulk.min(), summary.ess_tail.min())


def test_a_run_stops_at_its_target_and_extends_to_a_higher_one(tmp_path):
    options = {"max_evaluations": 100_000, "checkpoint": tmp_path / "run"}
    first, second, again = (
        tmmcm.sample(0, banana, START, target_ess=target, **options) for target in (500, 4000, 4000)
    )
    assert first.converged and least_ess(first) >= 500 and first.num_evaluations < 10_000
    assert second.converged and 4000 <= least_ess(second) < 12_000
    np.testing.assert_array_equal(second.samples[:, : first.samples.shape[1]], first.samples)
    assert again.num_evaluations == second.num_evaluations
    assert_banana(second.samples)


@pytest.mark.parametrize("kernel", [pytest.param("local", marks=pytest.mark.slow), "rwm"])
def test_other_kernels_stop_at_the_target(kernel):
    options = {"kernel": kernel, "target_ess": 400, "max_evaluations": 200_000}
    result = tmmcm.sample(0, banana, START, **options)
    assert result.converged and least_ess(result) >= 400 and result.num_evaluations < 100_000
    assert_banana(result.samples)


def test_the_ceiling_holds_against_a_target_out_of_reach():
    result = tmmcm.sample(0, banana, START, target_ess=10_000, max_evaluations=4000)
    assert result.num_evaluations <= 4000
    assert "short of `target_ess`" in result.warnings[-1]


def test_a_fault_that_draws_cannot_mend_does_not_use_up_the_ceiling():
    def nine_modes(x):
        return 20 * jnp.cos(2 * np.pi * x).sum()

    options = {"bounds": (-1.5, 1.5), "target_ess": 400, "max_evaluations": 200_000}
    with pytest.warns(tmmcm.SamplingWarning):
        result = tmmcm.sample(0, nine_modes, START, explore=True, surrogate=False, **options)
    assert not result.converged and least_ess(result) >= 400 and result.num_evaluations < 100_000
    assert "more draws would not make it converge" in result.warnings[-1]


@pytest.fixture
def slow_model(monkeypatch):
    """Each call takes a second on a clock that nothing else moves. Also returns the calls."""
    calls = []
    for module in (loop, sampling):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: float(len(calls))))
    return tmmcm.black_box(lambda x: calls.append(x) or banana(x)), calls


def test_max_seconds_hurries_the_warm_up_and_returns_draws(slow_model):
    model, calls = slow_model
    with pytest.warns(tmmcm.SamplingWarning, match="`max_seconds` ran out during sampling"):
        result = tmmcm.sample(0, model, START, max_evaluations=50_000, max_seconds=4000)
    assert result.num_evaluations == len(calls) == 4001
    assert_banana(result.samples)


@pytest.mark.filterwarnings("ignore:The run has not converged")
def test_runs_cut_by_max_seconds_add_up_to_the_unbroken_one(slow_model, tmp_path):
    model, _ = slow_model
    options = {"max_evaluations": 4000, "checkpoint": tmp_path / "run"}
    with pytest.warns(tmmcm.SamplingWarning, match="during warm-up.*Repeat the call"):
        empty = tmmcm.sample(0, model, START, max_seconds=200, **options)
    assert empty.samples.shape == (4, 0, 2) and "NOT CONVERGED" in str(empty.summary())
    with pytest.warns(tmmcm.SamplingWarning, match="during sampling"):
        part = tmmcm.sample(0, model, START, max_seconds=3300, **options)
    whole = tmmcm.sample(0, model, START, max_seconds=3300, **options)
    unbroken = tmmcm.sample(0, model, START, max_evaluations=4000)
    np.testing.assert_array_equal(whole.samples, unbroken.samples)
    np.testing.assert_array_equal(part.samples, whole.samples[:, : part.samples.shape[1]])
    assert whole.warnings == unbroken.warnings


def test_the_bar_shows_the_stage_and_the_ess(capsys, monkeypatch):
    bar = loop.tqdm
    monkeypatch.setattr(loop, "tqdm", lambda **options: bar(mininterval=0, miniters=1, **options))
    result = tmmcm.sample(0, banana, START, max_evaluations=5000, progress=True)
    shown = capsys.readouterr().err
    assert "warm-up (climb)" in shown and "warm-up (learn)" in shown and "sampling" in shown
    assert 0.7 < int(re.findall(r"ESS (\d+)", shown)[-1]) / least_ess(result) < 1.3
