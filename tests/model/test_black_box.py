import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tmmcm
from tests.known import assert_banana, banana, banana_draws
from tests.model import models

KEY, START = jax.random.key(0), np.zeros(2)
pytestmark = pytest.mark.filterwarnings("ignore:The run has not converged")


def process_pool():
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))


def run(model, evaluations=2000, **options):
    return tmmcm.sample(KEY, tmmcm.black_box(model, **options), START, max_evaluations=evaluations)


@pytest.mark.parametrize("kernel", ["auto", pytest.param("local", marks=pytest.mark.slow), "drg"])
def test_every_call_is_counted_new_and_within_bounds(kernel):
    calls = []

    def model(position, shift):
        assert type(position["a"]) is np.float64 and type(position["b"]) is np.ndarray
        calls.append((position["a"], position["b"][0]))
        return banana(calls[-1]) + shift["by"]

    result = tmmcm.sample(
        KEY,
        tmmcm.black_box(model),
        {"a": 0, "b": [0]},
        args=({"by": 3},),
        bounds=({"a": -4.5, "b": -3}, {"a": 4.5, "b": 25}),
        kernel=kernel,
        max_evaluations=12_000,
    )
    assert result.num_evaluations == len(calls) == len(set(calls)) <= 12_000
    assert np.all((np.array(calls) > [-4.5, -3]) & (np.array(calls) < [4.5, 25]))
    assert_banana(result.flat_samples())


def test_a_vmapped_kernel_makes_no_call_for_a_masked_chain():
    calls = []
    model = tmmcm.black_box(lambda x: calls.append(x) or banana(x))
    kernel = tmmcm.drg(model, tmmcm.fit_map(banana_draws(500), degree=1))
    states = jax.vmap(kernel.init)(jnp.asarray(banana_draws(64)))
    _, info = jax.jit(jax.vmap(kernel.step))(jax.random.split(KEY, 64), states)
    assert 64 < int(info.num_evaluations.sum()) == len(calls) - 64 < 128


def test_draws_do_not_depend_on_how_the_calls_are_made(tmp_path):
    def of_rows(rows):  # NumPy's power of an array and of a scalar may differ in the last digit.
        return np.array([models.banana(row) for row in rows])

    serial = run(models.banana).samples
    np.testing.assert_array_equal(run(of_rows, vectorized=True).samples, serial)
    with ThreadPoolExecutor(4) as threads:
        np.testing.assert_array_equal(run(models.banana, executor=threads).samples, serial)
        in_parts = run(of_rows, executor=threads, vectorized=5)
        np.testing.assert_array_equal(in_parts.samples, serial)
    with process_pool() as pool:
        np.testing.assert_array_equal(
            run(lambda x: models.banana(x), executor=pool).samples, serial
        )
        heavy = models.Heavy(tmp_path / "copies")
        np.testing.assert_array_equal(run(heavy.logdensity, executor=pool).samples, serial)
        assert 1 <= len(heavy.log.read_text()) <= 2
        lock = threading.Lock()
        with pytest.raises(TypeError, match="ThreadPoolExecutor"):
            run(lambda x: lock.locked(), executor=pool)


@pytest.mark.slow
def test_dask_cluster():
    from distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        result = run(lambda x: -x @ x, 600, executor=client.get_executor(pure=False))
    np.testing.assert_array_equal(result.samples, run(lambda x: -x @ x, 600).samples)


def test_batches_stay_wide():
    widths = []
    run(lambda x: widths.append(len(x)) or banana(x.T), vectorized=True)
    assert min(widths[1:-1]) >= 32


@pytest.mark.parametrize("kernel", ["auto", "rwm"])
def test_a_raising_model_stops_with_the_point_and_the_draws_so_far(kernel):
    calls = []

    def model(x):
        calls.append(x)
        if len(calls) == 9000:
            raise ArithmeticError("the solver diverged")
        return banana(x)

    with pytest.raises(
        tmmcm.ModelError, match=r"(?s)Traceback.*solver diverged.*on_error"
    ) as caught:
        tmmcm.sample(KEY, tmmcm.black_box(model), START, kernel=kernel)
    np.testing.assert_array_equal(caught.value.position, calls[-1])
    assert_banana(caught.value.partial_result.samples)


def test_a_raising_model_can_be_rejected():
    def model(x):
        return banana(x) if x[0] < 1 else 1 / 0

    with pytest.warns(tmmcm.SamplingWarning, match="(?s)rejected.*ZeroDivisionError"):
        result = run(model, on_error="reject")
    assert result.num_invalid > 0 and result.samples[..., 0].max() < 1


def test_a_worker_that_dies():
    with (
        process_pool() as pool,
        pytest.raises(tmmcm.ModelError, match="function that makes the pool"),
    ):
        run(models.dies, 3000, executor=pool)
    with pytest.warns(tmmcm.SamplingWarning, match="rejected"):
        result = run(models.dies, 2000, executor=process_pool, on_error="reject")
    assert result.num_invalid > 0
    assert_banana(result.samples)


def test_bad_black_boxes_are_named():
    with pytest.raises(ValueError, match="scalar"):
        run(lambda x: x)
    with pytest.raises(ValueError, match="one value for each"):
        run(lambda x: 0.0, vectorized=True)
    with pytest.raises(ValueError, match="`executor`"):
        tmmcm.black_box(banana, executor=4)
    with pytest.raises(ValueError, match="`timeout`"):
        tmmcm.black_box(banana, timeout=0)
    with pytest.raises(ValueError, match="needs gradients"):
        tmmcm.sample(KEY, tmmcm.black_box(banana), START, kernel="mala")
