"""Models of like parts, each with two parameters, which may change places."""

from functools import partial
from itertools import permutations

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import tmmcm
from tests.known import assert_evidence, assert_mean
from tests.summits import stacked, summit_at
from tmmcm.arrays import namespace
from tmmcm.driver.auto_adaptation import _run_in_jax
from tmmcm.driver.host import HostRunner
from tmmcm.maps.bounds import make_box
from tmmcm.warmup import find
from tmmcm.warmup.mirrors import find_mirrors, swaps
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.stage import Record
from tmmcm.warmup.summits import MAX_SUMMITS, num_modes

PARTS, WIDTH = np.array([[-6.0, 2], [1, -5], [5, 6], [-2, 8]]), 0.03


def needles(count, x, hill=-15):
    """One for each order of the parts, on a broad hill that leads a search to none of them."""
    modes = np.array(list(permutations(PARTS[:count]))).reshape(-1, 2 * count)
    log_parts = jnp.append(norm.logpdf(x, modes, WIDTH).sum(axis=1), norm.logpdf(x).sum() + hill)
    return jax.nn.logsumexp(log_parts)


def mirrored(logdensity, place, is_traced=False):
    """The summits that one at `place` leads to, and the evaluations that they took."""
    dimension = len(place)
    plan = Plan(dimension, 16, 1e5, 7e4, searches=True)
    box = make_box(np.full(dimension, -10.0), np.full(dimension, 10.0), smooth=False)

    def evaluate(located):
        values = jax.vmap(logdensity, 1)(located.positions)
        return namespace(located.points).asarray(values), located.is_inside.sum()

    def look(key, box, summits):
        record = Record.empty(namespace(key), 0, dimension, 0)
        run = partial(_run_in_jax, evaluate) if is_traced else HostRunner(evaluate, record)
        summits, record = find_mirrors(run, key, plan, box, summits, record)
        return summits, record.spent

    inputs = np.zeros(2, np.uint32), box, stacked(summit_at(place, sds=WIDTH))
    with np.errstate(all="ignore"):
        return jax.device_get((jax.jit(look) if is_traced else look)(*inputs))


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
    summits, _ = mirrored(partial(needles, 3), PARTS[:3].ravel(), is_traced)
    means = summits.gaussian.mean[summits.log_mass > -np.inf]
    assert sorted(means.tolist()) == sorted(np.ravel(p).tolist() for p in permutations(PARTS[:3]))
    assert num_modes(summits) == 1


def test_parts_that_coincide_still_change_places_with_a_third():
    def logdensity(x):
        return -jnp.sum((jnp.sort(x) - np.array([1, 1, 5])) ** 2)

    assert np.isfinite(mirrored(logdensity, [1, 1, 5])[0].log_mass).sum() == 3


def test_four_parts_have_more_modes_than_there_is_room_for():
    assert num_modes(mirrored(partial(needles, 4), PARTS.ravel())[0]) == MAX_SUMMITS


def test_unlike_parts_cost_one_evaluation_for_each_swap():
    summits, spent = mirrored(lambda x: needles(3, x) + x @ 2.0 ** np.arange(6), PARTS[:3].ravel())
    assert np.isfinite(summits.log_mass).sum() == 1 and spent == 1 + swaps(6).shape[1]


@pytest.mark.filterwarnings("ignore:The search did not find")
def test_a_run_has_every_mirror_mode_though_no_search_finds_one():
    result = tmmcm.sample(
        0, partial(needles, 3), PARTS[:3].ravel(), bounds=(-10, 10), max_evaluations=30_000
    )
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
    monkeypatch.setattr(find, "find_mirrors", lambda *args: args[-2:])
    with pytest.warns(tmmcm.SamplingWarning, match=r"not converged.* some (9.|100)% of the mass"):
        result = tmmcm.sample(0, partial(needles, 2), PARTS[:2].ravel(), bounds=(-10, 10))
    assert not result.converged and result.log_evidence_error > 0.9 * np.log(2)
