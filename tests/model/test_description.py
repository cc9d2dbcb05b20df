"""Starts, bounds, names, priors, and fixed and periodic parameters, read without sampling."""

from collections import namedtuple

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import optimize, stats

import tmmcm
from tests.known import normal
from tmmcm.model.description import read_description

INF = np.inf
Pair = namedtuple("Pair", "y x")
SERIES = pd.Series({"k": 0.5, "c": 5.0})


def read(start=None, **options):
    return read_description(normal, start, **options)


@pytest.mark.parametrize(
    ("start", "bounds", "lower", "upper"),
    [
        ([0.5], [(0, 1)], [0], [1]),
        (0.5, [(0, 1)], [0], [1]),
        ([0.5, 5, 1], [(0, 1), (2, 10), (None, 3)], [0, 2, -INF], [1, 10, 3]),
        ([0.5, 5, 1], np.array([(0, 1), (2, 10), (0, 3)]), [0, 2, 0], [1, 10, 3]),
        ([0.5, 0.5], [(0, 1), (0, 1)], [0, 0], [1, 1]),
        ([0.5, 3], [(0, None), (2, None)], [0, 2], [INF, INF]),
        ([0.5, 3], ((0, 10), (2, 5)), [0, 2], [10, 5]),
        ([0.5, 5], ([0, 1], [2, 10]), [0, 1], [2, 10]),
        ([0.5, 0.5], [(0, 0), (1, 2)], [0, 0], [1, 2]),
        ([0.5, 5], ([None, 1], None), [-INF, 1], [INF, INF]),
        ([0.5, 5], optimize.Bounds([0, 2], [1, 10]), [0, 2], [1, 10]),
        ({"b": 5, "a": 0.5}, {"a": (0, 1), "b": [2, 10]}, [0, 2], [1, 10]),
        ({"b": [5, 5], "a": 0.5}, {"b": (2, None)}, [-INF, 2, 2], [INF, INF, INF]),
        ({"b": [0.5, 5]}, {"b": [(0, 1), (2, 10)]}, [0, 2], [1, 10]),
        ({"b": [0.5, 5]}, {"b": ([0, 2], [1, 10])}, [0, 2], [1, 10]),
        ({"b": [0.5, 5]}, {"b": ((0, 1), (2, 10))}, [0, 2], [1, 10]),
        ({"b": 5, "a": 0.5}, ({"a": 0}, 10), [0, -INF], [10, 10]),
        (Pair(0.5, 5.0), {"x": (2, 10), "y": (0, 1)}, [0, 2], [1, 10]),
        (SERIES, {"c": (2, 10), "k": (0, 1)}, [0, 2], [1, 10]),
        (SERIES, (pd.Series({"c": 2, "k": 0}), pd.Series({"c": 10, "k": 1})), [0, 2], [1, 10]),
        (SERIES, pd.DataFrame({"low": [2, 0], "high": [10, 1]}, ["c", "k"]), [0, 2], [1, 10]),
    ],
)
def test_spellings_of_bounds(start, bounds, lower, upper):
    description = read(start, bounds=bounds)
    assert (description.lower.tolist(), description.upper.tolist()) == (lower, upper)
    assert not description.notes


@pytest.mark.parametrize("kind", [list, tuple, np.array])
def test_two_pairs_keep_their_first_reading_with_a_warning(kind):
    description = read([0.5, 5], bounds=kind([(0, 1), (2, 10)]))
    assert (description.lower.tolist(), description.upper.tolist()) == ([0, 1], [2, 10])
    assert "x[0] in (0, 2) and x[1] in (1, 10)" in description.notes[0]


def test_a_doubt_is_voiced_before_the_model_is_called():
    with pytest.warns(tmmcm.SamplingWarning, match="`bounds`"), pytest.raises(ZeroDivisionError):
        tmmcm.sample(0, lambda x: 1 / 0, [0.5, 5], bounds=[(0, 1), (2, 10)])


@pytest.mark.parametrize("x64", [True, False])
def test_a_start_on_a_bound_moves_just_inside(x64):
    lower, upper = [0, -5, 1e-9, 1e6, 0], [1, 0.1, 1e-8, INF, 0.3]
    start = [0, 0.1, 1e-9, 1e6, 0.1 + 0.2]
    with jax.enable_x64(x64):
        description = read(start, bounds=(lower, upper))
    moved = description.starts[:, 0]
    assert np.all((description.lower < moved) & (moved < description.upper))
    np.testing.assert_allclose(moved[1:], start[1:], rtol=1e-5)


def test_names():
    start = {"slope": 0, "offset": [0, 0]}
    description = read(start, parameter_names={"slope": "m", "offset": "b"})
    assert description.names == ("b[0]", "b[1]", "m") and not description.notes
    assert read(start, parameter_names={"offset": ["u", "v"]}).names == ("u", "v", "slope")
    assert "m is offset[0]" in read(start, parameter_names=["m", "u", "v"]).notes[0]
    assert not read({"a": 0, "b": 0}, parameter_names=["m", "b"]).notes
    assert read(SERIES).names == ("k", "c")
    table = pd.DataFrame({"c": [5, 6], "k": [1, 2]})
    assert read(initial_positions=table).names == ("c", "k")
    assert read(SERIES, initial_positions=table).starts.tolist() == [[1, 2], [5, 6]]


def test_fixed_and_periodic_parameters_are_hidden_from_the_sampler():
    description = read(
        {"angle": 370, "g": 0, "x": 1},
        bounds={"angle": (0, 360), "g": (9.8, 9.8)},
        periodic={"angle": True},
    )
    assert description.free_names == ("angle", "x")
    assert (description.lower[0], description.upper[0]) == (190, 550)
    expanded = description.expand(np.array([[200.0, 3], [365, 4]]))
    assert jax.tree.map(list, expanded) == {"angle": [200, 5], "g": [9.8, 9.8], "x": [3, 4]}


@pytest.mark.parametrize(
    ("prior", "options", "reference"),
    [
        (stats.lognorm(1), {}, stats.lognorm(1)),
        (stats.uniform(2, 3), {}, stats.uniform(2, 3)),
        (stats.Normal(mu=1, sigma=2), {}, stats.norm(1, 2)),
        (stats.norm(0, 2), {"bounds": (1, None)}, stats.truncnorm(0.5, INF, 0, 2)),
        (stats.vonmises(2), {}, stats.vonmises(2)),
        (dist.Uniform(2, 5), {}, stats.uniform(2, 3)),
        (dist.HalfNormal(2.0), {"bounds": (0, 1)}, stats.truncnorm(0, 0.5, 0, 2)),
    ],
)
def test_a_prior_gives_bounds_draws_and_a_normalised_density(prior, options, reference):
    description = read(
        prior={"a": prior, "b": 3}, **options | {"bounds": {"a": options.get("bounds")}}
    )
    draws = description.prior_draws
    assert description.free_names == ("a",) and not description.has_start
    assert np.all((description.lower < draws) & (draws < description.upper))
    assert stats.kstest(draws[0], reference.cdf).pvalue > 1e-3
    np.testing.assert_allclose(description.log_prior(draws), reference.logpdf(draws[0]))


def test_shapes_of_priors():
    joint = stats.multivariate_normal([0, 1], [[1, 0.5], [0.5, 1]])
    description = read(prior={"list": [stats.norm(), stats.expon()], "pair": joint})
    assert jax.tree.map(np.shape, description.expand(np.ones(4))) == {"list": (2,), "pair": (2,)}
    expected = stats.norm.logpdf(1) - 1 + joint.logpdf([1, 1])
    np.testing.assert_allclose(description.log_prior(np.ones((4, 1))), [expected])
    shared = read(np.ones(3), prior=stats.expon(), bounds=([0, 0, 2], [INF, INF, 2]))
    np.testing.assert_allclose(shared.log_prior(np.array([[1.0], [4]])), [-5])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "`initial_position`, or a `prior`"),
        ({"start": np.ma.masked_equal([0.0, 1], 0)}, "masked"),
        ({"start": {"b": 0, "a": 0}, "bounds": {"c": (0, 1)}}, r"names \['c'\]"),
        ({"start": {"b": 0, "a": 0, "c": 0}, "bounds": [(0, 1)] * 3}, "needs a dict"),
        ({"start": [0, 0], "bounds": (1, 0)}, "must be below"),
        ({"start": [0, 0], "periodic": True}, "finite `bounds`"),
        ({"start": [0, 0], "bounds": (0, 1), "periodic": [0, 1]}, "True or False"),
        ({"start": {"a": 0, "b": 0}, "prior": {"a": stats.norm()}}, "no distribution for b"),
        ({"start": -1, "prior": stats.expon()}, "not inside"),
        ({"prior": stats.poisson(3)}, "continuous"),
        ({"prior": stats.gamma}, "with its parameters"),
        ({"prior": stats.dirichlet([1, 1])}, "box"),
        ({"prior": dist.Dirichlet(np.ones(2))}, "box"),
        ({"prior": stats.expon(), "bounds": (-2, -1)}, "no mass"),
        ({"prior": stats.multivariate_normal([0, 0]), "bounds": (0, 1)}, "cut"),
        ({"prior": lambda unit: unit}, "`prior` must hold a SciPy"),
    ],
)
def test_bad_descriptions_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        read(**options)
