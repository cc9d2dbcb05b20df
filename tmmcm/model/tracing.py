"""Trace a JAX density afresh for each run, so that what it reads now is what is sampled."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr
from jax.sharding import Mesh

from tmmcm.checks import require_scalar
from tmmcm.model.description import Description
from tmmcm.model.programs import Program, first_equal
from tmmcm.model.returns import is_array_as_list, require_real, split_aux
from tmmcm.positions import plain_containers
from tmmcm.types import PyTree

_UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)
# The kinds of `args` to trace, tried in turn. New values of a traced one never compile anything,
# but only a plain one can be used in `range`, in `if`, or by NumPy.
_TRACED_KINDS = (("array", "float", "int"), ("array", "float"), ("array",), ())


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Traced:
    """A function of one position, as a pytree whose leaves are the data that it reads."""

    constants: list[Any]
    inputs: list[Any]
    program: Program = field(metadata={"static": True})

    def __call__(self, position: Array) -> Any:
        return self.program(self.constants, position, *self.inputs)


def _kind(leaf: Any) -> str | None:
    if isinstance(leaf, Array):
        return "array"
    if isinstance(leaf, np.ndarray):
        return "array" if leaf.dtype.kind in "biufc" and not np.ma.isMaskedArray(leaf) else None
    if isinstance(leaf, float | np.floating):
        return "float"
    return "int" if type(leaf) is int or isinstance(leaf, np.integer) else None


def _map_in_order(function: Callable[[Any], Any], tree: PyTree) -> PyTree:
    """Unlike `jax.tree.map`, this leaves a dict's keys in their order."""

    def visit(node: Any) -> Any:
        if type(node) is dict:
            return {key: _map_in_order(function, item) for key, item in node.items()}
        return function(node)

    return jax.tree.map(visit, tree, is_leaf=lambda node: type(node) is dict)


def _checked(returned: Any, has_aux: bool, dtype: Any) -> tuple[Array, PyTree]:
    value, aux = split_aux(returned, has_aux)
    require_real(value, value.dtype if hasattr(value, "dtype") else np.asarray(value).dtype)
    require_scalar(jnp.shape(value))
    try:
        aux = jax.tree.map(jnp.asarray, aux, is_leaf=is_array_as_list)
    except TypeError as error:
        raise ValueError(f"The aux must hold numbers or arrays: {error}") from error
    return jnp.asarray(value, dtype), plain_containers(aux, keep_order=False)


def _trace_with(
    description: Description, kinds: tuple[str, ...], mesh: Mesh | None
) -> tuple[ClosedJaxpr, Any, list[Any]]:
    inputs: list[Any] = []
    _map_in_order(lambda leaf: _kind(leaf) in kinds and inputs.append(leaf), description.args)  # type: ignore[func-returns-value]

    def density(position: Array, *tracers: Array) -> tuple[Array, PyTree]:
        unused = iter(tracers)
        args = _map_in_order(lambda x: next(unused) if _kind(x) in kinds else x, description.args)
        returned = description.function(description.expand(position), *args)
        return _checked(returned, description.has_aux, position.dtype)

    position = jax.ShapeDtypeStruct((description.dimension,), jnp.result_type(float))
    axes = list(mesh.shape.items()) if mesh else None
    jaxpr, shapes = jax.make_jaxpr(density, axis_env=axes, return_shape=True)(position, *inputs)
    return jaxpr, jax.tree.structure(shapes), inputs


def trace_jaxpr(description: Description, mesh: Mesh | None) -> tuple[ClosedJaxpr, Any, list[Any]]:
    """The jaxpr, the structure of its outputs, and the leaves of `args` that are its inputs."""
    present: set[str | None] = set()
    _map_in_order(lambda leaf: present.add(_kind(leaf)), description.args)
    choices = dict.fromkeys(tuple(k for k in kinds if k in present) for kinds in _TRACED_KINDS)
    errors = []
    for kinds in choices:
        try:
            return _trace_with(description, kinds, mesh)
        except Exception as error:
            errors.append(error)
    # With all `args` plain, the error is the one that plain Python would give.
    if isinstance(errors[-1], _UNTRACEABLE):
        raise TypeError(
            "JAX cannot trace `logdensity_fn` (the cause is shown above). Write it with "
            "jax.numpy, or wrap it: tmmcm.black_box(logdensity_fn)."
        ) from errors[-1]
    raise errors[-1]


def _traced(jaxpr: ClosedJaxpr, outputs: Any, inputs: list[Any]) -> Traced:
    return Traced(list(jaxpr.consts), inputs, first_equal(Program(jaxpr.jaxpr, outputs)))


def trace_density(description: Description, mesh: Mesh | None) -> Traced:
    """Of the free parameters, and without the prior."""
    return _traced(*trace_jaxpr(description, mesh))


def trace_prior(description: Description) -> Traced | None:
    if (prior := description.prior) is None:
        return None
    position = jax.ShapeDtypeStruct((description.dimension,), description.dtype)
    jaxpr = jax.make_jaxpr(lambda x: prior.traced(description.embedding.expand(x)))(position)
    return _traced(jaxpr, jax.tree.structure(0), [])
