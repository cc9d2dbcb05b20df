"""Whether the start and the searches led to one piece of the posterior, though to no one summit.

A slab or a bent ridge has room for many summits, and they are no sign of modes yet unseen. Two
known points are joined if no valley lies between them, and chains of such links make the pieces.
"""

import numpy as np

from tmmcm.arrays import namespace
from tmmcm.fitting.moments import fit_gaussian
from tmmcm.fitting.weights import quantile, temper
from tmmcm.maps.bounds import Located
from tmmcm.proposals.screened import Screen
from tmmcm.proposals.surrogate import Surrogate
from tmmcm.types import AnyArray
from tmmcm.warmup import valleys
from tmmcm.warmup.find import Found
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.roadmap import Roadmap
from tmmcm.warmup.rounds import Learned
from tmmcm.warmup.stage import Record, Runner, Stage, Told
from tmmcm.warmup.summits import SAME_MASS, Summit, covered_radius, outweighs, squared_radii
from tmmcm.warmup.testimony import Testimony

# A link cuts the corners of a thin ridge unless it is short. Traced, memory allows fewer nodes.
_NODES_PER_DIMENSION, _MOST_NODES, _TRACED_NODES = 128, 1024, 256
_SHARES = 0.3, 0.5, 0.07  # Of the nodes: from the last round, from all before, and on each end.
_NUM_STEPS, _PAIRS = 24, 32  # At most; and those that one step tests.
_SURE_STEPS = 3
_NEIGHBOURS, _DOUBT = 32, 100  # And how much longer any link counts that is not a likely one.
_LOW_SHARE = 0.01  # Of the mass. Points lower than that are in valleys, and would bridge them.
_LEAST_SIZE = 32  # Effective draws, from which that share is read.
_DEPTH = 4.0  # Nats below the usual density on the lowest end, and more in many dimensions.


def _are_heavy(ends: Summit) -> AnyArray:
    """A search that stops on a plain at the foot of the posterior has not found it."""
    return ends.log_mass > ends.log_mass.max() - SAME_MASS


def _floor(learned: Learned, ends: Summit) -> AnyArray:
    """The log target below which a point is no node. A plain may hold some of the mass, and yet
    does not join the modes that stand on it."""
    xp, dimension = namespace(ends.log_mass), ends.gaussian.mean.shape[1]
    weights = temper(learned.last_log_weights, _LEAST_SIZE)[0]
    low = quantile(learned.last_log_targets, weights, _LOW_SHARE)
    usual = xp.where(_are_heavy(ends), ends.height, np.inf).min() - dimension / 2
    return xp.maximum(low, usual - _DEPTH - dimension**0.5)


def _radii(ends: Summit, points: AnyArray) -> AnyArray:
    """(end, point): squared; or infinite, unless the end is heavy and covers the point."""
    xp, radii = namespace(points), squared_radii(ends, points)
    is_own = (radii < covered_radius(len(points))) & _are_heavy(ends)[:, None]
    return xp.where(is_own, radii, np.inf)


def _nodes(
    key: AnyArray, learned: Learned, ends: Summit, record: Record
) -> tuple[AnyArray, AnyArray]:
    """Known points, and their log targets: -inf for those that only fill the array. The last round
    lies where the mass is. But an end may be a sliver of a light arm, which only the climbs and the
    frontier have been along."""
    xp = namespace(key)
    of_round = xp.where(learned.last_log_weights > -np.inf, learned.last_log_targets, -np.inf)
    log_targets = xp.concatenate([of_round, record.log_targets(learned.proposal.box)])
    is_high = log_targets > _floor(learned, ends)
    points = xp.where(is_high, xp.concatenate([learned.last.located.points, record.points.T], 1), 0)
    is_last = np.arange(len(log_targets)) < len(of_round)
    groups = xp.concatenate([xp.stack([is_last, ~is_last]), _radii(ends, points) < np.inf])
    groups &= is_high
    shares = xp.array(_SHARES)[np.minimum(np.arange(len(groups)), 2)]
    chances = shares / xp.maximum(groups.sum(axis=1), 1) @ groups
    count = xp.size_hint(min(_NODES_PER_DIMENSION * len(points), _MOST_NODES), _TRACED_NODES)
    chosen = xp.shuffled(key, xp.log(chances))[:count]
    return points[:, chosen], xp.where(is_high, log_targets, -np.inf)[chosen]


def _are_likely(surrogate: Surrogate, points: AnyArray, gaps: AnyArray) -> AnyArray:
    """(node, node): whether they are neighbours, between which the surrogate sees no valley."""
    xp, count = namespace(points), min(_NEIGHBOURS, len(gaps))
    order = xp.argsort(gaps, axis=1)
    first, second = np.arange(len(gaps)).repeat(count), order[:, :count].ravel()
    between = surrogate.predict(valleys.between(points[:, first], points[:, second], True))
    own = surrogate.predict(points)
    is_level = ~valleys.dips(between, own[first], own[second]).reshape(-1, count)
    ranks = xp.argsort(order, axis=1)
    is_likely = xp.take_along_axis(is_level, xp.minimum(ranks, count - 1), 1) & (ranks < count)
    return is_likely | is_likely.T


def _untested(screen: Screen | None, ends: Summit, points: AnyArray, is_node: AnyArray) -> Roadmap:
    xp, nodes = namespace(points), np.arange(len(is_node))
    white, _ = xp.attempt(
        lambda: fit_gaussian(points, is_node / is_node.sum()).whiten(points), points
    )
    gaps = xp.maximum(valleys.squared_distances(white), 1e-3).astype(np.float32)
    radii = xp.where(is_node, _radii(ends, points), np.inf)
    homes = (radii < np.inf) & (nodes == xp.argmin(radii, axis=1)[:, None])
    gaps = xp.where(is_node & is_node[:, None], gaps, np.inf)
    if screen is not None:
        gaps = xp.when(
            screen.log_floor < 0,
            lambda gaps: xp.where(_are_likely(screen.surrogate, points, gaps), gaps, _DOUBT * gaps),
            gaps,
        )
    return Roadmap.of(xp.where(nodes == nodes[:, None], 0, gaps), homes, xp.zeros((), int))


def _join(
    key: AnyArray, plan: Plan, learned: Learned, ends: Summit, known: Record
) -> tuple[Stage, Roadmap]:
    """`ends` are stacked: where the start has led, and each search."""
    points, log_targets = _nodes(key, learned, ends, known)
    count = plan.whole_batches(_PAIRS)

    def ask(_: AnyArray, state: Roadmap) -> tuple[Located, tuple[AnyArray, ...]]:
        first, second, is_new = state.next_links(count)
        between = valleys.between(points[:, first], points[:, second], is_new)
        return learned.proposal.box.locate(between), (first, second, is_new)

    def tell(_: AnyArray, state: Roadmap, told: Told) -> Roadmap:
        first, second, is_new = told.note
        dips = valleys.dips(told.log_targets, log_targets[first], log_targets[second])

        return state.after(first, second, is_new, ~dips)

    def goes_on(state: Roadmap, record: Record) -> AnyArray:
        is_open = (state.shortest > 0) & (state.shortest < np.inf)
        has_room = record.spent + len(valleys.WAYS) * count <= plan.most + plan.reserve
        return is_open & has_room & (state.num_steps < _NUM_STEPS)

    start = _untested(learned.proposal.screen, ends, points, log_targets > -np.inf)
    return Stage("join", goes_on, ask, tell), start


def leaving_room(plan: Plan) -> Plan:
    """For the rounds before, which might else take all of the reserve."""
    wanted = plan.searches * _SURE_STEPS * len(valleys.WAYS) * plan.whole_batches(_PAIRS)
    return plan.sparing(wanted)


def confirm(
    run: Runner, key: AnyArray, plan: Plan, learned: Learned, found: Found, record: Record
) -> tuple[Testimony, Record]:
    """Settle whether a search has reached the mass that was known, and that the run will sample.
    It costs nothing if the summits show that."""
    xp = namespace(key)

    def test(state: tuple[AnyArray, Record]) -> tuple[AnyArray, Record]:
        pieces, record = run(*_join(key, plan, learned, found.ends, state[1]), key, state[1])
        return xp.where(pieces.shortest == 0, found.ends.log_mass.max(), state[0]), record

    is_due = ~found.is_confirmed & ~found.has_new_mode & (_are_heavy(found.ends).sum() > 1)
    agreed_mass, record = xp.when(is_due, test, (found.agreed_mass, record))
    # The surrogate's scouts can find a way up from a plain, to mass that no finder has seen.
    log_mass = xp.fmax(learned.evidence.estimate, found.summits.log_mass[0])
    is_outdone = outweighs(log_mass, agreed_mass, plan.dimension)
    # Finders that have agreed on a lesser place are no sign of many modes.
    testimony = found.testimony.as_one_search(is_outdone & (agreed_mass > -np.inf))
    return testimony._replace(is_confirmed=~is_outdone), record
