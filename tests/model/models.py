"""Models for worker processes, which must be able to import them."""

import os

import numpy as np


def banana(x):
    return -0.5 * x[0] ** 2 - 2 * (x[1] - x[0] ** 2) ** 2


def dies(x):
    if 1.5 < x[0] < 1.53:
        os._exit(1)
    return banana(x)


class Heavy:
    """Logs each time that a copy of it is unpickled."""

    def __init__(self, log):
        self.log, self.table = log, np.ones(50_000_000 // 8)

    def __setstate__(self, state):
        self.__dict__.update(state)
        with open(self.log, "a") as file:
            file.write("x")

    def logdensity(self, x):
        return self.table[0] * banana(x)
