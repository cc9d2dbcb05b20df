"""Runs that several files look into, each made once."""

from functools import cache

import numpy as np

import tmmcm
from tests.known import banana


def near_banana(x):
    """Off centre, wider and less bent."""
    return -0.5 * ((x[0] - 0.2) / 1.2) ** 2 - (x[1] - 0.8 * x[0] ** 2) ** 2


@cache
def screened_run():
    """Its proposal has a surrogate, and bounds that cut off no mass worth a thought."""
    return tmmcm.sample(
        0, banana, np.zeros(2), bounds=(-9, 40), max_evaluations=5000, explore=False, surrogate=True
    )


@cache
def rough_proposal():
    """Learned on another density, so that only the acceptance rule can make it right."""
    options = {"bounds": ([-9, -9], [9, np.inf]), "max_evaluations": 5000, "surrogate": True}
    return tmmcm.sample(0, near_banana, np.zeros(2), **options).proposal
