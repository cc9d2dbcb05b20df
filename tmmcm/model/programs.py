"""A traced function that equals any other with the same operations, and so shares its compilation.

`jax.jit` keys its cache on the function object, and never notices a change in what that reads.
"""

from collections.abc import Hashable
from functools import lru_cache
from types import FunctionType
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

# Made anew at each trace. They only say how to differentiate, which no draw's law depends on.
_DERIVATIVE_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")
_IGNORED = (*_DERIVATIVE_RULES, "flatten")  # In that, Equinox only notes its outputs' structure.
_MOST_REMEMBERED = 256
_FACTORISATIONS = ("cholesky", "eig", "eigh", "lu", "qr", "schur", "svd", "triangular_solve")


class _Identity:
    """Stands for an object that has no hash, and keeps it alive so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


def _only_raises(callback: Any) -> bool:
    """Every diffrax solve holds Equinox's callbacks, which only raise errors."""
    function = getattr(callback, "callback_func", None)
    return str(getattr(function, "__module__", "")).startswith("equinox.")


def _object_key(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return type(value), value


def _array_key(value: Any) -> Hashable:
    if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()


def _callback_key(callback: Any) -> Hashable:
    """A lambda written inside the density is a new object at each trace, but the same function."""
    function = callback.callback_func
    if _only_raises(callback):
        return function.__code__, callback.in_tree
    if not isinstance(function, FunctionType) or function.__kwdefaults__:
        return _object_key(function), callback.in_tree
    held = [cell.cell_contents for cell in function.__closure__ or ()]
    held += function.__defaults__ or ()
    return function.__code__, id(function.__globals__), *map(_object_key, held), callback.in_tree


def _remembered_key(jaxpr: Jaxpr, seen: dict[int, Hashable]) -> Hashable:
    if id(jaxpr) not in seen:
        seen[id(jaxpr)] = _jaxpr_key(jaxpr, seen)
    return seen[id(jaxpr)]


def _key(value: Any, seen: dict[int, Hashable]) -> Hashable:
    if isinstance(value, ClosedJaxpr):
        # Later versions of JAX have one class for both, so this must not recurse.
        return _remembered_key(value.jaxpr, seen), *map(_array_key, value.consts)
    if isinstance(value, Jaxpr):
        return _remembered_key(value, seen)
    if isinstance(value, tuple | list):
        return tuple(_key(item, seen) for item in value)
    if isinstance(value, np.ndarray | jax.Array):
        return _array_key(value)
    return _callback_key(value) if hasattr(value, "callback_func") else _object_key(value)


def _jaxpr_key(jaxpr: Jaxpr, seen: dict[int, Hashable]) -> Hashable:
    numbers: dict[Any, int] = {}

    def define(variables: Any) -> Hashable:
        for variable in variables:
            numbers[variable] = len(numbers)
        return tuple(variable.aval for variable in variables)

    def use(atoms: Any) -> Hashable:
        return tuple(
            (atom.aval, _array_key(atom.val)) if isinstance(atom, Literal) else numbers[atom]
            for atom in atoms
        )

    parts: list[Hashable] = [define(jaxpr.constvars), define(jaxpr.invars)]
    for equation in jaxpr.eqns:
        options = [item for item in equation.params.items() if item[0] not in _IGNORED]
        inputs = use(equation.invars)
        parts.append((equation.primitive, inputs, _key(options, seen), define(equation.outvars)))
    return *parts, use(jaxpr.outvars)


class Program:
    """Called with the arrays that the function held, then its inputs."""

    def __init__(self, jaxpr: Jaxpr, outputs: Any) -> None:
        # In later versions of JAX a jaxpr holds its constants' values, unless they are inputs.
        self.jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
        self.outputs = outputs
        self._key = _key(self.jaxpr, {}), outputs
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)

    def __call__(self, constants: Any, *inputs: Any) -> Any:
        return self.outputs.unflatten(jax.core.eval_jaxpr(self.jaxpr, [], *constants, *inputs))


@lru_cache(maxsize=_MOST_REMEMBERED)
def first_equal(program: Program) -> Program:
    """jit compares at every call; with the very object that it saw before, that is instant."""
    return program


def must_run_alone(jaxpr: Any) -> bool:
    """Whether a traced program may not be safe to run in two threads: it calls host code, or
    LAPACK, whose batches can wait on each other for ever (see `arrays`)."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        is_foreign = "callback" in name or "ffi" in name or name in _FACTORISATIONS
        if is_foreign and not _only_raises(equation.params.get("callback")):
            return True
        for value in equation.params.values():
            for item in value if isinstance(value, tuple) else (value,):
                if hasattr(inner := getattr(item, "jaxpr", item), "eqns") and must_run_alone(inner):
                    return True
    return False
