"""Whether the start and the searches led to one piece of the posterior, though to no one summit.

A slab or a bent ridge has room for many summits, and they are no sign of modes yet unseen. Two
neighbouring draws are joined if no valley lies between them, and chains of such pairs make the
pieces.
"""

from typing import NamedTuple

import numpy as np

from tmmcm.arrays import entry, namespace, squared_norms
from tmmcm.fitting.moments import fit_gaussian
from tmmcm.fitting.weights import temper
from tmmcm.maps.bounds import Located
from tmmcm.types import AnyArray
from tmmcm.warmup import valleys
from tmmcm.warmup.find import Found
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.rounds import Learned
from tmmcm.warmup.stage import Record, Runner, Stage, Told
from tmmcm.warmup.summits import SAME_MASS, Summit, covered_radius

_NUM_NODES = 256
_NUM_STEPS, _PAIRS = 12, 64  # At most; and those that one step tests.
_LOW_SHARE = 0.01  # Of the mass. Points lower than that are in valleys, and would bridge them.


class Pieces(NamedTuple):
    reaches: AnyArray  # (node, node): whether a chain joins them.
    gaps: AnyArray  # Squared distances; infinite for a pair that has been tested.
    homes: AnyArray  # (end, node): the one node that stands for each end, if it has one.
    num_steps: AnyArray

    @property
    def has_meeting(self) -> AnyArray:
        """Whether any two of the ends are in one piece."""
        xp, homes = namespace(self.gaps), 1.0 * self.homes
        return (xp.triu(homes @ self.reaches @ homes.T, 1) > 0).any()


def _nodes(key: AnyArray, learned: Learned) -> tuple[AnyArray, AnyArray]:
    """Draws of the last round, and their log targets: -inf for those that are too low."""
    xp, log_targets = namespace(key), learned.last_log_targets
    log_weights = learned.last_log_weights
    order = xp.argsort(log_targets)
    below = xp.cumsum(temper(log_weights, _NUM_NODES / 8)[0][order])
    is_high = log_targets >= log_targets[order[xp.argmax(below > _LOW_SHARE)]]
    is_high &= log_weights > -np.inf
    chosen = xp.shuffled(key, xp.where(is_high, 0.0, -np.inf))[:_NUM_NODES]
    points = xp.where(is_high, learned.last.located.points, 0)
    return points[:, chosen], xp.where(is_high, log_targets, -np.inf)[chosen]


def _homes(ends: Summit, points: AnyArray, is_node: AnyArray) -> AnyArray:
    """The nearest node that each end covers. A light end has none: a search that stops on a plain
    at the foot of the posterior has not found it."""
    xp, count = namespace(points), len(ends.log_mass)
    radii = xp.tabulate(lambda i: squared_norms(entry(ends.gaussian, i).whiten(points)), count)
    is_own = (radii < covered_radius(len(points))) & is_node
    is_own &= (ends.log_mass > ends.log_mass.max() - SAME_MASS)[:, None]
    nearest = xp.argmin(xp.where(is_own, radii, np.inf), axis=1)
    return is_own & (xp.arange(len(is_node)) == nearest[:, None])


def _gaps(points: AnyArray, is_node: AnyArray) -> AnyArray:
    xp = namespace(points)
    white, _ = xp.attempt(
        lambda: fit_gaussian(points, is_node / is_node.sum()).whiten(points), points
    )
    return xp.where(is_node & is_node[:, None], valleys.squared_distances(white), np.inf)


def _join(key: AnyArray, plan: Plan, learned: Learned, ends: Summit) -> tuple[Stage, Pieces]:
    """`ends` are stacked: where the start has led, and each search."""
    xp, (points, log_targets) = namespace(key), _nodes(key, learned)
    nodes, count = xp.arange(len(log_targets)), plan.whole_batches(_PAIRS)

    def open_gaps(state: Pieces) -> AnyArray:
        return xp.where(state.reaches, np.inf, state.gaps)

    def ask(_: AnyArray, state: Pieces) -> tuple[Located, tuple[AnyArray, ...]]:
        gaps = open_gaps(state)
        nearest = xp.argmin(gaps, axis=1)
        is_repeat = (nearest[nearest] == nodes) & (nearest < nodes)
        least = xp.where(is_repeat, np.inf, gaps.min(axis=1))
        first = xp.argsort(least)[np.arange(count) % len(nodes)]
        is_new = (least[first] < np.inf) & (np.arange(count) < len(nodes))
        between = valleys.between(points[:, first], points[:, nearest[first]], is_new)
        return learned.proposal.box.locate(between), (first, nearest[first], is_new)

    def tell(_: AnyArray, state: Pieces, told: Told) -> Pieces:
        first, second, is_new = told.note
        is_level = ~valleys.dips(told.log_targets, log_targets[first], log_targets[second])

        def pairs(mask: AnyArray) -> AnyArray:
            own = (mask * (nodes[:, None] == first) * 1.0) @ (nodes == second[:, None]) > 0
            return own | own.T

        reaches = xp.repeat(  # Each product doubles the length of the chains.
            len(nodes).bit_length(),
            lambda _, near: (1.0 * near) @ near > 0,
            state.reaches | pairs(is_level),
        )
        gaps = xp.where(pairs(is_new), np.inf, state.gaps)
        return Pieces(reaches, gaps, state.homes, state.num_steps + 1)

    def goes_on(state: Pieces, record: Record) -> AnyArray:
        is_open = (state.homes.sum() > 1) & ~state.has_meeting & (open_gaps(state) < np.inf).any()
        has_room = record.spent + len(valleys.WAYS) * count <= plan.most + plan.reserve
        return is_open & has_room & (state.num_steps < _NUM_STEPS)

    is_node = log_targets > -np.inf
    gaps, homes = _gaps(points, is_node), _homes(ends, points, is_node)
    apart = Pieces(nodes == nodes[:, None], gaps, homes, xp.zeros((), int))
    return Stage("join", goes_on, ask, tell), apart


def confirm(
    run: Runner, key: AnyArray, plan: Plan, learned: Learned, found: Found, record: Record
) -> tuple[AnyArray, Record]:
    """Whether a search has reached known mass. It costs nothing if the summits show that."""

    def test(state: tuple[AnyArray, Record]) -> tuple[AnyArray, Record]:
        pieces, record = run(*_join(key, plan, learned, found.ends), key, state[1])
        return pieces.has_meeting, record

    is_confirmed = found.testimony.is_confirmed
    return namespace(key).when(~is_confirmed & ~found.has_new_mode, test, (is_confirmed, record))
