"""A stage of warm-up by itself."""

from functools import partial

import jax
import numpy as np

from tmmcm.arrays import namespace
from tmmcm.driver.auto_adaptation import _run_in_jax
from tmmcm.driver.host import HostRunner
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
