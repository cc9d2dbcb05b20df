"""Summits made to order."""

import jax
import numpy as np

from tmmcm.fitting.moments import Gaussian
from tmmcm.warmup.summits import Summit, no_summits, with_summit


def summit_at(place, log_mass=0.0, sds=1.0):
    gaussian = Gaussian(np.array(place, float), np.eye(len(place)) * sds)
    return Summit(gaussian, np.array(log_mass, float), np.True_)


def laplace(logdensity, place):
    """For a peak of height 0."""
    factor = np.linalg.cholesky(np.linalg.inv(-jax.hessian(logdensity)(place)))
    log_mass = np.log(np.diag(factor)).sum() + len(place) / 2 * np.log(2 * np.pi)
    return Summit(Gaussian(place, factor), np.array(log_mass), np.True_)


def stacked(*each):
    summits = no_summits(each[0].gaussian)
    for summit in each:
        summits = with_summit(summits, summit)
    return summits
