"""The route that a refusal recommends. AMICI builds from source, so CI does not install it."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import arviz
import pypesto.sample
import pytest
from pypesto.petab import PetabImporter

import tmmcm
from tests.interop import decay

HAS_HDF5 = pytest.importorskip("amici.sim.sundials").hdf5_enabled


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    folder = tmp_path_factory.mktemp("amici")
    return PetabImporter.from_yaml(str(decay.write(folder)), str(folder / "model")).create_problem()


def run(problem, **options):
    sampler = tmmcm.pypesto_sampler(0, max_evaluations=6000, **options)
    return pypesto.sample.sample(problem, None, sampler).sample_result


def test_a_problem_that_amici_simulates_has_its_known_posterior(problem):
    trace = run(problem)
    assert trace.message.startswith("Converged.")
    for draws, mean, sd in zip(trace.trace_x.transpose(2, 0, 1), *decay.exact()[:2], strict=True):
        assert abs(draws.mean() - mean) < 4 * arviz.mcse(draws)
        assert abs(draws.std() - sd) < 4 * arviz.mcse(draws, method="sd")


@pytest.mark.skipif(HAS_HDF5, reason="needs an AMICI without HDF5")
def test_a_build_that_cannot_go_to_workers_is_named(problem):
    with ProcessPoolExecutor(2) as pool, pytest.raises(ValueError, match="HDF5 support"):
        run(problem, executor=pool)


@pytest.mark.skipif(not HAS_HDF5, reason="needs an AMICI with HDF5")
def test_worker_processes_give_the_same_draws(problem):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert (run(problem, executor=pool).trace_x == run(problem).trace_x).all()
