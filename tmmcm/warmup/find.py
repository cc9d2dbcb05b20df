"""Find the mass: climb from the starts and flood what joins them, search the box or prior, and
look for a narrow peak."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tmmcm.arrays import entry, namespace
from tmmcm.fitting.moments import fit_gaussian
from tmmcm.fitting.weights import resample, temper
from tmmcm.proposals.mixture import Mixture
from tmmcm.types import AnyArray
from tmmcm.warmup import cover
from tmmcm.warmup.arms import find_arms
from tmmcm.warmup.climb import climb
from tmmcm.warmup.mirrors import Mirrors, find_mirrors
from tmmcm.warmup.peak import find_peak
from tmmcm.warmup.plan import MAX_SEARCHES, Plan
from tmmcm.warmup.pulls import pull
from tmmcm.warmup.search import Base, Population, flood, search
from tmmcm.warmup.stage import Record, Runner
from tmmcm.warmup.strays import follow_strays
from tmmcm.warmup.summits import (
    HEAVY,
    MAX_SUMMITS,
    SAME_MASS,
    SEVERAL_MODES,
    Summit,
    covered_radius,
    covers,
    has_new_mode,
    no_summits,
    num_modes,
    only,
    outweighs,
    owners,
    tower,
    with_summit,
)
from tmmcm.warmup.testimony import NUM_WITNESSES, Testimony, Witnesses, no_testimony

_MOST_SEARCHES = 5  # Where there are several modes. Those after the second take its place.
_LEAST_OVERLAP = 1 / 3  # Of a search's mass within what is known, to show that it is the same.
_PLAIN = 3.0  # Nats of volume beyond the heaviest summit's.


class Found(NamedTuple):
    mixture: Mixture
    summits: Summit
    testimony: Testimony
    ends: Summit  # Stacked: the best that the starts have led to, and then each search's.
    has_new_mode: AnyArray  # The last search found a heavy summit far from all that were known.
    agreed_mass: AnyArray  # Of the heaviest summit when a search last reached known mass; or -inf.
    mirrors: Mirrors

    @property
    def is_confirmed(self) -> AnyArray:
        """A poor start and a search may agree on a plain, which says nothing of a later find."""
        dimension = self.summits.gaussian.mean.shape[1]
        return ~outweighs(self.summits.log_mass[0], self.agreed_mass, dimension)

    @property
    def may_lack_modes(self) -> AnyArray:
        """Of several modes, some have small basins, which any one search may miss."""
        count = num_modes(self.summits)
        return (self.has_new_mode | (count >= SEVERAL_MODES)) & (count < MAX_SUMMITS)


def _with_population(
    key: AnyArray, found: Found, index: AnyArray, base: Base, population: Population, summit: Summit
) -> Found:
    xp, trail = namespace(key), population.trail
    weights = temper(trail.log_weights, len(population.heights))[0]
    chosen = resample(key, weights, NUM_WITNESSES)
    points = trail.columns[:, chosen]
    log_targets = trail.heights.ravel()[chosen] + base.log_prob(base.box.locate(points))
    own = Witnesses(points, log_targets, trail.log_evidence)
    witnesses = xp.put_entry(found.testimony.witnesses, index, own)
    return found._replace(
        mixture=cover.with_trail(key, found.mixture, index, trail, summit),
        summits=with_summit(found.summits, summit),
        testimony=found.testimony._replace(witnesses=witnesses),
    )


def _finish(
    run: Runner,
    key: AnyArray,
    plan: Plan,
    base: Base,
    population: Population,
    summits: Summit,
    record: Record,
) -> tuple[Summit, AnyArray, Record]:
    """Climb from where a population ends: that is the quicker way to finish. Returns the summit,
    and whether it is one of the heavy ones that were known."""
    xp, trail = namespace(key), population.trail
    weights = temper(trail.log_weights, 3 * len(population.heights))[0]
    top = entry(summits.gaussian, 0)
    gaussian, is_fitted = xp.attempt(lambda: fit_gaussian(trail.columns, weights), top)
    limit = xp.minimum(record.spent + plan.search_allowance, plan.finding_limit)
    # A summit that the population has outdone is no place to stop, however much it covers.
    is_outdone = summits.log_mass[0] < trail.log_evidence - SAME_MASS
    known = only(summits, ~is_outdone)
    ascent, record = run(*climb(plan, base.box, gaussian, limit, known), key, record)
    log_mass = xp.where(is_fitted, xp.maximum(ascent.summit.log_mass, -1e30), -1e30)
    is_owner = owners(summits, ascent.summit.gaussian.mean[:, None])[:, 0]
    owner = entry(summits, xp.argmax(is_owner))
    is_known = is_fitted & is_owner.any() & (log_mass < owner.log_mass + SAME_MASS)
    return xp.choose(is_known, owner, ascent.summit._replace(log_mass=log_mass)), is_known, record


def _overlaps(found: Found, index: AnyArray, known: Summit) -> AnyArray:
    """Whether a search's members lie in the flood or on known summits, wherever its climb ended:
    on a long ridge that is a summit of its own, and among several modes it may be none."""
    xp, mixture = namespace(found.mixture.shares), found.mixture
    own, parts = entry(found.testimony.witnesses, index), cover.of_trail(MAX_SEARCHES)
    flood = replace(mixture, shares=xp.put(0 * mixture.shares, parts, mixture.shares[parts]))
    is_within = flood.squared_radii(own.points) < covered_radius(mixture.dimension)
    is_within |= owners(known, own.points).any(axis=0)
    is_as_heavy = xp.abs(own.log_evidence - found.summits.log_mass[0]) < SAME_MASS
    return is_as_heavy & (is_within.mean() > _LEAST_OVERLAP)


def _search_until_confirmed(
    run: Runner, key: AnyArray, plan: Plan, base: Base, found: Found, record: Record
) -> tuple[Found, Record]:
    xp = namespace(key)

    def search_again(state: tuple[AnyArray, Found, Record]) -> tuple[AnyArray, Found, Record]:
        number, before, record = state
        keys, index = xp.split_key(xp.fold_in(key, number), 4), xp.minimum(number, MAX_SEARCHES - 1)
        population, record = run(*search(plan, base, before.summits), keys[0], record)
        summit, is_known, record = _finish(
            run, keys[1], plan, base, population, before.summits, record
        )
        found = _with_population(keys[2], before, index, base, population, summit)
        is_known |= _overlaps(found, index, before.summits)
        log_mass = xp.maximum(summit.log_mass, population.trail.log_evidence)
        is_hopeful = log_mass > found.summits.log_mass[0] - cover.HOPELESS
        is_first = number == 0
        limit = xp.where(is_first, plan.searching_limit, plan.thorough_limit)
        summits, record = xp.when(
            is_hopeful & (is_first | ~is_known | before.may_lack_modes),
            lambda state: follow_strays(run, keys[3], plan, base, population.trail, limit, *state),
            (found.summits, record),
        )
        is_new, masses = has_new_mode(summits, before.summits), found.testimony.search_masses
        mirrors = found.mirrors
        if plan.seeks_mirrors:
            summits, mirrors, record = find_mirrors(
                run, keys[3], plan, base, summits, mirrors, record
            )
        # Of the searches that share the last place, the best speaks for all.
        best = xp.fmax(masses[index], xp.where(is_new, summits.log_mass[0], summit.log_mass))
        testimony = found.testimony._replace(search_masses=xp.put(masses, index, best))
        agreed = xp.where(is_known, before.summits.log_mass[0], before.agreed_mass)
        is_better = summit.log_mass > found.ends.log_mass[1 + index]
        ends = xp.choose(is_better, xp.put_entry(found.ends, 1 + index, summit), found.ends)
        found = Found(found.mixture, summits, testimony, ends, is_new, agreed, mirrors)
        return number + 1, found, record

    def goes_on(state: tuple[AnyArray, Found, Record]) -> AnyArray:
        number, found, record = state
        after, is_early = record.spent + 1.5 * plan.search_allowance, number < MAX_SEARCHES
        has_room = after < xp.where(is_early, plan.searching_limit, plan.thorough_limit)
        is_due = found.may_lack_modes | (~found.is_confirmed & is_early)
        return (number == 0) | (is_due & has_room & (number < _MOST_SEARCHES))

    return xp.while_loop(goes_on, search_again, (xp.zeros((), int), found, record))[1:]


def _have_failed_alike(found: Found) -> AnyArray:
    """Whether both searches have ended on one light summit, or any two finders on plains."""
    xp, top = namespace(found.has_new_mode), entry(found.summits, 0)
    first, second = entry(found.ends, 1), entry(found.ends, 2)
    masses = xp.append(found.ends.log_mass[0], found.testimony.search_masses)
    is_light = masses < top.log_mass - HEAVY
    is_repeat = xp.abs(first.log_mass - second.log_mass) < SAME_MASS
    is_repeat &= covers(first.gaussian, second.gaussian.mean[:, None])[0] & is_light[1:].all()
    # A poor fit that is also far wider is a plain, where a parameter has ceased to matter. Only a
    # narrow one is a trap, of which there may be any number.
    is_plain = is_light & (found.ends.gaussian.log_volume > top.gaussian.log_volume + _PLAIN)
    return is_repeat | (is_plain.sum() > 1)


def _summed_up(found: Found) -> Found:
    xp, testimony = namespace(found.has_new_mode), found.testimony
    # All is new to a first search.
    is_still_finding = found.has_new_mode & ~xp.isnan(testimony.search_masses[1])
    testimony = testimony.as_one_search(_have_failed_alike(found))
    return found._replace(
        testimony=testimony._replace(num_modes=num_modes(found.summits)),
        agreed_mass=xp.where(is_still_finding, -np.inf, found.agreed_mass),
    )


def _with_late_images(
    run: Runner, key: AnyArray, plan: Plan, base: Base, peak: Summit, found: Found, record: Record
) -> tuple[Found, Record]:
    """An arm or a peak may be the first to lead up from a plain. A peak that has no images stays
    apart from the summits."""
    xp = namespace(key)
    is_heaviest = peak.log_mass > found.summits.log_mass[0]
    summits = xp.when(is_heaviest, lambda old: with_summit(old, peak), found.summits)
    summits, mirrors, record = find_mirrors(run, key, plan, base, summits, found.mirrors, record)
    testimony = found.testimony.with_modes(num_modes(summits))
    mirrored = found._replace(summits=summits, testimony=testimony)
    return xp.choose(mirrors.num_found > found.mirrors.num_found, mirrored, found), record


def find_mass(
    run: Runner, key: AnyArray, plan: Plan, base: Base, summits: Summit, record: Record
) -> tuple[Found, Summit, Record]:
    """`summits` are those that the starts have led to. Also returns the heaviest one's rival: a
    peak or summit that fits far better and may hold as much mass. It is unweighed if there is none.
    """
    xp = namespace(key)
    flood_key, cover_key, search_key = xp.split_key(key, 3)
    mirrors = Mirrors.none(summits)
    if plan.seeks_mirrors:
        summits, mirrors, record = find_mirrors(
            run, xp.fold_in(key, 2), plan, base, summits, mirrors, record
        )
    top, testimony = entry(summits, 0), no_testimony(xp, plan.dimension)
    ends = xp.put_entry(no_summits(top.gaussian, 1 + MAX_SEARCHES), 0, top)
    no, nothing = xp.zeros((), bool), xp.zeros(()) - np.inf
    found = Found(cover.blank(summits), summits, testimony, ends, no, nothing, mirrors)
    if plan.flood_allowance:
        population, record = run(*flood(plan, base, summits), flood_key, record)
        found = _with_population(cover_key, found, MAX_SEARCHES, base, population, top)
    if plan.searches:
        found, record = _search_until_confirmed(run, search_key, plan, base, found, record)
    search_masses = found.testimony.search_masses
    found = _summed_up(found)  # Arms are not modes, and a second fit is no sign of a third.
    summits, peak = found.summits, Summit.unweighed(top.gaussian)
    if plan.pulls:
        summits, is_wavy, record = pull(run, xp.fold_in(key, 3), plan, base, summits, record)
        # Lobes repeat, so several of them are a sign of more.
        found = found._replace(testimony=found.testimony.with_modes(is_wavy * num_modes(summits)))
    if plan.seeks_arms:
        summits, record = find_arms(run, xp.fold_in(key, 1), plan, base, summits, record)
    if plan.zooms:
        peak, record = find_peak(run, xp.fold_in(key, 0), plan, base.box, summits, record)
    found = found._replace(summits=summits)
    if plan.seeks_mirrors:
        found, record = _with_late_images(run, key, plan, base, peak, found, record)
    summits = found.summits
    mixture = cover.completed(found.mixture, summits, search_masses)
    top, rival = entry(summits, 0), entry(summits, tower(summits))
    if plan.zooms:
        mixture = cover.with_peak(mixture, peak, top)
        rival = xp.choose(peak.height > rival.height, peak, rival)
    rival = xp.choose(rival.rivals(top), rival, Summit.unweighed(rival.gaussian))
    return found._replace(mixture=mixture), rival, record
