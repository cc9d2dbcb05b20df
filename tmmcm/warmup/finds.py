"""Whether the surrogate's rounds are still finding mass: by the model's word, and by weight."""

from tmmcm.arrays import namespace
from tmmcm.fitting.weights import normalise
from tmmcm.maps.bounds import Located
from tmmcm.proposals.screened import Screen
from tmmcm.types import AnyArray
from tmmcm.warmup.frontier import STRIDE_SHARE
from tmmcm.warmup.rounds import Learned

# A point is a discovery if it is so many nats above the surrogate, and at most so many below the
# posterior.
_SURPRISE, _DEPTH = 0.7, 4.0
_RISE = 1.5  # Nats by which a fit must raise a point, for its mass to count as new.
_FLUKES = 4  # The heaviest draws are cut down: one alone may outweigh all the rest.
MOST_GROWTH = 0.02  # That one round counts for, so that a mirage is soon forgotten.
_MEMORY = 0.5, 0.7  # Of the discoveries and of the growth, from round to round.


def share_grown(
    old: Screen | None, new: Screen, points: AnyArray, log_weights: AnyArray
) -> AnyArray:
    """Of the `new` surrogate's mass, what the `old` one lacked. The weights are by `new` as it
    screens, with flattened tails."""
    assert old is not None
    xp, values = namespace(points), new.surrogate.predict(points)
    log_weights = log_weights + xp.nan_to_num(values - new.flattened(values))
    weights = normalise(xp.minimum(log_weights, xp.sort(log_weights)[-_FLUKES:][0]))
    return xp.fmin(weights @ (values > old.surrogate.predict(points) + _RISE), MOST_GROWTH)


def with_finds(
    learned: Learned, frontier: Located, log_targets: AnyArray, growth: AnyArray, was_far: AnyArray
) -> Learned:
    xp, screen = namespace(log_targets), learned.proposal.screen
    assert screen is not None
    expected = screen.surrogate.predict(frontier.points)
    bar = xp.maximum(expected + _SURPRISE, screen.surrogate.offset - _DEPTH)
    share = (log_targets - frontier.wall_log_dets > bar).mean()
    share /= 1 - was_far * STRIDE_SHARE  # Strides are long shots, and must not dilute the rest.
    return learned._replace(
        discoveries=share + _MEMORY[0] * (learned.discoveries - share),
        growth=growth + _MEMORY[1] * (learned.growth - growth),
    )
