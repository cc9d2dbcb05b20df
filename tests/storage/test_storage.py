import json
import subprocess
import sys
from collections import namedtuple

import jax
import numpy as np
import pytest

import tmmcm
from tests.known import assert_banana, banana, banana_draws, normal

KEY, START = jax.random.key(0), np.zeros(2)

# The process kills itself at a given call, or (for call 0) half way through its eighth save.
KILLABLE = """
import os, signal, sys
import jax, numpy as np, tmmcm
jax.config.update("jax_enable_x64", True)
tmmcm.storage.checkpoint._LEAST_INTERVAL, tmmcm.storage.checkpoint._MOST_SAVING = 0, 1e9
path, last = sys.argv[1], int(sys.argv[2])
calls, saves, savez = [], [], np.savez

def model(x):
    calls.extend(x)
    if len(calls) >= last > 0:
        os.kill(os.getpid(), signal.SIGKILL)
    return -0.5 * x.T[0] ** 2 - 2 * (x.T[1] - x.T[0] ** 2) ** 2

def save(file, **arrays):
    saves.append(file)
    if last == 0 and len(saves) == 8:
        file.write(b"PK half a file")
        file.flush()
        os.kill(os.getpid(), signal.SIGKILL)
    savez(file, **arrays)

np.savez = save
model = tmmcm.black_box(model, vectorized=True)
tmmcm.sample(jax.random.key(0), model, [0, 0], max_evaluations=3000, checkpoint=path)
print(len(calls))
"""


@pytest.mark.slow
def test_killed_runs_resume_to_the_same_draws(tmp_path):
    path = tmp_path / "run.npz"

    def attempt(last):
        command = [sys.executable, "-c", KILLABLE, path, str(last)]
        return subprocess.run(command, capture_output=True, text=True)

    assert attempt(100).returncode == -9
    with pytest.raises(ValueError, match="still warming up"):
        tmmcm.load(path)
    assert attempt(0).returncode == -9
    assert attempt(1500).returncode == -9
    so_far = tmmcm.load(path).samples
    assert int(attempt(-1).stdout) < 1500
    model = tmmcm.black_box(lambda x: banana(x.T), vectorized=True)
    unbroken = tmmcm.sample(KEY, model, START, max_evaluations=3000)
    resumed = tmmcm.load(path)
    np.testing.assert_array_equal(resumed.samples, unbroken.samples)
    np.testing.assert_array_equal(so_far, unbroken.samples[:, : so_far.shape[1]])
    assert repr(resumed).split("model_seconds")[0] == repr(unbroken).split("model_seconds")[0]
    assert [file.name for file in tmp_path.iterdir()] == ["run.npz"]


@pytest.mark.parametrize("kernel", ["auto", pytest.param("mala", marks=pytest.mark.slow)])
def test_a_finished_run_is_extended(tmp_path, kernel):
    short, long, again = (
        tmmcm.sample(
            KEY, banana, START, num_samples=count, kernel=kernel, checkpoint=tmp_path / "run"
        )
        for count in (1000, 3000, 3000)
    )
    np.testing.assert_array_equal(long.samples[:, :1000], short.samples)
    np.testing.assert_array_equal(again.samples, long.samples)
    assert long.samples.shape == (4, 3000, 2) and again.num_evaluations == long.num_evaluations
    assert_banana(long.samples)


def test_wrong_checkpoints_are_refused_and_left_alone(tmp_path):
    path = tmp_path / "run.npz"

    def assert_refused(message, model=banana, start=(0.5, 0.5), key=KEY):
        before = path.read_bytes()
        with pytest.raises(ValueError, match=message):
            tmmcm.sample(key, model, start, checkpoint=path)
        assert path.read_bytes() == before

    result = tmmcm.sample(KEY, banana, [0.5, 0.5], max_evaluations=3000, checkpoint=path)
    assert_refused("model or data", model=normal)
    assert_refused("`initial_position` differs", start=[1, 1, 1])
    assert_refused("`key` differs", key=jax.random.key(1))
    whole, arrays = path.read_bytes(), dict(np.load(path, allow_pickle=False))
    header = {**json.loads(arrays.pop("header").tobytes()), "version": 99}
    np.savez(path, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    assert_refused("version 99.*Upgrade")
    for content in (whole[: len(whole) // 2], b"", b"time,value\n"):
        path.write_bytes(content)
        assert_refused("truncated")
    tmmcm.save(path, result)
    assert_refused("saved map or result")
    with pytest.raises(FileNotFoundError, match="create the folder"):
        tmmcm.sample(KEY, banana, START, checkpoint=tmp_path / "missing" / "run.npz")


def test_maps_and_results_come_back_whole(tmp_path):
    path, point = tmp_path / "saved.npz", np.array([0.3, 0.2])
    Pair = namedtuple("Pair", "y x")
    result = tmmcm.sample(KEY, banana, Pair(0.0, 0.0), bounds=(-9, 40), max_evaluations=3000)
    for transport in (result.map, tmmcm.fit_map(banana_draws(300), basis="rbf")):
        tmmcm.save(path, transport)
        np.testing.assert_array_equal(
            tmmcm.load(path).inverse(point)[0], transport.inverse(point)[0]
        )
    tmmcm.save(path, result)
    loaded = tmmcm.load(path)
    np.testing.assert_array_equal(loaded.flat_samples(), result.flat_samples())
    assert repr(loaded) == repr(result) and str(loaded.summary()) == str(result.summary())
