import os
import subprocess
import sys

import numpy as np
import pytest

from benchmarks import ours, peers, simulated
from benchmarks.__main__ import main
from benchmarks.store import Store
from benchmarks.tables import TABLES


def command(folder, words):
    assert main([*words.split(), "--output", str(folder)]) == 0
    return Store(folder)


def test_the_loop_flag_is_set_before_jax_can_read_its_flags():
    script = "import benchmarks, os, sys; print('jax' in sys.modules, os.environ['XLA_FLAGS'])"
    clean = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    output = subprocess.check_output([sys.executable, "-c", script], env=clean, text=True)
    assert output.startswith("False") and "small_while_loop" in output


def test_tables_share_one_run_of_ours_and_set_it_beside_a_peer(tmp_path):
    selection = "--problems bod --seeds 1 --budgets whole"
    [first] = command(tmp_path, f"efficiency {selection}").rows()
    store = command(tmp_path, f"verdict peers {selection} --samplers tmmcm emcee-de --seconds 0")
    [own], [emcee, *_] = store.rows("sample"), store.rows("peers")
    assert own == first
    assert own["right"]
    assert 0 <= own["compile_seconds"] < own["seconds"]
    assert 20_000 <= emcee["evaluations"] < 20_100
    assert own["efficiency"] > 5 * emcee["efficiency"] > 0
    assert "| bod | 20,000 | 1 right |" in (tmp_path / "efficiency.md").read_text()
    assert "| whole | 1 | 0 |" in (tmp_path / "verdict.md").read_text()
    assert "| emcee-de | " in (tmp_path / "peers.md").read_text()
    assert (tmp_path / "peers.png").stat().st_size > 0


def test_a_peer_that_raises_from_the_common_start_gets_the_optimum(tmp_path, monkeypatch):
    def fragile(peer, target):
        def runner(seed, start, ladder):
            if np.array_equal(start, target.initial_position):
                raise np.linalg.LinAlgError
            ladder.record(1, lambda: peers.ladder.Answer(None))

        return runner

    monkeypatch.setattr(peers, "_prepared", fragile)
    words = "peers --problems rosenbrock-10 --seeds 1 --samplers dram"
    assert main([*words.split(), "--output", str(tmp_path)]) == 1
    assert [row["start"] for row in Store(tmp_path).rows(failed=True)] == ["common"]
    assert [row["start"] for row in Store(tmp_path).rows()] == ["optimum"]


@pytest.mark.parametrize("naming", ["", "--problems bananas-50"])
def test_the_peers_table_shows_a_large_problem_only_if_it_is_named(tmp_path, naming):
    rung = {"evaluations": 9, "ess": 0.0, "efficiency": 0.0, "ess_per_second": 0.0}
    key = {"problem": "bananas-50", "budget": 9, "sampler": "nuts", "start": "common", "seed": 0}
    Store(tmp_path).save(peers.KIND, key, rung | {"rungs": [rung], "usual_budget": 9})
    command(tmp_path, f"peers --report {naming}")
    assert ("bananas-50" in (tmp_path / "peers.md").read_text()) == bool(naming)


def test_a_refused_budget_is_recorded_and_every_table_reports(tmp_path):
    [row] = command(tmp_path, "verdict --problems bod --seeds 1 --evaluations 3").rows()
    assert "max_evaluations" in row["refused"]
    assert command(tmp_path, "--report --evaluations 3").rows() == [row]
    assert {path.stem for path in tmp_path.glob("*.md")} == set(TABLES)
    assert "| 1 refused |" in (tmp_path / "small-budgets.md").read_text()


def test_the_verdict_counts_wrong_runs_by_what_they_said(tmp_path):
    said = [(True, None, True), (True, None, False), (True, "near", False), (False, None, True)]
    row = dict.fromkeys(["ess", "quantile_z", "mean_z", "threshold", "mean_error"], 1.0)
    for seed, (converged, caveat, right) in enumerate(said):
        row |= {"converged": converged, "caveat": caveat, "right": right, "default_budget": 20_000}
        Store(tmp_path).save(ours.KIND, ours.key("bod", 2000, seed), row)
    command(tmp_path, "verdict --report")
    assert "| tenth | 4 | 0 | 2 | 1 | 1 | 1 | 1 | 1 |" in (tmp_path / "verdict.md").read_text()


@pytest.mark.parametrize("words", ["nonesuch", "--problems nonesuch", "--problems boehm"])
def test_a_bad_selection_is_named(tmp_path, capsys, words):
    with pytest.raises(SystemExit):
        command(tmp_path, words)
    assert words.split()[-1] in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.slow
def test_paper_table_sets_our_figures_beside_the_published_ones(tmp_path):
    [row] = command(
        tmp_path, "paper --problems bod --samplers TM+DRG --seeds 1 --steps 8000"
    ).rows()
    assert 8000 < row["evaluations"] <= 16_001
    assert max(row["times"]) < 20
    assert "[0.161]" in (tmp_path / "paper.md").read_text()


def test_simulated_data_sets_are_ranked(tmp_path):
    rows = command(tmp_path, "simulation-based --problems bod --seeds 3").rows()
    ranks = np.array([row["ranks"] for row in rows])
    assert ranks.shape == (3, 3)
    assert 10 < ranks.mean() < 90


def test_ranks_show_a_posterior_that_is_too_narrow():
    rng = np.random.default_rng(0)

    def ranks(width):
        return np.sum(width * rng.normal(size=(99, 200, 3)) < rng.normal(size=(200, 3)), axis=0)

    assert simulated.uniformity(ranks(1.0)) > 0.01 > simulated.uniformity(ranks(0.7))
