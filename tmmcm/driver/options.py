"""Check the arguments of `sample`, and turn them into a plan, before the model is called."""

from dataclasses import dataclass
from math import lcm
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from tmmcm.adaptation.warmup import KERNELS, NEEDS_GRADIENT, Budget
from tmmcm.checks import MAX_STORED_VALUES, require_count
from tmmcm.model.description import Description

_EVALUATIONS_PER_DIMENSION = 10_000
_LEAST_BATCHES = 8


@dataclass(frozen=True)
class Plan:
    num_chains: int
    thin: int
    batch_size: int
    num_samples: int | None  # None: until `ceiling`.
    ceiling: float
    budget: Budget


def key_words(key: Any) -> list[int]:
    if isinstance(key, int | np.integer) and not isinstance(key, bool) and abs(int(key)) < 2**63:
        key = jax.random.key(key)
    is_array = isinstance(key, jax.Array | np.ndarray)
    if is_array and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    if isinstance(key, jax.core.Tracer):
        raise TypeError("`sample` cannot run under jit or vmap. There, use `map_adaptation`.")
    if not is_array or key.dtype != np.uint32 or key.ndim != 1:
        raise ValueError(f"`key` must be an integer or one JAX key, but got {key!r}.")
    return np.asarray(key).tolist()


def check_kernel(kernel: str, description: Description) -> None:
    if not isinstance(kernel, str) or kernel not in KERNELS:
        raise ValueError(f"Unknown `kernel` {kernel!r}. Choose one of {tuple(KERNELS)}.")
    if description.on_host and kernel in NEEDS_GRADIENT:
        raise ValueError(
            f"`kernel={kernel!r}` needs gradients, which a black box lacks. Use 'auto'."
        )
    if description.prior and not description.prior.is_traceable and kernel in NEEDS_GRADIENT:
        raise ValueError(
            f"`kernel={kernel!r}` needs gradients, which SciPy's distributions lack. Use 'auto', "
            "or NumPyro's in `prior`."
        )


def read_mesh(mesh: Mesh | None, on_host: bool, num_chains: int, kernel: str) -> Mesh | None:
    """The mesh's devices along one axis, whatever its own axes and their types."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh) or on_host:
        raise ValueError(
            "`mesh` must be a jax.sharding.Mesh, and is for JAX models. To spread a black box "
            "over workers, give it an `executor`."
        )
    if num_chains % mesh.size and kernel != "mixture":
        raise ValueError(
            f"`num_chains` is {num_chains}; make it a multiple of `mesh`'s {mesh.size} devices."
        )
    return Mesh(mesh.devices.ravel(), ("batch",))


def make_plan(
    dimension: int,
    num_chains: int,
    num_devices: int,
    on_host: bool,
    *,
    num_samples: int | None,
    num_warmup: int | None,
    max_evaluations: int | None,
    thin: int,
    batch_size: int | None,
) -> Plan:
    def optional(name: str, value: int | None) -> int | None:
        return None if value is None else require_count(name, value)

    num_samples, num_warmup = (
        optional("num_samples", num_samples),
        optional("num_warmup", num_warmup),
    )
    max_evaluations = optional("max_evaluations", max_evaluations)
    batch_size, thin = optional("batch_size", batch_size), require_count("thin", thin)
    usual = _EVALUATIONS_PER_DIMENSION * max(dimension, 2)
    for_samples = (num_samples or 0) * num_chains * thin
    for_warmup = (num_warmup or 0) * num_chains
    total = max_evaluations or for_warmup + max(usual, 1.5 * for_samples)

    if batch_size is None:
        # Wide batches are quick, but warm-up adapts only between them.
        scale = min(total, 4 * for_warmup or total) / (150 if on_host else 500)
        batch_size = int(np.clip(2 ** np.round(np.log2(scale)), 32, 128 if on_host else 1024))
    unit = lcm(num_chains, num_devices)
    batch_size = -(-batch_size // unit) * unit
    least = _LEAST_BATCHES * max(batch_size, 12 * dimension)
    if num_warmup is not None and for_warmup < least:
        for_warmup = least
    needed = max(for_warmup, least) + max(for_samples, 8 * num_chains * thin) + 2 * batch_size
    if max_evaluations is not None and max_evaluations < needed:
        raise ValueError(
            f"`max_evaluations` is {max_evaluations}, but warm-up and the draws asked for need at "
            f"least {needed}. Raise it, or lower `num_samples`, `num_warmup` or `batch_size`."
        )
    kept = num_samples * num_chains if num_samples else total / thin
    if kept * (dimension + 2) > MAX_STORED_VALUES:
        raise ValueError(
            f"{kept:.3g} draws of {dimension} parameters pass the limit of {MAX_STORED_VALUES:.0e} "
            "stored values. Raise `thin` or lower `max_evaluations`, or lower `num_samples`."
        )
    total = max(total, needed)
    most = for_warmup or min(max(total / 2, least), total - for_samples - 2 * batch_size)
    budget = Budget(total, most, is_fixed=num_warmup is not None, usual=usual)
    ceiling = max_evaluations or (np.inf if num_samples else total)
    return Plan(num_chains, thin, batch_size, num_samples, ceiling, budget)
