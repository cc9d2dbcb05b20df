"""Maple sap exudation: ten parameters of a stiff ODE. docs/problems.md states the model.

Ice in a wood fibre thaws while compressed gas pushes water through the wall into a vessel, whose
water pressure is observed. Units are SI.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tmmcm.problems import stiff
from tmmcm.problems.problem import Problem, parse_reference, read_data

# Wall conductivity and thickness, sugar concentration, fibre and vessel radii, and their lengths.
DEFAULTS = np.array([1.98e-14, 3.64e-6, 58.4, 3.5e-6, 2e-5, 1e-3, 5e-4])
# The truth has its third parameter on the prior's edge; this interior point is on the same ridge.
START = np.array([0.395, -0.4, 0.0, 0.0, 0.119, 0.269, 0.026, -0.003, -0.204, 0.215])

ICE_DENSITY, WATER_DENSITY = 917.0, 1000.0
LATENT_HEAT = 3.34e5
GAS_CONSTANT = 8.314
GRAVITY = 9.81
SURFACE_TENSION = 0.0756
HENRY_CONSTANT = 0.0274
WATER_CONDUCTIVITY, GAS_CONDUCTIVITY = 0.58, 0.0243
HEAT_TRANSFER = 10.0
MELTING_POINT = 273.15
ATMOSPHERE = 1e5
BULK_MODULUS = 2e9
SMALLEST_BUBBLE = 1e-7
LARGEST_CONDUCTANCE = 1e-4
MEAN_THAW = 3e-5
DAY = 86400.0


class Cell(NamedTuple):
    """A fibre and its vessel. The states are the melt depth and the scaled outflow, both from 0."""

    fibre_gas: Array  # Initial fraction of the volume.
    vessel_gas: Array
    fibre_pressure: Array  # Initial.
    osmotic_pressure: Array
    fibre_radius: Array
    vessel_radius: Array
    volume_ratio: Array  # Of all the fibres around a vessel to that vessel.
    outflow_scale: Array
    conductance: Array


def make_cell(position: Array) -> Cell:
    """The physical quantities that a position stands for."""
    if not jax.config.read("jax_enable_x64"):
        raise ValueError(
            "The maple problem needs float64: set JAX_ENABLE_X64=1, or call "
            'jax.config.update("jax_enable_x64", True) first.'
        )
    fibre_gas, vessel_gas = ((1 + position[:2]) / 2) ** 2
    conductivity, wall, sugar, fibre_radius, vessel_radius, fibre_length, vessel_length = jnp.exp(
        (1 + 0.2 * position[3:]) * np.log(DEFAULTS)
    )
    fibres = 2 * np.pi * (fibre_radius + vessel_radius + wall) / (2 * fibre_radius + wall)
    area = 2 * np.pi * vessel_radius * vessel_length
    fibre_volume = fibres * np.pi * fibre_radius**2 * fibre_length
    volume_ratio = fibre_volume / (np.pi * vessel_radius**2 * vessel_length)
    outflow_scale = 1 / (1 / fibre_gas + volume_ratio / vessel_gas)
    flow = conductivity * area / (WATER_DENSITY * GRAVITY * wall)
    return Cell(
        fibre_gas=fibre_gas,
        vessel_gas=vessel_gas,
        fibre_pressure=150e3 + 50e3 * position[2],
        osmotic_pressure=GAS_CONSTANT * MELTING_POINT * sugar,
        fibre_radius=fibre_radius,
        vessel_radius=vessel_radius,
        volume_ratio=volume_ratio,
        outflow_scale=outflow_scale,
        conductance=jnp.minimum(flow / (fibre_volume * outflow_scale), LARGEST_CONDUCTANCE),
    )


def vessel(cell: Cell, outflow: Array) -> tuple[Array, Array]:
    """The water pressure in the vessel, which is the model's output, and its bubble's radius."""
    room = cell.vessel_gas - cell.volume_ratio * cell.outflow_scale * outflow
    gas = jnp.clip(room, 0.0, 1.0)
    radius = jnp.sqrt(jnp.maximum(cell.vessel_radius**2 * gas, SMALLEST_BUBBLE**2))
    air = ATMOSPHERE * (cell.vessel_gas + HENRY_CONSTANT * (1 - cell.vessel_gas))
    gas_pressure = air / (gas + HENRY_CONSTANT * (1 - gas))
    return gas_pressure - SURFACE_TENSION / radius - BULK_MODULUS * (room - gas), radius


def warmth(time: Array) -> Array:
    """Kelvin above the melting point: MEAN_THAW (1 - cos(2 pi time / DAY))."""
    # A series for the half angle's sine, good to 1e-11: XLA does not vectorise a float64 cosine.
    angle = np.pi * (time / DAY - jnp.round(time / DAY))
    series = jnp.zeros_like(angle)
    for power in range(15, 0, -2):
        series = 1 / math.factorial(power) - angle**2 * series
    return 2 * MEAN_THAW * (angle * series) ** 2


def rates(cell: Cell, time: Array, melt: Array, outflow: Array) -> stiff.Pair:
    """The time derivatives of the melt depth and of the scaled outflow."""
    ice_radius = jnp.maximum(1 - melt, 0.0)
    thawed_gas = (
        1 - ICE_DENSITY / WATER_DENSITY * (1 - cell.fibre_gas) + cell.outflow_scale * outflow
    )
    expansion = (WATER_DENSITY / ICE_DENSITY - 1) * jnp.maximum(ice_radius**2 - thawed_gas, 0.0)
    gas = thawed_gas - expansion
    gas_pressure = cell.fibre_pressure * cell.fibre_gas / jnp.maximum(gas, 1e-6 * cell.fibre_gas)
    fibre_pressure = gas_pressure - BULK_MODULUS * jnp.maximum(gas - 1, 0.0)

    vessel_pressure, radius = vessel(cell, outflow)
    bubble = jnp.minimum(radius, cell.vessel_radius)
    water = cell.fibre_radius * (1 - ice_radius) + 2 * (cell.vessel_radius - bubble)
    resistance = 1 / HEAT_TRANSFER + water / WATER_CONDUCTIVITY + 2 * bubble / GAS_CONDUCTIVITY
    return (
        warmth(time) / (LATENT_HEAT * WATER_DENSITY * cell.fibre_radius * resistance),
        cell.conductance * (fibre_pressure + cell.osmotic_pressure - vessel_pressure),
    )


def _fold_pressures(
    position: Array, times: np.ndarray, visit: Callable[[Any, Array, Array], Any], total: Any
) -> tuple[Any, Array]:
    cell = make_cell(position)
    fixed_cell = jax.lax.stop_gradient(cell)

    def error_ratio(state: stiff.Pair, error: stiff.Pair) -> Array:
        # Once the bubble is gone, a minute error in the outflow is a large one in the output.
        _, pascals = jax.jvp(lambda z: vessel(fixed_cell, z)[0], state[1:], error[1:])
        melt, outflow = (jnp.abs(e) / (1 + jnp.abs(s)) for s, e in zip(state, error, strict=True))
        return jnp.maximum(jnp.maximum(melt / 1e-4, outflow / 1e-5), jnp.abs(pascals) / 1.5)

    return stiff.fold(
        lambda time, melt, outflow: rates(cell, time, melt, outflow),
        (jnp.zeros(()), jnp.zeros(())),
        times,
        lambda total, index, state: visit(total, index, vessel(cell, state[1])[0]),
        total,
        error_ratio=error_ratio,
        first_step=1e-3,
        max_steps=1024,
    )


def predict(position: Array, times: np.ndarray) -> Array:
    """The vessel's water pressure at `times`, which start at 0; infinite where the solve fails."""
    unsolved = jnp.full(len(times), jnp.inf)
    return _fold_pressures(position, times, lambda all_, i, p: all_.at[i].set(p), unsolved)[0]


def _with_forward_gradient(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Let `jax.grad` through a `while_loop`, by taking the whole gradient in forward mode."""
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        gradient, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(*primals)
        return value, gradient @ tangents[0]

    return wrapped


def make_logdensity() -> Callable[[Array], Array]:
    """The posterior with flat priors on the first three parameters and N(0, 1) on the rest."""
    data = read_data("maple")
    times, observations = np.array(data["times"]), np.array(data["observations"])

    def add_misfit(misfit: Array, index: Array, pressure: Array) -> Array:
        observed = jnp.asarray(observations).at[index].get(mode="clip")
        return misfit + ((pressure - observed) / data["noise_sd"]) ** 2

    @_with_forward_gradient
    def logdensity_fn(position: Array) -> Array:
        misfit, solved = _fold_pressures(position, times, add_misfit, jnp.zeros(()))
        return jnp.where(solved, -(misfit + jnp.sum(position[3:] ** 2)) / 2, -jnp.inf)

    return logdensity_fn


def problem() -> Problem:
    """The posterior, with the reference that benchmarks/references/maple.py made."""
    upper = np.array([1.0] * 3 + [np.inf] * 7)
    return Problem(
        name="maple",
        logdensity_fn=make_logdensity(),
        initial_position=START,
        bounds=(-upper, upper),
        parameter_names=tuple(f"theta{index + 1}" for index in range(10)),
        reference=parse_reference(read_data("maple_reference")),
    )
