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
from tmmcm.warmup.climb import Summit, climb, covered_radius, is_heavy, owners, with_summit
from tmmcm.warmup.peak import find_peak
from tmmcm.warmup.plan import MAX_SEARCHES, Plan
from tmmcm.warmup.probe import probe
from tmmcm.warmup.search import Base, Population, flood, search
from tmmcm.warmup.stage import Record, Runner

NUM_WITNESSES = 128
SAME_MASS = 5.0  # Nats by which two rough masses may differ and yet be of the same region.
_LEAST_OVERLAP = 1 / 3  # Of a search's mass within the flood, to show that they found the same.


class Witnesses(NamedTuple):
    """Posterior points by a population that moved on its own, with no proposal's help."""

    points: AnyArray
    log_targets: AnyArray
    log_evidence: AnyArray  # The population's own rough estimate.


class Testimony(NamedTuple):
    """What the finders saw, for the verdict."""

    witnesses: Witnesses  # Stacked: the searches, and then the flood.
    search_masses: AnyArray  # The log mass of each search's own summit; NaN if it was not made.
    is_confirmed: AnyArray  # A search has reached, by itself, mass that was already known.
    num_modes: AnyArray
    is_open: AnyArray  # Warm-up ended while it was still finding mass at the posterior's edge.
    is_frayed: AnyArray = np.False_  # Or points that it had not foreseen, of however little mass.


class Found(NamedTuple):
    mixture: Mixture
    summits: Summit
    testimony: Testimony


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
    return Found(
        cover.with_trail(key, found.mixture, index, trail, summit),
        with_summit(found.summits, summit),
        found.testimony._replace(witnesses=witnesses),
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
    known = summits._replace(log_mass=xp.where(is_outdone, -np.inf, summits.log_mass))
    ascent, record = run(*climb(plan, base.box, gaussian, limit, known), key, record)
    log_mass = xp.where(is_fitted, xp.maximum(ascent.summit.log_mass, -1e30), -1e30)
    is_owner = owners(summits, ascent.summit.gaussian.mean[:, None])[:, 0]
    owner = entry(summits, xp.argmax(is_owner))
    is_known = is_fitted & is_owner.any() & (log_mass < owner.log_mass + SAME_MASS)
    return xp.choose(is_known, owner, ascent.summit._replace(log_mass=log_mass)), is_known, record


def _joins_flood(found: Found, index: AnyArray) -> AnyArray:
    """On a long ridge each climb ends on a summit of its own, though they are all one region."""
    xp, mixture = namespace(found.mixture.shares), found.mixture
    own, parts = entry(found.testimony.witnesses, index), cover.of_trail(MAX_SEARCHES)
    flood = replace(mixture, shares=xp.put(0 * mixture.shares, parts, mixture.shares[parts]))
    is_within = flood.squared_radii(own.points) < covered_radius(mixture.dimension)
    is_as_heavy = xp.abs(own.log_evidence - found.summits.log_mass[0]) < SAME_MASS
    return is_as_heavy & (is_within.mean() > _LEAST_OVERLAP)


def _search_until_confirmed(
    run: Runner, key: AnyArray, plan: Plan, base: Base, found: Found, record: Record
) -> tuple[Found, Record]:
    xp = namespace(key)

    def search_again(state: tuple[AnyArray, Found, Record]) -> tuple[AnyArray, Found, Record]:
        index, found, record = state
        keys = xp.split_key(xp.fold_in(key, index), 4)
        population, record = run(*search(plan, base, found.summits), keys[0], record)
        summit, is_known, record = _finish(
            run, keys[1], plan, base, population, found.summits, record
        )
        found = _with_population(keys[2], found, index, base, population, summit)
        is_known |= _joins_flood(found, index)
        is_hopeful = summit.log_mass > found.summits.log_mass[0] - cover.HOPELESS
        summits, record = xp.when(
            is_hopeful & ((index == 0) | ~is_known),
            lambda state: probe(run, keys[3], plan, base, population, *state),
            (found.summits, record),
        )
        masses = xp.put(found.testimony.search_masses, index, summit.log_mass)
        testimony = found.testimony._replace(search_masses=masses, is_confirmed=is_known)
        return index + 1, Found(found.mixture, summits, testimony), record

    def goes_on(state: tuple[AnyArray, Found, Record]) -> AnyArray:
        index, found, record = state
        has_room = record.spent + 1.5 * plan.search_allowance < plan.searching_limit
        return (index == 0) | (~found.testimony.is_confirmed & has_room & (index < MAX_SEARCHES))

    return xp.while_loop(goes_on, search_again, (xp.zeros((), int), found, record))[1:]


def no_testimony(xp: AnyArray, dimension: int) -> Testimony:
    nothing = xp.zeros(()) - np.inf
    own = Witnesses(
        xp.zeros((dimension, NUM_WITNESSES)), xp.zeros(NUM_WITNESSES) + nothing, nothing
    )
    masses = xp.zeros(MAX_SEARCHES) + np.nan
    no = xp.zeros((), bool)
    return Testimony(xp.copies(own, MAX_SEARCHES + 1), masses, no, xp.ones((), int), no, no)


def find_mass(
    run: Runner, key: AnyArray, plan: Plan, base: Base, summits: Summit, record: Record
) -> tuple[Found, Record]:
    """`summits` are those that the starts have led to."""
    xp = namespace(key)
    flood_key, cover_key, search_key = xp.split_key(key, 3)
    found = Found(cover.blank(summits), summits, no_testimony(xp, plan.dimension))
    if plan.flood_allowance:
        population, record = run(*flood(plan, base, summits), flood_key, record)
        found = _with_population(
            cover_key, found, MAX_SEARCHES, base, population, entry(summits, 0)
        )
    if plan.searches:
        found, record = _search_until_confirmed(run, search_key, plan, base, found, record)
    summits = found.summits
    testimony = found.testimony._replace(num_modes=is_heavy(summits).sum())
    mixture = cover.completed(found.mixture, summits, testimony.search_masses)
    if plan.zooms:
        peak, record = find_peak(run, xp.fold_in(key, 0), plan, base.box, summits, record)
        mixture = cover.with_peak(mixture, peak)
    return Found(mixture, summits, testimony), record
