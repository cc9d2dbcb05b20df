"""BOD's density, made to wait or to work. Like a user's model, it needs neither JAX nor tmmcm."""

import time
from dataclasses import dataclass

import numpy as np

SLEEP_SECONDS, WORK_SECONDS = 0.05, 0.005


@dataclass(frozen=True)
class Simulator:
    times: np.ndarray
    observations: np.ndarray
    variance: float
    ballast: np.ndarray  # Stands for the tables that a model carries to its workers.

    def at_once(self, x: np.ndarray) -> float:
        residuals = x[0] * -np.expm1(-x[1] * self.times) - self.observations
        return -residuals @ residuals / (2 * self.variance)

    def sleeps(self, x: np.ndarray) -> float:
        time.sleep(SLEEP_SECONDS)
        return self.at_once(x)

    def works(self, x: np.ndarray) -> float:
        end = time.process_time() + WORK_SECONDS
        while time.process_time() < end:
            pass
        return self.at_once(x)
