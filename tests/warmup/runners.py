"""A stage of warm-up by itself."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np

from tests.summits import stacked
from tmmcm.arrays import namespace
from tmmcm.driver.auto_adaptation import _run_in_jax
from tmmcm.driver.host import HostRunner
from tmmcm.maps.bounds import with_walls
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.search import Base
from tmmcm.warmup.stage import Record


def _evaluate(of_columns, located):
    xp = namespace(located.points)
    values = xp.asarray(of_columns(located.positions))
    is_usable = located.is_inside & ~xp.isnan(values)
    return xp.where(is_usable, values, -np.inf), located.is_inside.sum()


def on_host(of_columns, record):
    return HostRunner(partial(_evaluate, of_columns), record)


def on_host_or_traced(go, logdensity, dimension, is_traced, room=0):
    """`go(run, key, record)` gives a result and the record. Returns the result and its cost."""
    of_columns = jax.vmap(logdensity, 1)

    def whole(key):
        record = Record.empty(namespace(key), room, dimension, 0)
        in_jax = partial(_run_in_jax, partial(_evaluate, of_columns))
        result, record = go(in_jax if is_traced else on_host(of_columns, record), key, record)
        return result, record.spent

    with np.errstate(all="ignore"):
        return jax.device_get((jax.jit(whole) if is_traced else whole)(np.zeros(2, np.uint32)))


def walled(bounds):
    return with_walls(*np.array(bounds, float), np.ones(len(bounds[0]), bool))


def staged(stage, logdensity, box, summit, is_traced=False, seen=None):
    """The summit and the columns that have been `seen` are given as positions."""
    plan, gaussian = Plan(box.dimension, 16, 1e5, 7e4, searches=True), summit.gaussian
    mean = box.place(gaussian.mean[:, None]).points[:, 0]  # Walls only shift what is inside.
    known = stacked(summit._replace(gaussian=replace(gaussian, mean=mean))), box

    def go(run, key, record):
        xp = namespace(key)
        summits, own = jax.tree.map(xp.asarray, known)
        if seen is not None:
            values = xp.asarray(jax.vmap(logdensity, 1)(seen))
            record = record.extended(own.place(xp.asarray(seen)), values, 0)
        *result, record = stage(run, key, plan, Base(own, None, True), summits, record)
        return result, record

    return on_host_or_traced(go, logdensity, box.dimension, is_traced, room=2000)
