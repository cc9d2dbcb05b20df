"""How large the surrogate's rounds are, how long they go on, and whether that was long enough."""

from typing import NamedTuple

from tmmcm.arrays import namespace
from tmmcm.types import AnyArray
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.rounds import GLIDES_FROM, Learned, prefers_local_moves

# A round here is smaller than the earlier stage's, since a branch is followed a step in each.
_DRAWN_SHARE = 0.25, 0.35  # Of that one, for draws: on a large budget, and on a small one.
_FRONTIER_SHARE = 0.35  # The same, for the frontier, which is what finds the corners.
_GOOD = 0.72  # An efficiency that more of a small budget would hardly raise.
_SOUND = 0.5  # One that will do for a `target_ess`, unless warm-up has taken ...
_MOST_OVERRUN = 2  # ... so many times what was planned for the whole run.
LEAST_ROUNDS = 3
_FAIR_ROUNDS = 8  # For which there is always room.
_TRIAL_ROUNDS = 10  # In many dimensions, where rounds are slow and glides need the evaluations.
_BRANCHED = 0.04  # A share of discoveries from which the survey ranges far.
_WIDE_OPEN = 0.06  # Discoveries that count without growth, of which small rounds show little.
_MUCH_GROWTH = 0.005  # A warm-up that ends above it may lack as much again, or more.


class Pace(NamedTuple):
    began_at: AnyArray
    num_rounds: AnyArray
    has_levelled: AnyArray  # The rounds have had their share, and at some time since added no mass.

    def after(self, plan: Plan, learned: Learned, spent: AnyArray) -> "Pace":
        is_level = ~_is_learning(plan, learned, spent - self.began_at)
        return Pace(self.began_at, self.num_rounds + 1, self.has_levelled | is_level)


def round_size(plan: Plan) -> int:
    share = _DRAWN_SHARE[plan.is_small] + _FRONTIER_SHARE
    return plan.whole_batches(share * plan.round_size)


def num_draws(plan: Plan) -> int:
    """In a round, beside the points of the frontier."""
    return round_size(plan) - int(_FRONTIER_SHARE * plan.round_size)


def has_grown(learned: Learned) -> bool:
    screen = learned.proposal.screen
    return screen is not None and screen.surrogate.network.has_ramps


def is_branched(plan: Plan, learned: Learned, spent: AnyArray) -> AnyArray:
    """A grown network ranges far for as long as it adds mass: its light rounds make most of the
    finds, so a dip that stopped them would only deepen. Where branches have outlasted the usual
    warm-up, a lull means that one has stalled."""
    lasts = (learned.is_discovering | (spent > plan.most)) & has_grown(learned)
    return ((learned.discoveries > _BRANCHED) | lasts) & (not plan.is_small)


def _is_wide_open(plan: Plan, learned: Learned) -> AnyArray:
    return (learned.discoveries > _WIDE_OPEN) & (not plan.is_small)


def _is_growing(plan: Plan, learned: Learned) -> AnyArray:
    return learned.is_discovering & (learned.growth > _MUCH_GROWTH) & (not plan.is_small)


def _is_learning(plan: Plan, learned: Learned, own: AnyArray) -> AnyArray:
    if plan.is_small:
        return learned.efficiency < _GOOD
    return (own < plan.wanted(learned.efficiency)) | learned.is_discovering


def keeps_branching(plan: Plan, learned: Learned, spent: AnyArray) -> AnyArray:
    """The discoveries are noisy, so once they have made the network grow, a dip does not end it."""
    return _is_wide_open(plan, learned) | (is_branched(plan, learned, spent) & has_grown(learned))


def least_limit(plan: Plan, began_at: AnyArray) -> AnyArray:
    """The mass that is hardest to find is hard to learn too, and finding it may have left next to
    nothing. In many dimensions, glides have a better claim to the reserve."""
    may_borrow = not plan.is_small and plan.dimension <= GLIDES_FROM
    wanted = began_at + _FAIR_ROUNDS * round_size(plan)
    return namespace(began_at).clip(wanted, plan.most, plan.most + plan.reserve * may_borrow)


def limit(plan: Plan, learned: Learned, pace: Pace, spent: AnyArray) -> AnyArray:
    """A run that would end in doubt has no better use for the reserve."""
    is_pressing = keeps_branching(plan, learned, spent) | _is_growing(plan, learned)
    least = least_limit(plan, pace.began_at)
    return namespace(least).where(is_pressing, plan.most + plan.reserve, least)


def goes_on(
    plan: Plan, learned: Learned, pace: Pace, spent: AnyArray, is_anchored: bool
) -> AnyArray:
    own, efficiency = spent - pace.began_at, learned.efficiency
    is_wanted = _is_learning(plan, learned, own) | keeps_branching(plan, learned, spent)
    # Under a target, a better proposal soon cannot pay for itself. But a poor one has heavy tails,
    # and would fall far short of what its last rounds promise.
    is_sound = (efficiency > _SOUND) & ~learned.is_discovering
    is_sound |= own > _MOST_OVERRUN * plan.total
    is_wanted &= ~is_sound | (3 * own * efficiency < plan.target_ess)
    # A find shows mass that the anchor lacks, however good the proposal looks.
    is_wanted |= learned.is_discovering & is_anchored
    is_wanted |= plan.is_fixed | (pace.num_rounds < LEAST_ROUNDS)
    is_late = spent > (pace.began_at + plan.most) / 2
    is_late |= (pace.num_rounds >= _TRIAL_ROUNDS) & (plan.dimension > GLIDES_FROM)
    is_wanted &= ~(is_late & prefers_local_moves(plan, learned))
    has_room = spent + round_size(plan) <= limit(plan, learned, pace, spent)
    return (is_wanted & has_room) | ((pace.num_rounds == 0) & plan.surrogate_leads)


def is_incomplete(plan: Plan, learned: Learned, pace: Pace, spent: AnyArray) -> AnyArray:
    """Whether the rounds, which have just ended, left mass to be found."""
    has_run_out = namespace(learned.growth).asarray(spent + round_size(plan) > plan.most)
    is_cut_short = has_run_out & _is_wide_open(plan, learned) & ~pace.has_levelled
    return is_cut_short | _is_growing(plan, learned)
