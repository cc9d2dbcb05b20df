"""Summits made to order."""

import numpy as np

from tmmcm.fitting.moments import Gaussian
from tmmcm.warmup.summits import Summit, no_summits, with_summit


def summit_at(place, log_mass=0.0, sds=1.0):
    gaussian = Gaussian(np.array(place, float), np.eye(len(place)) * sds)
    return Summit(gaussian, np.array(log_mass, float), np.True_)


def stacked(*each):
    summits = no_summits(each[0].gaussian)
    for summit in each:
        summits = with_summit(summits, summit)
    return summits
