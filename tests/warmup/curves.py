"""A curve that two sets of rates fit equally well."""

import jax.numpy as jnp
import numpy as np

TIMES = np.geomspace(0.05, 20, 16)


def rise_and_fall(rise, fall, volume):
    return rise / volume * (jnp.exp(-fall * TIMES) - jnp.exp(-rise * TIMES)) / (rise - fall)
