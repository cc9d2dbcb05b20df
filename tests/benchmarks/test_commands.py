import json

import numpy as np
import pytest

from benchmarks import efficiency, paper, peers, samplers, simulation_based, targets


def saved(folder, name):
    return [json.loads(line) for line in (folder / f"{name}.jsonl").read_text().splitlines()]


def test_peers_resume_and_redo_only_the_selection(tmp_path):
    common = f"--problems bod --seeds 1 --evaluations 5000 --output {tmp_path} --samplers".split()
    peers.main([*common, "emcee-de"])
    [first] = saved(tmp_path, "peers")
    assert 4900 < first["evaluations"] <= 5000

    peers.main([*common, "emcee-de", "emcee-stretch"])
    resumed = saved(tmp_path, "peers")
    assert len(resumed) == 2
    assert resumed[0] == first

    peers.main([*common, "emcee-de", "--redo"])
    redone, untouched = saved(tmp_path, "peers")
    assert untouched == resumed[1]
    assert redone["seconds"] != first["seconds"]
    assert redone["ess"] == first["ess"]
    assert "| emcee-stretch | 1 " in (tmp_path / "peers.md").read_text()
    assert (tmp_path / "peers.png").stat().st_size > 0


def test_ours_is_compared_with_a_peer(tmp_path):
    selection = f"--problems bod --seeds 2 --output {tmp_path}".split()
    peers.main([*selection, "--samplers", "tmmcm", "dram", "--seconds", "60"])
    ours, _, dram, _ = saved(tmp_path, "peers")
    assert ours["right"]
    assert ours["ess"] / ours["evaluations"] > 5 * dram["ess"] / dram["evaluations"] > 0
    assert "(dram)" in (tmp_path / "peers.md").read_text()

    efficiency.main([*selection, "--evaluations", "20000"])
    assert saved(tmp_path, "efficiency")[0]["ess"] == ours["ess"]
    assert "2 right" in (tmp_path / "efficiency.md").read_text()


@pytest.mark.parametrize("name", ["emcee-de", "pocomc"])
def test_a_peer_out_of_time_says_so(name):
    if name == "pocomc":
        pytest.importorskip("pocomc")
    target = targets.load("bod")
    row = samplers.measure(target, samplers.SAMPLERS[name](target), 0, 100_000, seconds=0.0)
    assert row["capped"]
    assert not row["right"]


def test_paper_table_sets_our_figures_beside_the_published_ones(tmp_path):
    paper.main(
        f"--problems bod --samplers TM+DRG --seeds 1 --steps 8000 --output {tmp_path}".split()
    )
    [row] = saved(tmp_path, "paper")
    assert 8000 < row["evaluations"] <= 16_001
    assert max(row["times"]) < 20
    assert "[0.161]" in (tmp_path / "paper.md").read_text()


def test_calibration_runs(tmp_path):
    simulation_based.main(f"--problems bod --seeds 20 --output {tmp_path}".split())
    ranks = np.array([row["ranks"] for row in saved(tmp_path, "simulation-based")])
    assert ranks.shape == (20, 3)
    assert simulation_based.uniformity(ranks) > 0.001


def test_calibration_notices_a_posterior_that_is_too_narrow():
    rng = np.random.default_rng(0)

    def ranks(width):
        return np.sum(width * rng.normal(size=(99, 200, 3)) < rng.normal(size=(200, 3)), axis=0)

    assert simulation_based.uniformity(ranks(1.0)) > 0.01 > simulation_based.uniformity(ranks(0.7))
