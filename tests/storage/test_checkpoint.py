"""The ledger, the check of a resumed model, and saves that fail."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import tmmcm
from tmmcm.driver.storage import SCHEMA
from tmmcm.storage import archive

pytestmark = pytest.mark.filterwarnings("ignore:The run has not converged")


def normal(x):
    return -0.5 * x**2


def run(model, path, **options):
    box = tmmcm.black_box(model)
    return tmmcm.sample(0, box, 0.0, max_evaluations=1000, checkpoint=path, **options)


def ledger(path):
    return archive.read(path, SCHEMA).ledger.evaluations


def test_the_ledger_holds_every_point_with_its_value_and_aux(tmp_path):
    calls = []
    run(lambda x: calls.append(x) or (normal(x), 2 * x), tmp_path / "run", has_aux=True)
    (positions,), values, aux = ledger(tmp_path / "run")
    assert positions.tolist() == calls
    np.testing.assert_allclose([values, aux], [normal(positions), 2 * positions])


def test_a_changed_model_is_refused_but_solver_noise_is_not(tmp_path):
    path, rng = tmp_path / "run", np.random.default_rng(0)
    first = run(normal, path)
    for changed in (
        lambda x: normal(x) if x < 1.5 else -np.inf,
        lambda x: normal(x) if x > -2.5 else np.nan,
        lambda x: normal(1.01 * x),
    ):
        with pytest.raises(ValueError, match="model or data"):
            run(changed, path)
    with pytest.raises(ValueError, match="`has_aux` differs"):
        run(lambda x: (normal(x), x), path, has_aux=True)
    noisy = run(lambda x: normal(x) + 1e-8 * rng.normal(), path)
    np.testing.assert_array_equal(noisy.samples, first.samples)


def test_a_warm_up_is_refused_for_data_that_agree_at_the_start(tmp_path):
    calls = []

    def interrupted(x):
        calls.append(x)
        if len(calls) == 20:
            raise KeyboardInterrupt
        return normal(x - 1)

    with pytest.raises(KeyboardInterrupt):
        run(interrupted, tmp_path / "run")
    with pytest.raises(ValueError, match="model or data"):
        run(lambda x: normal(x + 1), tmp_path / "run")


def test_a_model_that_changes_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "scratch").mkdir()
    run(lambda x: os.chdir(tmp_path / "scratch") or normal(x), "run")
    assert [file for file in tmp_path.rglob("*") if file.is_file()] == [tmp_path / "run"]


def test_a_later_save_that_fails_only_warns(tmp_path):
    folder, calls = tmp_path / "folder", []
    folder.mkdir()

    def model(x):
        calls.append(x)
        if len(calls) == 100:
            shutil.rmtree(folder)
        return normal(x)

    with pytest.warns(tmmcm.SamplingWarning, match="could not be saved"):
        result = run(model, folder / "run")
    assert "could not be saved" in result.warnings[-1]
    np.testing.assert_array_equal(result.samples, run(normal, None).samples)


def test_a_black_box_that_format_1_sampled_in_float32_is_extended(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "fixtures/checkpoint-float32-v1.npz", tmp_path)
    with jax.enable_x64(False):
        before, box = tmmcm.load(path).samples, tmmcm.black_box(normal)
        after = tmmcm.sample(0, box, 0.1, bounds=(-4.1, 5.3), num_samples=100, checkpoint=path)
    assert after.samples.shape == (4, 100)
    np.testing.assert_array_equal(after.samples[:, :50], before)


TERMINATED = """
import os, signal, sys, time, tmmcm
calls = []

def model(x):
    calls.append(x)
    if len(calls) == 52:
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(60)
    return -0.5 * x**2

tmmcm.sample(0, tmmcm.black_box(model), 0.0, max_evaluations=1000, checkpoint=sys.argv[1])
"""


def test_sigterm_saves_every_finished_call_and_still_ends_the_process(tmp_path):
    path, calls = tmp_path / "run", []
    assert subprocess.run([sys.executable, "-c", TERMINATED, path]).returncode == -signal.SIGTERM
    assert len(ledger(path).values) == 51
    resumed = run(lambda x: calls.append(x) or normal(x), path)
    assert len(ledger(path).values) == resumed.num_evaluations
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
