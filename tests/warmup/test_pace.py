import numpy as np
import pytest

from tmmcm.fitting.moments import Gaussian
from tmmcm.fitting.surrogate import blank_surrogate, grown
from tmmcm.proposals.screened import Proposal, Screen
from tmmcm.warmup import guided, pace
from tmmcm.warmup.levels import Levels
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.rounds import Learned

PLAN = Plan(10, 32, total=100_000, most=72_000, reserve=13_000)


def screened(has_grown=False):
    key = np.zeros(2, np.uint32)
    surrogate = blank_surrogate(key, Gaussian(np.zeros(2), np.eye(2)))
    screen = Screen(grown(key, surrogate) if has_grown else surrogate, 0.0, -3.0, 0.0)
    return Proposal(None, None, screen, 1.0, None)


def course(discoveries, growths, has_grown=False, began_at=20_000, plan=PLAN):
    """Where the rounds end, and whether they left mass to be found."""
    state, spent, proposal = pace.Pace(began_at, 0, np.False_), began_at, screened(has_grown)
    while True:
        spent += pace.round_size(plan)
        finds = np.float64(discoveries(spent)), np.float64(growths(spent))
        learned = Learned(proposal, None, None, np.full(4, 0.1), 0, 0, *finds)
        state = state.after(plan, learned, np.int64(spent))
        if not pace.goes_on(plan, learned, state, np.int64(spent), False):
            return spent, pace.is_incomplete(plan, learned, state, spent)


@pytest.mark.parametrize(
    ("discoveries", "growths", "end", "is_incomplete"),
    [
        (0.0, lambda _: 0.0, 58_400, False),
        (0.03, lambda _: 0.003, 72_000, False),
        (0.03, lambda _: 0.01, 85_000, True),
        (0.15, lambda _: 0.001, 85_000, False),
        (0.15, lambda _: 0.003, 85_000, True),
        (0.15, lambda spent: 0.001 if spent < 70_000 else 0.003, 85_000, False),
        (0.15, lambda spent: 0.001 if spent < 70_000 else 0.01, 85_000, True),
    ],
    ids=["plain", "slow", "growing", "branching", "never level", "once level", "a late find"],
)
def test_only_many_surprises_or_much_growth_get_the_reserve(
    discoveries, growths, end, is_incomplete
):
    spent, verdict = course(lambda _: discoveries, growths)
    assert abs(spent - end) <= pace.round_size(PLAN) and spent <= 85_000
    assert verdict == is_incomplete


@pytest.mark.parametrize(("dimension", "end"), [(10, 77_000), (20, 72_000)])
def test_a_late_start_gets_a_few_rounds_from_the_reserve_in_few_dimensions(dimension, end):
    plan = PLAN._replace(dimension=dimension)
    spent, _ = course(lambda _: 0.0, lambda _: 0.0, began_at=71_000, plan=plan)
    assert abs(spent - end) <= pace.round_size(PLAN)


@pytest.mark.parametrize(
    ("has_grown", "dips_at", "dips_to", "end"),
    [
        (True, 66_000, 0.05, 85_000),
        (True, 66_000, 0.03, 66_000),
        (True, 76_000, 0.03, 85_000),
        (False, 66_000, 0.05, 66_000),
    ],
    ids=["a dip", "a fall", "a fall in the reserve", "a dip without growing"],
)
def test_the_rounds_of_a_grown_network_outlast_a_dip(has_grown, dips_at, dips_to, end):
    spent, _ = course(lambda at: 0.15 if at < dips_at else dips_to, lambda _: 0.001, has_grown)
    assert abs(spent - end) <= pace.round_size(PLAN)


@pytest.mark.parametrize(
    ("has_grown", "growth", "ranges_far"),
    [(True, 0.005, True), (True, 0.001, False), (False, 0.005, False)],
)
def test_a_grown_network_ranges_far_through_a_dip_while_it_adds_mass(has_grown, growth, ranges_far):
    learned = Learned(screened(has_grown), None, None, None, 0, 0, *np.array([0.03, growth]))
    assert pace.is_branched(PLAN, learned, np.int64(50_000)) == ranges_far


def test_only_the_last_fit_of_a_grown_network_is_cautious_without_discoveries():
    def shortfall(has_grown=True, is_last=True, is_branched=False, is_anchored=False):
        learned = Learned(screened(has_grown), None, None, None, 0, 0, *np.zeros(2))
        flags = np.bool_(is_last), np.bool_(is_branched)
        this = guided._Round(np.int64(20), *flags, Levels(True, np.inf, 0.0))
        return guided._training(PLAN, learned, this, is_anchored).shortfall

    usual = shortfall(has_grown=False)
    assert shortfall() > 30 * usual
    assert shortfall(is_last=False) == shortfall(is_branched=True) == usual
    assert shortfall(is_anchored=True) == usual


@pytest.mark.parametrize(
    ("dimension", "efficiency", "hands_over"),
    [(22, 0.02, True), (22, 0.06, False), (12, 0.02, False)],
)
def test_a_poor_screen_hands_over_to_the_walkers_only_in_many_dimensions(
    dimension, efficiency, hands_over
):
    plan = PLAN._replace(dimension=dimension)
    learned = Learned(screened(), None, None, np.full(4, efficiency), 0, 0, *np.zeros(2))
    early, late = (
        pace.goes_on(plan, learned, pace.Pace(20_000, count, np.False_), np.int64(30_000), False)
        for count in (9, 10)
    )
    assert early and late != hands_over
