"""Transport map accelerated MCMC. Only the names in `__all__` are public."""

from tmmcm import plots, problems
from tmmcm.adaptation.algorithm_one import adaptive_mcmc, map_adaptation
from tmmcm.checks import SamplingWarning
from tmmcm.driver.result import Result, Summary
from tmmcm.driver.sampling import sample
from tmmcm.driver.storage import load, save
from tmmcm.fitting.fit import fit_map, map_variance
from tmmcm.fitting.stochastic import update_map
from tmmcm.kernels.drg import drg
from tmmcm.kernels.drl import drl
from tmmcm.kernels.independence import independence
from tmmcm.kernels.mala import mala
from tmmcm.kernels.rwm import rwm
from tmmcm.maps.base import Map, compose, pullback
from tmmcm.maps.bounds import unbounding_map
from tmmcm.model.black_box import ModelError, black_box

__all__ = [
    "Map",
    "ModelError",
    "Result",
    "SamplingWarning",
    "Summary",
    "adaptive_mcmc",
    "black_box",
    "compose",
    "drg",
    "drl",
    "fit_map",
    "independence",
    "load",
    "mala",
    "map_adaptation",
    "map_variance",
    "plots",
    "problems",
    "pullback",
    "rwm",
    "sample",
    "save",
    "unbounding_map",
    "update_map",
]
