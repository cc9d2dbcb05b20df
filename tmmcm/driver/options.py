"""Check the arguments of `sample`, and turn them into a plan, before the model is called."""

from dataclasses import dataclass
from math import lcm
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from tmmcm.checks import MAX_STORED_VALUES, require_count, require_flag, require_positive
from tmmcm.kernels.needs import declared_kernels, needs_of
from tmmcm.model.description import Description
from tmmcm.warmup.plan import CLIMB_POINTS, SEARCH_FROM, Plan, usual_budget

# Whether each moves locally. "auto" becomes one of the others.
OWN_KERNELS = {"auto": None, "mixture": False, "local": True}
TUNING_SHARE = 0.1  # Of warm-up, kept back for the step size of a kernel of the paper's.
_LEAST_BATCH = 32
_LEAST_BATCHES = 8  # In a warm-up.
_WARMUP_SHARE = 0.72  # Of a run, at most. Only a short one or a hard posterior takes so much.
# The same while branches keep turning up. A higher ESS would only claim more than is known.
_BRANCHING_SHARE = 0.85
_EVALUATIONS_PER_ESS = 3  # What a run is planned for under `target_ess`; and at the least, ...
_FRUGAL = 500  # ... this for each parameter.


@dataclass(frozen=True)
class Limits:
    thin: int
    batch_size: int
    narrow_size: int  # Of compiled batches, for what does not fill a wide one.
    num_samples: int | None  # None: until `ceiling`.
    ceiling: float
    target_ess: float | None
    plan: Plan


def key_words(key: Any) -> list[int]:
    if isinstance(key, int | np.integer) and not isinstance(key, bool) and abs(int(key)) < 2**63:
        key = jax.random.key(key)
    is_array = isinstance(key, jax.Array | np.ndarray)
    if is_array and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    if isinstance(key, jax.core.Tracer):
        raise TypeError("`sample` cannot run under jit or vmap. There, use `auto_adaptation`.")
    if not is_array or key.dtype != np.uint32 or key.ndim != 1:
        raise ValueError(f"`key` must be an integer or one JAX key, but got {key!r}.")
    return np.asarray(key).tolist()


def needs_gradient(kernel: str) -> bool:
    return kernel not in OWN_KERNELS and needs_of(declared_kernels()[kernel]).gradient


def check_kernel(kernel: str, description: Description) -> None:
    known = (*OWN_KERNELS, *declared_kernels())
    if not isinstance(kernel, str) or kernel not in known:
        raise ValueError(f"Unknown `kernel` {kernel!r}. Choose one of {known}.")
    if description.on_host and needs_gradient(kernel):
        raise ValueError(
            f"`kernel={kernel!r}` needs gradients, which a black box lacks. Use 'auto'."
        )
    if description.prior and not description.prior.is_traceable and needs_gradient(kernel):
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


def make_limits(
    description: Description,
    num_devices: int,
    *,
    num_samples: int | None,
    num_warmup: int | None,
    max_evaluations: int | None,
    target_ess: float | None,
    thin: int,
    batch_size: int | None,
    kernel: str,
    explore: bool | None,
    surrogate: bool | None,
) -> Limits:
    """`explore` is None where there is something to search, and the budget is to decide."""

    def optional(name: str, value: int | None) -> int | None:
        return None if value is None else require_count(name, value)

    dimension, num_chains = description.dimension, description.num_chains
    num_samples, num_warmup = (
        optional("num_samples", num_samples),
        optional("num_warmup", num_warmup),
    )
    max_evaluations = optional("max_evaluations", max_evaluations)
    batch_size, thin = optional("batch_size", batch_size), require_count("thin", thin)
    require_flag("surrogate", surrogate)
    for_samples = (num_samples or 0) * num_chains * thin
    for_warmup = (num_warmup or 0) * num_chains
    for_target = _EVALUATIONS_PER_ESS * (require_positive("target_ess", target_ess) or 0)
    total = max_evaluations or for_warmup + max(
        usual_budget(dimension), 1.5 * for_samples, 4 * for_target
    )

    unit = lcm(num_chains, num_devices)
    scale = min(total, 4 * for_warmup or total)
    searches = total >= SEARCH_FROM * dimension if explore is None else explore
    if for_target:
        scale = min(scale, max(for_target, (SEARCH_FROM if searches else _FRUGAL) * dimension))
    narrow, wide = _batch_sizes(scale, batch_size, unit, description.on_host)
    least = _LEAST_BATCHES * max(narrow, CLIMB_POINTS * dimension)
    if num_warmup is not None and for_warmup < least:
        for_warmup = least
    needed = max(for_warmup, least) + max(for_samples, 8 * num_chains * thin) + 2 * narrow
    if max_evaluations is not None and max_evaluations < needed:
        given = {"num_samples": num_samples, "num_warmup": num_warmup, "batch_size": batch_size}
        others = "".join(f", or lower `{name}`" for name, value in given.items() if value)
        raise ValueError(
            f"`max_evaluations` is {max_evaluations}, but warm-up and the draws asked for need at "
            f"least {needed}. Raise it{others}."
        )
    kept = num_samples * num_chains if num_samples else total / thin
    if kept * (dimension + 2) > MAX_STORED_VALUES:
        raise ValueError(
            f"{kept:.3g} draws of {dimension} parameters pass the limit of {MAX_STORED_VALUES:.0e} "
            "stored values. Raise `thin` or lower `max_evaluations`, or lower `num_samples`."
        )
    total = max(total, needed)
    is_own = kernel in OWN_KERNELS
    most, utmost = (
        for_warmup or min(max(share * total, least), total - for_samples - 2 * narrow)
        for share in (_WARMUP_SHARE, _BRANCHING_SHARE)
    )
    plan = Plan(
        dimension,
        narrow,
        total=scale if for_target else total,
        most=most if is_own else (1 - TUNING_SHARE) * most,
        is_fixed=num_warmup is not None,
        searches=bool(searches),
        # The paper's kernels use one map and no screen.
        surrogate=surrogate if is_own or surrogate else False,
        local_moves=OWN_KERNELS.get(kernel),
        target_ess=target_ess or np.inf,
        reserve=(utmost - most) * is_own,
    )
    ceiling = max_evaluations or (np.inf if num_samples else total)
    # The starts and the last draws would each waste most of a batch, which a small budget feels.
    if plan.is_small and narrow == wide and batch_size is None:
        narrow = unit
    return Limits(thin, wide, narrow, num_samples, ceiling, target_ess, plan)


def _batch_sizes(budget: float, asked: int | None, unit: int, on_host: bool) -> tuple[int, int]:
    """For warm-up and for sampling. Wide batches are quick, but warm-up adapts between them."""

    def power_of_two(size: float, most: int) -> int:
        return int(np.clip(2 ** np.round(np.log2(size)), _LEAST_BATCH, most))

    narrow = power_of_two(budget / 3000, 256)
    wide = asked or (
        power_of_two(budget / 150, 128) if on_host else power_of_two(budget / 100, 1024)
    )
    if asked:
        narrow = min(asked, power_of_two(budget / (100 if on_host else 1000), asked))
    narrow = -(-narrow // unit) * unit
    return narrow, -(-wide // unit) * unit
