import numpy as np
import pytest

from tests.summits import stacked, summit_at
from tmmcm.arrays import namespace
from tmmcm.warmup import find
from tmmcm.warmup.summits import (
    MAX_SUMMITS,
    has_new_mode,
    num_modes,
)
from tmmcm.warmup.testimony import no_testimony


def count_as_one(ends, search_masses):
    xp = namespace(np.zeros(()))
    testimony = no_testimony(xp, 2)._replace(search_masses=np.array(search_masses))
    all_ends = xp.tabulate(ends.__getitem__, 3)
    found = find.Found(
        None, stacked(*ends), testimony, all_ends, np.False_, np.array(-np.inf), None
    )
    return np.isnan(find._summed_up(found).testimony.search_masses[1])


def test_the_arms_of_a_ridge_are_one_mode():
    arm, other_arm = summit_at((3, 0), sds=(1, 0.01)), summit_at((0, 3), sds=(0.01, 1))
    both = stacked(arm, other_arm)
    assert np.isfinite(both.log_mass).sum() == 2 and num_modes(both) == 1
    assert not has_new_mode(both, stacked(arm))
    assert has_new_mode(stacked(arm, summit_at((30, 0))), stacked(arm))


def test_light_modes_count_only_when_they_take_up_all_the_room():
    light = [summit_at((20 * index, 0), -6.0) for index in range(1, MAX_SUMMITS)]
    assert num_modes(stacked(summit_at((0, 0)), *light[1:])) == 1
    assert num_modes(stacked(summit_at((0, 0)), *light)) == MAX_SUMMITS


def slivers(count, at=0):
    return [summit_at((5 * index, at), -0.1 * index - at / 700) for index in range(count)]


def test_slivers_of_a_ridge_that_take_up_the_room_are_one_mode_and_make_way_for_another():
    assert num_modes(stacked(*slivers(MAX_SUMMITS))) == 1
    summits = stacked(*slivers(MAX_SUMMITS), summit_at((0, 50), -3.0))
    assert summits.gaussian.mean[-1, 1] == 50 and num_modes(summits) == 2


def test_three_ridges_that_take_up_the_room_may_hide_more():
    assert num_modes(stacked(*slivers(3), *slivers(3, 50), *slivers(2, 100))) == MAX_SUMMITS


@pytest.mark.parametrize(
    ("masses", "gap", "count"),
    [
        pytest.param([0] * 6 + [-1] * 2, 8, 6, id="one ridge"),
        pytest.param([0] * 6 + [-1] * 2, 30, MAX_SUMMITS, id="a second family"),
        pytest.param([0] * 6 + [-9] * 2, 8, 1, id="with room to spare"),
    ],
)
def test_mirror_images_count_only_when_they_take_up_the_room(masses, gap, count):
    places = [(100 * (index % 6), gap * (index // 6)) for index in range(MAX_SUMMITS)]
    assert num_modes(stacked(*map(summit_at, places, masses))) == count


@pytest.mark.parametrize(
    ("second_place", "sds", "first_mass", "is_repeat"),
    [
        pytest.param((20, 1), (1, 1), -5.0, True, id="same light summit"),
        pytest.param((40, 0), (1, 1), -5.0, False, id="another summit"),
        pytest.param((20, 1), (1, 1), 0.0, False, id="the first also came upon the heaviest"),
        pytest.param((40, 0), (30, 30), -5.0, True, id="two plains"),
        pytest.param((400, 0), (30, 1), -5.0, False, id="a plain and a trap"),
    ],
)
def test_two_searches_that_end_on_one_light_summit_or_on_plains_count_as_one(
    second_place, sds, first_mass, is_repeat
):
    first, second = (
        summit_at((20, 0), -5.0, (1, sds[0])),
        summit_at(second_place, -5.0, (1, sds[1])),
    )
    assert count_as_one((summit_at((0, 0)), first, second), [first_mass, -5.0]) == is_repeat


@pytest.mark.parametrize(("width", "is_plain"), [(30, True), (1, False)])
def test_a_start_on_a_plain_counts_like_a_search_there(width, is_plain):
    start, second = (summit_at((place, 0), -9.0, (1, width)) for place in (20, 40))
    assert count_as_one((start, summit_at((0, 0)), second), [0.0, -9.0]) == is_plain
