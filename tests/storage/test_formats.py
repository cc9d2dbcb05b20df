"""Files that earlier versions wrote. They are never to be made again."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm

import tmmcm
from tests.known import (
    BANANA_LOG_INTEGRAL,
    assert_banana,
    assert_estimate,
    assert_evidence,
    banana,
    misfit,
)
from tmmcm.driver.storage import SCHEMA
from tmmcm.fitting.weights import Evidence
from tmmcm.storage import archive

FIXTURES = Path(__file__).parents[1] / "fixtures"
pytestmark = pytest.mark.filterwarnings("ignore::tmmcm.SamplingWarning")


def go_on(name, version, folder, model=banana, **options):
    path = shutil.copy(FIXTURES / f"checkpoint-{name}-v{version}.npz", folder)
    options |= {"bounds": (-9, 40), "explore": False, "checkpoint": path}
    result = tmmcm.sample(0, tmmcm.black_box(model), np.zeros(2), **options)
    np.testing.assert_array_equal(tmmcm.load(path).samples, result.samples)
    assert_banana(result.samples)
    assert_evidence(result, BANANA_LOG_INTEGRAL)
    return result


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_a_result_opens_and_its_run_extends_with_every_draw_kept(tmp_path, version):
    result = tmmcm.load(FIXTURES / f"result-v{version}.npz")
    assert misfit(result.map) < 0.5 and result.summary().names == ("x[0]", "x[1]")
    np.testing.assert_allclose(result.logdensity, banana(result.samples.T).T, atol=1e-9)
    longer = go_on("sampling", version, tmp_path, num_samples=1000)
    np.testing.assert_array_equal(longer.samples[:, :50], result.samples)


def test_a_map_of_format_1_opens():
    assert misfit(tmmcm.load(FIXTURES / "map-v1.npz")) < 0.5


def test_a_warm_up_of_format_1_begins_afresh_and_says_so(tmp_path):
    with pytest.warns(tmmcm.SamplingWarning, match="warm-up began afresh"):
        go_on("warmup", 1, tmp_path, num_samples=1000)


@pytest.mark.parametrize("version", [2, 3, 4, 5])
def test_a_later_warm_up_pays_for_no_point_twice(tmp_path, version):
    paid = archive.read(FIXTURES / f"checkpoint-warmup-v{version}.npz", SCHEMA).ledger.evaluations
    calls = []
    model = lambda x: calls.append(x) or banana(x)  # noqa: E731
    result = go_on("warmup", version, tmp_path, model, max_evaluations=4000)
    # But for the few that check the model.
    assert len(calls) < result.num_evaluations - len(paid.values) + 30


@pytest.mark.parametrize("version", [2, 3, 4])  # Proposals have not changed since.
def test_a_proposal_opens_with_its_surrogate(version):
    proposal = tmmcm.load(FIXTURES / f"proposal-v{version}.npz")
    assert proposal.screen.surrogate.network.has_ramps == (version >= 3)
    assert proposal.moves.has_glides == (version >= 4)
    batch = jax.device_get(proposal).sample(np.zeros(2, np.uint32), 3000)
    log_targets = banana(batch.located.positions) + batch.located.log_dets
    evidence = Evidence.of(np.asarray(log_targets - batch.log_probs), batch.num_drawn)
    assert_estimate(evidence.estimate, evidence.error, BANANA_LOG_INTEGRAL, 0.04)
    errors = proposal.screen.surrogate.predict(batch.located.points) - log_targets
    assert np.median(np.abs(errors)) < 0.1


@pytest.mark.parametrize("version", [*(pytest.param(v, marks=pytest.mark.slow) for v in (2, 3)), 4])
def test_a_proposal_runs_in_blackjax(version):
    proposal = tmmcm.load(FIXTURES / f"proposal-v{version}.npz")
    kernel, surrogate = tmmcm.auto(banana, proposal), proposal.screen.surrogate
    start = {"initial_position": np.zeros(2)}
    _, (states, _) = run_inference_algorithm(jax.random.key(0), kernel, 3000, **start)
    assert_banana(states.position[None])
    errors = surrogate.predict(np.asarray(states.position).T) - states.logdensity
    assert np.median(np.abs(errors)) < 0.05
