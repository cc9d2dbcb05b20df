"""What a density reads and returns, seen through a batch of evaluations."""

from collections import namedtuple
from contextlib import closing
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import tmmcm
from tests.model.batches import evaluate
from tmmcm.driver.input_checks import check_inputs
from tmmcm.model.compiled import evaluate_batch
from tmmcm.model.description import read_description
from tmmcm.model.model import Model, Tally
from tmmcm.model.tracing import trace_density

POINTS = np.array([-1.0, 0.5, 2])
TIMES = 2459000.3 + np.linspace(0, 0.5, 20)


def program(function, *args):
    return trace_density(read_description(function, 0.0, args=args), None).program


def test_what_the_density_reads_now_is_what_is_evaluated():
    class Peak:
        centre, weights = 0.0, np.ones(3)

        def logdensity(self, x):
            return -jnp.sum(self.weights * jax.nn.softplus(x - self.centre))

    peak = Peak()
    first, before = evaluate(peak.logdensity, POINTS)[0], program(peak.logdensity)
    peak.weights *= 2
    np.testing.assert_allclose(evaluate(peak.logdensity, POINTS)[0], 2 * first)
    assert program(peak.logdensity) is before
    peak.centre = 4.0
    np.testing.assert_allclose(evaluate(peak.logdensity, POINTS + 4)[0], 2 * first)


def test_a_change_within_an_inner_function_is_seen():
    def scaled(table):
        return lambda x: jax.jit(lambda y: jnp.sum(table * y))(x)

    assert program(scaled(np.ones(2))) is program(scaled(np.ones(2)))
    np.testing.assert_allclose(evaluate(scaled(np.ones(2)), POINTS)[0], 2 * POINTS)
    np.testing.assert_allclose(evaluate(scaled(np.full(2, 3.0)), POINTS)[0], 6 * POINTS)


@pytest.mark.parametrize(
    ("function", "argument"),
    [
        (lambda x, n: sum(x**i for i in range(n)), 3),
        (lambda x, kind: x if kind == "plain" else -x, "plain"),
        (lambda x, flag: x if flag is True else -x, True),
        (lambda x, sd: x / sd if sd > 0 else x, 2.0),
        (lambda x, data: x * np.median(data), [1, 2.0, 7]),
        (lambda x, data: x * np.log(data[data > 1]).sum(), np.array([1.0, 2])),
        (lambda x, data: x * data.sum(), np.ma.masked_equal([1.0, 5], 5)),
        (lambda x, table: x * next(iter(table.values())), {"z": 2.0, "a": 3.0}),
        (lambda x, labels: x * len(labels), {"a", "b"}),
    ],
)
def test_args_work_as_in_plain_python(function, argument):
    expected = [function(x, argument) for x in POINTS]
    np.testing.assert_allclose(evaluate(function, POINTS, args=(argument,))[0], expected)


def test_new_data_beside_a_plain_argument_share_a_program():
    def function(x, n, data, sd):
        return sum(data[i] * x for i in range(n)) / sd

    assert program(function, 2, np.ones(2), 1.0) is program(function, 2, np.zeros(2), 3.0)


@pytest.mark.parametrize("wrap", [lambda f: f, tmmcm.black_box], ids=["jax", "black box"])
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: (x, 2 * x), "has_aux"),
        (lambda x: [x, {"a": x}], "has_aux"),
        (lambda x: x > 0, "real number"),
        (lambda x: x + 1j, "real number"),
        (lambda x: "1.5", "real number"),
        (lambda x: None, "None"),
    ],
)
def test_no_return_value_is_coerced(wrap, function, message):
    with pytest.raises(ValueError, match=message):
        evaluate(wrap(function), POINTS)


@pytest.mark.parametrize(
    ("function", "vectorized"),
    [
        (np.ma.log, False),
        (np.ma.log, True),
        (lambda xs: [np.ma.log(x) for x in xs], True),
        (lambda x: Fraction(np.log(x)) if x > 0 else np.nan, False),
    ],
)
def test_a_masked_value_is_invalid(function, vectorized):
    values, _ = evaluate(tmmcm.black_box(function, vectorized=vectorized), POINTS)
    np.testing.assert_allclose(values, [np.nan, np.log(0.5), np.log(2)])


@pytest.mark.parametrize("vectorized", [1, 3])
def test_a_reused_buffer_is_copied(vectorized):
    buffer = np.empty(vectorized)
    box = tmmcm.black_box(lambda x: (np.negative(x, buffer), buffer), vectorized=vectorized)
    values, aux = evaluate(box, np.arange(6.0), has_aux=True)
    assert values.tolist() == aux.tolist() == [0, -1, -2, -3, -4, -5]


def test_only_the_failing_rows_of_a_batch_are_lost():
    def function(x):
        return -x if (x % 7).all() else 1 / 0

    points = np.arange(1.0, 33)
    values, _ = evaluate(tmmcm.black_box(function, vectorized=16, on_error="reject"), points)
    np.testing.assert_array_equal(values, np.where(points % 7, -points, np.nan))


def test_aux_of_a_black_box():
    Extra = namedtuple("Extra", "size curve")

    def function(x):
        return -np.inf if x < 0 else (-x, Extra(0 if x < 1 else x / 8, [x, x]))

    _, aux = evaluate(tmmcm.black_box(function), POINTS, has_aux=True)
    assert aux["size"][1:].tolist() == [0, 0.25] and aux["curve"][2].tolist() == [2, 2]
    with pytest.raises(ValueError, match="one structure"):
        evaluate(tmmcm.black_box(lambda x: (x, np.ones(1 + (x > 0)))), POINTS, has_aux=True)
    with pytest.raises(ValueError, match=r"\(log density, aux\)"):
        evaluate(tmmcm.black_box(lambda x: x), POINTS, has_aux=True)


@pytest.mark.parametrize("prior", [stats.norm(0, 2), dist.Normal(0, 2)])
def test_the_traceable_density_is_the_counted_one(prior):
    description = read_description(
        lambda p: (p["a"] * p["b"], 2 * p["a"]), prior={"a": prior, "b": 3}, has_aux=True
    )
    with closing(Model(description, 4)) as model:
        counted = model.logdensities(POINTS[None])
        for values, aux in (counted, evaluate_batch(model.density, POINTS[None], None)):
            np.testing.assert_allclose(values, 3 * POINTS + stats.norm(0, 2).logpdf(POINTS))
            np.testing.assert_allclose(aux, 2 * POINTS)
    assert model.num_evaluations == 4


@pytest.mark.parametrize(
    ("function", "args", "is_lost"),
    [
        (lambda x, t: jnp.sum(x * (t - t[0])), (TIMES,), True),
        (lambda x, t: jnp.sum(x * jnp.array(t)), (TIMES.tolist(),), True),
        (lambda x, t: jnp.sum(x * t["t"][:, 0]), ({"t": np.c_[TIMES, np.arange(20)]},), True),
        (lambda x, t: jnp.sum(x * t), (TIMES.astype(np.float32),), True),
        (lambda x, t: jnp.sum(x * t), (1_700_000_000_000 + np.arange(3),), True),
        (lambda x, c: x / c, (1e-50,), True),
        (lambda x: jnp.sum(x * TIMES), (), True),
        (lambda x: jnp.sum(x * (1.7e9 + np.arange(9))), (), True),
        (lambda x: jnp.sum(x * (TIMES - TIMES[0])), (), False),
        (lambda x: jnp.sum(x * np.full(5, 1e7 / 3)), (), False),
        (lambda x, t: jnp.sum(x * t), (2459000.0 + np.arange(5),), False),
        (lambda x, t: jnp.sum(x * t), (np.diff(np.linspace(0, 1, 50)),), False),
        (lambda x, t: jnp.sum(x * t), (np.r_[np.geomspace(1e-60, 1, 9), np.nan],), False),
    ],
)
def test_data_that_float32_cannot_hold(function, args, is_lost):
    with jax.enable_x64(False):
        description = read_description(function, 0.0, args=args)
        with closing(Model(description, 4)) as model:
            assert ("jax_enable_x64" in (model.tally.data_problem or "")) == is_lost


def faults(positions, tally, dtype=float):
    draws, bounds = positions.astype(dtype), (np.zeros(1, dtype), np.ones(1, dtype))
    return check_inputs(draws[..., None], draws, tally, bounds, ["p"]).faults


def test_mass_closer_to_a_bound_than_floats_reach():
    piled, mild = (np.random.default_rng(0).beta(a, a, (4, 1000)) for a in (0.2, 0.6))
    assert "jax_enable_x64" in faults(piled, Tally(), np.float32)[0]
    assert not faults(piled, Tally()) and not faults(mild, Tally(), np.float32)


@pytest.mark.parametrize(
    ("function", "is_flat"),
    [(lambda x: -1e10, True), (lambda x: -3.0, False), (lambda x: x - 1e10, False)],
)
def test_a_plateau_is_told_from_a_uniform_density_even_under_a_prior(function, is_flat):
    description = read_description(tmmcm.black_box(function), prior=stats.beta(2, 2))
    draws = description.prior_draws[:, :100]
    with closing(Model(description, 4)) as model:
        model.logdensities(draws)
    assert ("flat at the start" in "".join(faults(draws, model.tally))) == is_flat
