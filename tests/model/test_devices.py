import os
import socket
import subprocess
import sys

import numpy as np
import pytest

from tests.known import assert_banana

SCRIPT = """
import sys
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
output, rest = sys.argv[1], sys.argv[2:]
if rest:
    address, rank = rest
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
import tmmcm
seen = []

def banana(x):
    jax.debug.callback(lambda index: seen.append(int(index)), jax.lax.axis_index("batch"))
    return -0.5 * x[0] ** 2 - 2 * (x[1] - x[0] ** 2) ** 2

mesh = jax.make_mesh((jax.device_count(),), ("devices",))
results = {
    kernel: tmmcm.sample(
        jax.random.key(0), banana, [0, 0], kernel=kernel, mesh=mesh, max_evaluations=8000
    ).samples
    for kernel in ("auto", "rwm")
}
jax.effects_barrier()
np.savez(output, shards=np.unique(seen), **results)
"""


def start(output, devices, *arguments):
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    environment["JAX_NUM_CPU_DEVICES"] = str(devices)
    return subprocess.Popen([sys.executable, "-c", SCRIPT, output, *arguments], env=environment)


def finish(*processes):
    try:
        assert [process.wait(240) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_four_devices_share_the_work(tmp_path):
    finish(start(tmp_path / "draws.npz", 4))
    draws = np.load(tmp_path / "draws.npz")
    assert draws["shards"].tolist() == [0, 1, 2, 3]
    assert_banana(draws["auto"])
    assert_banana(draws["rwm"])


@pytest.mark.slow
def test_two_processes_share_the_work_and_get_the_same_draws(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    finish(*(start(tmp_path / f"{rank}.npz", 1, address, str(rank)) for rank in range(2)))
    first, second = (np.load(tmp_path / f"{rank}.npz") for rank in range(2))
    assert (first["shards"].tolist(), second["shards"].tolist()) == ([0], [1])
    for kernel in ("auto", "rwm"):
        np.testing.assert_array_equal(first[kernel], second[kernel])
        assert_banana(first[kernel])
