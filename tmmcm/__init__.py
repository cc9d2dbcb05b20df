"""Transport map accelerated MCMC. Only the names in `__all__` are public."""

import importlib
from types import ModuleType

from tmmcm import plots
from tmmcm.adaptation.algorithm_one import adaptive_mcmc, map_adaptation
from tmmcm.checks import SamplingWarning
from tmmcm.driver.auto_adaptation import auto_adaptation
from tmmcm.driver.result import Result, Summary
from tmmcm.driver.sampling import sample
from tmmcm.driver.storage import load, save
from tmmcm.fitting.fit import fit_map, map_variance
from tmmcm.fitting.stochastic import update_map
from tmmcm.interop.to_pypesto import pypesto_sampler
from tmmcm.kernels.auto import auto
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
    "auto",
    "auto_adaptation",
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
    "pypesto_sampler",
    "rwm",
    "sample",
    "save",
    "unbounding_map",
    "update_map",
]


def __getattr__(name: str) -> ModuleType:
    if name == "problems":  # On first use, as it imports diffrax.
        return importlib.import_module("tmmcm.problems")
    raise AttributeError(f"module 'tmmcm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
