"""A stage of warm-up by itself."""

from functools import partial

import jax
import numpy as np

from tmmcm.arrays import namespace
from tmmcm.driver.auto_adaptation import _run_in_jax
from tmmcm.driver.host import HostRunner
from tmmcm.warmup.stage import Record


def on_host_or_traced(go, logdensity, dimension, is_traced):
    """`go(run, key, record)` gives a result and the record. Returns the result and its cost."""

    def evaluate(located):
        xp = namespace(located.points)
        values = xp.asarray(jax.vmap(logdensity, 1)(located.positions))
        is_usable = located.is_inside & ~xp.isnan(values)
        return xp.where(is_usable, values, -np.inf), located.is_inside.sum()

    def whole(key):
        record = Record.empty(namespace(key), 0, dimension, 0)
        run = partial(_run_in_jax, evaluate) if is_traced else HostRunner(evaluate, record)
        result, record = go(run, key, record)
        return result, record.spent

    with np.errstate(all="ignore"):
        return jax.device_get((jax.jit(whole) if is_traced else whole)(np.zeros(2, np.uint32)))
