"""Models that other parameters give the same fit: like parts that change places, and more."""

from functools import partial
from itertools import permutations

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import tmmcm
from tests.known import assert_evidence, assert_mean
from tests.summits import stacked, summit_at
from tests.warmup.curves import TIMES, rise_and_fall
from tests.warmup.runners import on_host_or_traced
from tmmcm.arrays import namespace
from tmmcm.maps.bounds import make_box
from tmmcm.warmup import find, mirrors
from tmmcm.warmup.mirrors import Mirrors, find_mirrors
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.search import Base
from tmmcm.warmup.summits import MAX_SUMMITS, num_modes
from tmmcm.warmup.symmetries import swaps

PARTS, WIDTH = np.array([[-6.0, 2], [1, -5], [5, 6], [-2, 8]]), 0.03


def needles(count, x, hill=-15):
    """One for each order of the parts, on a broad hill that leads a search to none of them."""
    modes = np.array(list(permutations(PARTS[:count]))).reshape(-1, 2 * count)
    log_parts = jnp.append(norm.logpdf(x, modes, WIDTH).sum(axis=1), norm.logpdf(x).sum() + hill)
    return jax.nn.logsumexp(log_parts)


def mirrored(logdensity, place, is_traced=False, bounds=(-10.0, 10.0), sds=WIDTH):
    """The summits that one at `place` leads to, and the evaluations that they took."""
    dimension = len(place)
    plan = Plan(dimension, 16, 1e5, 7e4, searches=True)
    box = make_box(*(np.full(dimension, bound, float) for bound in bounds), smooth=False)

    def look(run, key, record):
        own_box, summits = jax.tree.map(namespace(key).asarray, (box, stacked(summit)))
        base, untried = Base(own_box, None, True), Mirrors.none(summits)
        return find_mirrors(run, key, plan, base, summits, untried, record)[::2]

    with np.errstate(all="ignore"):
        start = box.place(np.array(place, float)[:, None])
        log_mass = float(logdensity(start.positions[:, 0] + 1e-8) + start.log_dets[0])
        summit = summit_at(start.points[:, 0], log_mass + dimension * np.log(2.5 * sds), sds)
        summits, spent = on_host_or_traced(look, logdensity, dimension, is_traced)
        places = box.locate(summits.gaussian.mean[summits.log_mass > -np.inf].T).positions.T
    return summits, places, spent


def assert_same_rows(found, wanted, tolerance=1e-6):
    assert len(found) == len(wanted)
    assert (np.abs(found[:, None] - wanted).max(axis=2).min(axis=0) < tolerance).all()


@pytest.mark.parametrize(
    "layout",
    ["a1 k1 a2 k2 s", "a1 a2 k1 k2 s", "a1 k1 s a2 k2", "a1 a2 b k1 k2 w1 w2", "k1 v k2"],
)
def test_the_usual_layouts_are_tried(layout):
    names = layout.split()
    wanted = [names.index(name.translate(str.maketrans("12", "21"))) for name in names]
    assert wanted in swaps(len(names)).T.tolist()


@pytest.mark.parametrize("is_traced", [False, True])
def test_three_parts_have_six_modes_that_count_as_one(is_traced):
    summits, places, _ = mirrored(partial(needles, 3), PARTS[:3].ravel(), is_traced)
    assert_same_rows(places, [np.ravel(order) for order in permutations(PARTS[:3])])
    assert num_modes(summits) == 1


def test_parts_that_coincide_still_change_places_with_a_third():
    def logdensity(x):
        return norm.logpdf(jnp.sort(x), np.array([1, 1, 5]), WIDTH).sum()

    assert len(mirrored(logdensity, [1, 1, 5])[1]) == 3


def test_four_parts_have_more_modes_than_there_is_room_for():
    assert num_modes(mirrored(partial(needles, 4), PARTS.ravel())[0]) == MAX_SUMMITS


def test_with_no_symmetry_nothing_is_added_and_little_is_spent():
    place = PARTS[:3].ravel()
    _, places, spent = mirrored(lambda x: norm.logpdf(x, place, WIDTH).sum(), place)
    assert len(places) == 1 and swaps(6).shape[1] < spent < 200


def test_parameters_that_do_not_matter_give_no_images():
    _, places, _ = mirrored(lambda x: norm.logpdf(x[0], 3, WIDTH), [3, -4, 7])
    assert len(places) == 1


def test_a_hole_at_a_summits_mean_makes_no_guess_look_high():
    def logdensity(x):
        value = jnp.logaddexp(norm.logpdf(x, PARTS[0], WIDTH).sum(), jnp.cos(x).sum() - 500)
        return jnp.where(abs(x - PARTS[0]).max() < 1e-9, -np.inf, value)

    _, places, spent = mirrored(logdensity, PARTS[0])
    assert len(places) == 1 and spent < 10


def fit_to(model, truth):
    return lambda x: -0.5 * jnp.sum(((model(*x) - model(*truth)) / 0.02) ** 2)


@pytest.mark.parametrize(
    ("model", "bounds", "modes"),
    [
        pytest.param(
            lambda *logs: rise_and_fall(*map(jnp.exp, logs)),
            (-9, 9),
            [[1, -2, -0.5], [-2, 1, -3.5]],
            id="rates and a volume",
        ),
        pytest.param(rise_and_fall, (0, 50), [[3, 0.1, 0.6], [0.1, 3, 0.02]], id="not logarithms"),
        pytest.param(
            lambda a, c, v: rise_and_fall(jnp.exp(a), jnp.exp(c - v), jnp.exp(v)),
            (-9, 9),
            [[1, -2.5, -0.5], [-2, -2.5, -3.5]],
            id="a clearance",
        ),
        pytest.param(
            lambda a, k, b, m: a * jnp.exp(-k * TIMES) + b * jnp.exp(-m * TIMES),
            ([0, 0, -5, 0.01], [9, 20, 5, 30]),
            [[3, 4, 2, 0.1], [2, 0.1, 3, 4]],
            id="unequal bounds",
        ),
        pytest.param(
            lambda w, k, m: 5 * (w * jnp.exp(-k * TIMES) + (1 - w) * jnp.exp(-m * TIMES)),
            (0, [1, 9, 9]),
            [[0.3, 4, 0.1], [0.7, 0.1, 4]],
            id="a weight",
        ),
        pytest.param(
            lambda size, phase: size * jnp.cos(TIMES + phase),
            ([-9, -np.pi], [9, np.pi]),
            [[2, 1], [-2, 1 - np.pi]],
            id="a sign and a phase",
        ),
        pytest.param(
            lambda size, phase: size * jnp.cos(TIMES + np.pi / 180 * phase),
            (0, [9, 360]),
            [[2, 0.5], [2, 359.5]],
            id="an angle that a bound cuts",
        ),
    ],
)
def test_each_kind_of_symmetry_leads_to_its_other_mode(model, bounds, modes):
    _, places, _ = mirrored(fit_to(model, np.array(modes[0], float)), modes[0], False, bounds, 1e-3)
    assert_same_rows(places, modes, 0.5 if modes[1][1] > 300 else 1e-6)


def test_an_image_that_is_a_little_off_is_climbed_from():
    modes = np.array([[-6, 2, 0.5], [2 + 3 * WIDTH, -6, 0.5 - 3 * WIDTH]])

    def logdensity(x):
        return jax.nn.logsumexp(norm.logpdf(x, modes, WIDTH).sum(axis=1))

    summits, places, _ = mirrored(logdensity, modes[0])
    assert_same_rows(places, modes, WIDTH)
    np.testing.assert_allclose(summits.log_mass[:2], 0, atol=0.5)


@pytest.mark.filterwarnings("ignore:The search did not find")
@pytest.mark.parametrize("seed", range(3))
def test_a_run_gives_half_of_its_draws_to_the_flip_flop(seed):
    """The trade is a shear, so the two modes have the same mass."""
    start = np.array([1, -2, -0.5])
    logdensity = fit_to(lambda *logs: rise_and_fall(*map(jnp.exp, logs)), start)
    result = tmmcm.sample(seed, logdensity, start, bounds=([-9, -8, -9], [8, 9, 9]))
    assert result.converged and result.num_invalid == 0  # The model is NaN at equal rates.
    assert_mean(result.samples[..., 0] > result.samples[..., 1], 0.5)


def test_no_guess_lies_far_beyond_the_prior(monkeypatch):
    """The rate would be tried at a million, where a solver may never return."""
    tried, evaluate_once = [], mirrors.evaluate_once

    def watched(*args):
        tried.append(args[4])
        return evaluate_once(*args)

    monkeypatch.setattr(mirrors, "evaluate_once", watched)
    prior = [stats.lognorm(1), stats.lognorm(1), stats.lognorm(1, scale=1e6)]
    truth = np.array([3, 0.5, 1e6])
    tmmcm.sample(0, lambda x: norm.logpdf(x / truth, 1, 0.1).sum(), prior=prior, target_ess=400)
    log_rates = np.hstack(tried)[0]
    assert (log_rates < 0).any() and not (log_rates > 6).any()


@pytest.mark.filterwarnings("ignore:The search did not find")
def test_a_run_has_every_mirror_mode_though_no_search_finds_one():
    result = tmmcm.sample(0, partial(needles, 3), PARTS[:3].ravel(), bounds=(-10, 10))
    assert result.converged
    for order in permutations(PARTS[:3]):
        assert_mean(np.abs(result.samples - np.ravel(order)).max(axis=-1) < 1, 1 / 6)
    assert_evidence(result, np.log(6))


def test_a_peak_that_only_the_zoom_finds_is_mirrored(monkeypatch):
    """The start lies on the hill, and the zoom is made to see one needle."""
    peak = summit_at(PARTS[:2].ravel(), sds=2 * WIDTH)
    monkeypatch.setattr(find, "find_peak", lambda *args: (peak, args[-1]))
    with pytest.warns(tmmcm.SamplingWarning, match="did not find this posterior by itself"):
        result = tmmcm.sample(0, partial(needles, 2, hill=-7), np.zeros(4), bounds=(-10, 10))
    assert_mean(result.samples[..., 0] < -5, 1 / (2 + np.exp(-7)))


@pytest.mark.filterwarnings("ignore:The search did not find")
def test_a_run_that_lacks_a_mirror_mode_names_it(monkeypatch):
    monkeypatch.setattr(find, "find_mirrors", lambda *args: args[-3:])
    with pytest.warns(tmmcm.SamplingWarning, match=r"not converged.* some (9.|100)% of the mass"):
        result = tmmcm.sample(0, partial(needles, 2), PARTS[:2].ravel(), bounds=(-10, 10))
    assert not result.converged and result.log_evidence_error > 0.9 * np.log(2)
