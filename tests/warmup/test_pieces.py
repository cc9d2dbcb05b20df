from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.summits import summit_at
from tests.warmup.runners import on_host
from tmmcm.arrays import namespace
from tmmcm.fitting.moments import Gaussian
from tmmcm.maps.bounds import make_box
from tmmcm.warmup.find import Found
from tmmcm.warmup.pieces import confirm, leaving_room
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.roadmap import Roadmap
from tmmcm.warmup.stage import Record
from tmmcm.warmup.summits import Summit, no_summits, with_summit
from tmmcm.warmup.testimony import no_testimony

KEY = np.array([0, 1], np.uint32)
BOX = make_box(np.full(2, -np.inf), np.full(2, np.inf), smooth=False)
ANGLES = np.pi / 2 * np.array([0, 1, 2])  # Of the start's summit, and of the two searches'.
WIDTH = 0.04  # Of those summits.


def ring(points, depth, plain=-np.inf):
    """A thin ring, with valleys of this depth that part it into quarters."""
    radii, angles = np.hypot(*points), np.arctan2(*points[::-1])
    return np.fmax(-0.5 * ((radii - 1) / 0.02) ** 2 - depth * np.sin(2 * angles) ** 2, plain)


def on_ring(first=0, last=2 * np.pi):
    generator = np.random.default_rng(0)
    turns = np.exp(1j * generator.uniform(first, last, 2000)) * generator.normal(1, 0.02, 2000)
    return np.stack([turns.real, turns.imag])


def confirmed_and_cost(
    logdensity, drawn=None, log_weights=0, seen=None, log_masses=(0, 0, 0), most=10_000, guess=None
):
    """`drawn` is the last round, `seen` the record, and `guess` what the surrogate predicts."""
    drawn, xp = on_ring() if drawn is None else drawn, namespace(KEY)
    screen = guess and SimpleNamespace(log_floor=-1, surrogate=SimpleNamespace(predict=guess))
    learned = SimpleNamespace(
        proposal=SimpleNamespace(box=BOX, screen=screen),
        last=SimpleNamespace(located=BOX.locate(drawn)),
        last_log_targets=logdensity(drawn),
        last_log_weights=np.zeros(drawn.shape[1]) + log_weights,
        evidence=SimpleNamespace(estimate=np.array(-np.inf)),
    )
    means = np.stack([np.cos(ANGLES), np.sin(ANGLES)], axis=1)
    gaussians = Gaussian(means, np.tile(WIDTH * np.eye(2), (3, 1, 1)))
    ends = Summit(gaussians, np.log(2 * np.pi * WIDTH**2) + np.array(log_masses), np.ones(3, bool))
    found = Found(None, ends, no_testimony(xp, 2), ends, np.False_, np.array(-np.inf), None)
    record = Record.empty(xp, 0 if seen is None else seen.shape[1], 2, 0)
    if seen is not None:
        record = record.extended(BOX.locate(seen), logdensity(seen), 0)
    run = on_host(logdensity, record)
    with np.errstate(all="ignore"):
        testimony, record = confirm(run, KEY, Plan(2, 16, 20_000, most), learned, found, record)
    return testimony.is_confirmed, record.spent


def quartered(depth, **options):
    log_weights = ring(on_ring(), depth) - ring(on_ring(), 0)
    return confirmed_and_cost(partial(ring, depth=depth), log_weights=log_weights, **options)


@pytest.mark.parametrize(("depth", "is_one_piece"), [(0, True), (2, True), (20, False)])
def test_summits_on_one_ridge_are_told_from_modes(depth, is_one_piece):
    assert quartered(depth)[0] == is_one_piece


def test_an_end_that_the_last_round_lacks_is_joined_through_earlier_points():
    options = {"drawn": on_ring(1, 2), "log_masses": (0, 0, -20)}
    assert not confirmed_and_cost(partial(ring, depth=0), **options)[0]
    assert confirmed_and_cost(partial(ring, depth=0), seen=on_ring(), **options)[0]


def test_a_plain_with_mass_does_not_join_the_modes_on_it():
    drawn = np.hstack([on_ring(), np.random.default_rng(1).uniform(-1, 1, (2, 2000))])
    modes = partial(ring, depth=40, plain=-12)
    log_weights = np.maximum(modes(drawn), -2)
    assert not confirmed_and_cost(modes, drawn, log_weights)[0]


def test_the_surrogate_shows_the_way_round_a_valley():
    def broken(points):
        return ring(points, 0) - 20 * (abs(np.arctan2(*points[::-1]) - np.pi / 4) < 0.2)

    options = {"log_weights": broken(on_ring()) - ring(on_ring(), 0), "log_masses": (0, 0, -20)}
    is_one, cost = confirmed_and_cost(broken, guess=broken, **options)
    assert is_one
    assert cost < confirmed_and_cost(broken, **options)[1]


def test_a_valley_that_the_surrogate_misses_still_parts_the_modes():
    assert not quartered(20, guess=partial(ring, depth=0))[0]


def test_searches_that_end_far_below_the_posterior_confirm_nothing():
    assert quartered(0, log_masses=(0, -8, -9)) == (False, 0)


@pytest.mark.parametrize(
    ("summit_mass", "log_evidence", "is_confirmed"),
    [
        pytest.param(0, 3, True, id="the climbs have underrated it"),
        pytest.param(30, 0, False, id="a later climb has found far more"),
        pytest.param(0, 30, False, id="the rounds have found far more"),
    ],
)
def test_finders_that_agree_on_a_lesser_place_confirm_nothing(
    summit_mass, log_evidence, is_confirmed
):
    xp, plain = namespace(KEY), summit_at((0, 0))
    summits = with_summit(no_summits(plain.gaussian), summit_at((0, 0), summit_mass))
    ends = xp.put_entry(no_summits(plain.gaussian, 3), 0, plain)
    testimony = no_testimony(xp, 2)._replace(search_masses=np.array([0.0, -9]))
    found = Found(None, summits, testimony, ends, np.False_, np.zeros(()), None)
    learned = SimpleNamespace(evidence=SimpleNamespace(estimate=np.array(log_evidence)))
    testimony, _ = confirm(None, KEY, Plan(2, 16, 20_000, 10_000), learned, found, None)
    assert testimony.is_confirmed == is_confirmed
    assert np.isnan(testimony.search_masses[1]) != is_confirmed  # So it is not taken for rugged.


def test_it_keeps_to_the_budget_and_the_rounds_leave_it_some():
    assert 0 < quartered(20, most=500)[1] <= 500
    plan = Plan(2, 16, 20_000, 14_000, searches=True, reserve=3000)
    assert quartered(0, most=plan.reserve - leaving_room(plan).reserve)[0]


@pytest.mark.parametrize("is_traced", [False, True])
def test_the_roadmap_goes_round_a_link_that_fails(is_traced):
    def shortest_chains(gaps, homes):
        roadmap, lengths = Roadmap.of(gaps, homes, 0), []
        for _ in range(3):
            lengths.append(roadmap.shortest)
            first, second, is_new = roadmap.next_links(1)
            roadmap = roadmap.after(first, second, is_new, abs(first - second) == 1)
        return [*lengths, roadmap.shortest]

    gaps, homes = np.array([[0, 2, 1], [2, 0, 3], [1, 3, 0.0]]), np.eye(3, dtype=bool)[::2]
    lengths = (jax.jit(shortest_chains) if is_traced else shortest_chains)(gaps, homes)
    np.testing.assert_array_equal(jnp.array(lengths)[np.array([0, 1, 3])], [1, 5, 0])
