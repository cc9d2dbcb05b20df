from concurrent.futures import ThreadPoolExecutor

import arviz
import jax
import matplotlib
import numpy as np
import pypesto
import pypesto.sample
import pypesto.store
import pypesto.visualize
import pytest
from matplotlib import pyplot
from pypesto.objective.priors import get_parameter_prior_dict
from pypesto.petab import PetabImporter
from scipy import stats

import tmmcm
from tests.interop import decay
from tests.interop.decay import measurements, observables, table

matplotlib.use("agg")
KEY = jax.random.key(0)


def toy_problem():
    """A normal likelihood and prior for the first parameter, which needs float64; a fixed second
    one; and a normal cut at its mean for the third."""
    centre = 1e6

    def misfit(x):
        return ((x[0] - centre - x[1]) / 0.01) ** 2 / 2 + x[2] ** 2 / 2

    prior = pypesto.objective.NegLogParameterPriors(
        [get_parameter_prior_dict(0, "normal", [centre, 0.01])]
    )
    return pypesto.Problem(
        pypesto.objective.AggregatedObjective([pypesto.Objective(misfit), prior]),
        lb=[centre - 1, 0, 0],
        ub=[centre + 1, 1, 8],
        x_fixed_indices=[1],
        x_fixed_vals=[0.02],
        x_names=["shift", "fixed", "rate"],
        x_scales=["lin", "lin", "log10"],
        x_priors_defs=prior,
    )


def imported(folder, **changes):
    """By the importer alone; without changes, in a form that it gets right."""
    plain = {
        "measurements": measurements(sorted(decay.DATA)),
        "parameters": decay.parameters(loss_scale="lin"),
    }
    path = str(decay.write(folder, **plain | changes))
    return PetabImporter.from_yaml(path, "unused", simulator_type="roadrunner").create_problem()


def test_bounds_priors_and_fixed_parameters_carry_over(tmp_path):
    problem, sampler = toy_problem(), tmmcm.pypesto_sampler(KEY)
    with jax.enable_x64(False):
        result = pypesto.sample.sample(problem, 4001, sampler, x0=np.array([1e6, 0.02, 0.0]))
    trace = result.sample_result
    assert trace.trace_x.shape == (1, 4001, 2)
    assert trace.message.startswith("Converged.")
    assert sampler.result.parameter_names == ("shift", "rate")
    laws = stats.norm(1e6 + 0.01, 0.01 / np.sqrt(2)), stats.halfnorm()
    for draws, law in zip(trace.trace_x.transpose(2, 0, 1), laws, strict=True):
        assert abs(draws.mean() - law.mean()) < 4 * arviz.mcse(draws)
        assert abs(draws.std() - law.std()) < 4 * arviz.mcse(draws, method="sd")
    last = trace.trace_x[0, -1]
    assert trace.trace_neglogpost[0, -1] == pytest.approx(problem.objective(last))
    assert trace.trace_neglogprior[0, -1] == pytest.approx(-stats.norm(1e6, 0.01).logpdf(last[0]))

    assert pypesto.sample.geweke_test(result) == 0
    assert pypesto.sample.effective_sample_size(result) > 400
    axes = pypesto.visualize.sampling_parameter_traces(result)
    assert [axis.get_ylabel() for axis in np.ravel(axes)][:2] == ["shift", "rate"]
    pyplot.close("all")
    pypesto.store.write_result(result, path := str(tmp_path / "result.h5"), sample=True)
    assert pypesto.store.read_result(path, sample=True).sample_result.message == trace.message


def test_a_failed_verdict_is_kept_and_no_burn_in_is_claimed():
    with pytest.warns(tmmcm.SamplingWarning):
        sampler = tmmcm.pypesto_sampler(KEY, num_warmup=300)
        trace = pypesto.sample.sample(toy_problem(), 40, sampler).sample_result
    assert trace.message.startswith("NOT CONVERGED.")
    assert sampler.result.warnings[0] in trace.message
    assert trace.burn_in is None


def test_an_imported_problem_has_its_known_posterior(tmp_path):
    sampler = tmmcm.pypesto_sampler(KEY, max_evaluations=3000)
    trace = pypesto.sample.sample(imported(tmp_path), None, sampler).sample_result
    for draws, mean in zip(trace.trace_x.transpose(2, 0, 1), decay.exact()[0], strict=True):
        assert abs(draws.mean() - mean) < 4 * arviz.mcse(draws)


FAULTS = {
    "conditions out of order": {"measurements": measurements()},
    "a fixed parameter on a log scale": {"parameters": decay.parameters()},
    "log in a formula": {"observables": observables("log(1 + A)")},
    "Laplace noise on a log scale": {"observables": observables(distribution="laplace")},
    "noise that follows the observable": {
        "observables": observables(noise="noiseParameter1_seen * A + 0.0000001", scale="lin"),
        "measurements": measurements(sorted(decay.DATA), noiseParameters=[0.1] * 6),
    },
    "a concentration in the condition table": {
        "conditions": table(["conditionId", "A"], ["low", "amount"], ["high", "amount"])
    },
}


@pytest.mark.parametrize("fault", FAULTS)
def test_an_objective_that_the_importer_got_wrong_is_refused(fault, tmp_path):
    with pytest.raises(ValueError, match="where a fresh simulation"):
        tmmcm.pypesto_sampler().initialize(imported(tmp_path, **FAULTS[fault]), None)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (("normal", "2;1"), "priors of amount hold on the linear scale"),
        (("parameterScaleUniform", "0;1"), "dropped the parameterScaleUniform priors of amount"),
    ],
)
def test_a_prior_that_pypesto_changes_is_pointed_out(prior, message, tmp_path):
    problem = imported(tmp_path, parameters=decay.parameters(prior, "lin"))
    with pytest.warns(tmmcm.SamplingWarning, match=message):
        tmmcm.pypesto_sampler().initialize(problem, None)


def test_misuse_is_named(tmp_path):
    with pytest.raises(ValueError, match="does not take bounds"):
        tmmcm.pypesto_sampler(bounds=(0, 1))
    with pytest.raises(ValueError, match="outside the bounds of rate"):
        tmmcm.pypesto_sampler().initialize(toy_problem(), [1e6, 100])
    with ThreadPoolExecutor(2) as pool, pytest.raises(ValueError, match="ProcessPoolExecutor"):
        tmmcm.pypesto_sampler(executor=pool).initialize(imported(tmp_path), None)
