"""Textbook ODE models with simulated data, set up as PEtab calibrations are.

Every parameter, the noise levels too, is sampled as its base-10 logarithm, uniformly in a wide
box. Most of the posteriors have ridges, arms or several modes. None has a reference.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Parameter(NamedTuple):
    truth: float
    lower: float = -5  # Of its logarithm, like the next.
    upper: float = 3


class Observable(NamedTuple):
    formula: str
    noise: str
    is_relative: bool = False  # The noise is added to its natural logarithm.


class Model(NamedTuple):
    parameters: dict[str, Parameter]
    states: dict[str, tuple[str, str]]  # The initial value and the rate of each.
    observables: Sequence[Observable]
    times: Sequence[float]
    doses: Sequence[float] = (0,)  # One experiment for each value of `dose`.


def _table(**entries: float | tuple[float, float, float]) -> dict[str, Parameter]:
    return {name: Parameter(*np.atleast_1d(entry).tolist()) for name, entry in entries.items()}


_CONTACTS = "beta * (cut + (1 - cut) / (1 + exp((time - 30) / 2))) * S * I"
_BINDING = "on * S * (total - C) / (1 + P / ki)"
_GROWTH = "mu * S / (ks + S + S^2 / ki)"
_RELEASE = "off * C + back * I - on * L * R"


def _pools(*pools: tuple[float, float]) -> Model:
    """Each has an amount and a rate of loss. Only their sum is seen, so they may change places."""
    numbered = list(enumerate(pools))
    own = {
        f"{name}{i}": (truth, -4, 3)
        for i, pool in numbered
        for name, truth in zip("ak", pool, strict=True)
    }
    states = {f"P{i}": (f"a{i}", f"-k{i} * P{i}") for i, _ in numbered}
    times = np.geomspace(0.1, 48, 6 * len(pools)).round(2).tolist()
    return Model(
        _table(**own, sd=(0.05, -3, 1)), states, [Observable(" + ".join(states), "sd", True)], times
    )


MODELS = {
    "oral-dose": Model(
        _table(
            ka=(1.2, -3, 2),
            cl=(4, -2, 3),
            v1=(20, -1, 3),
            q=(6, -3, 3),
            v2=(50, -1, 4),
            sd=(0.12, -3, 1),
        ),
        {
            "G": ("100", "-ka * G"),
            "A": ("0", "ka * G - (cl + q) * A / v1 + q * B / v2"),
            "B": ("0", "q * A / v1 - q * B / v2"),
        },
        [Observable("A / v1", "sd", True)],
        [0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 24, 36, 48],
    ),
    "epidemic": Model(
        _table(
            beta=(0.9, -2, 1.5),
            onset=(0.3, -2, 1),
            cure=(0.25, -2, 1),
            first=(1e-5, -8, -2),
            reported=(0.2, -3, 0),
            cut=(0.3, -3, 0),
            sd=(0.2, -3, 1),
        ),
        {
            "S": ("1", f"-{_CONTACTS}"),
            "E": ("first", f"{_CONTACTS} - onset * E"),
            "I": ("0", "onset * E - cure * I"),
        },
        [Observable("1e6 * reported * onset * E", "sd", True)],
        range(3, 80, 3),
    ),
    "enzyme": Model(
        _table(on=2, off=3, cat=1, total=0.3, ki=0.5, scale=2, sd=0.1),
        {
            "S": ("dose", f"off * C - {_BINDING}"),
            "C": ("0", f"{_BINDING} - (off + cat) * C"),
            "P": ("0", "cat * C"),
        },
        [Observable("scale * P", "sd")],
        [1, 2, 4, 8, 16, 32, 64],
        [1, 4],
    ),
    "infection": Model(
        _table(
            beta=(3e-5, -9, -1),
            onset=(4, -2, 2),
            death=(4, -2, 2),
            shed=(0.04, -4, 2),
            clear=(5, -2, 2),
            first=0.1,
            sd=(0.7, -2, 1),
        ),
        {
            "T": ("4e8", "-beta * T * V"),
            "E": ("0", "beta * T * V - onset * E"),
            "I": ("0", "onset * E - death * I"),
            "V": ("first", "shed * I - clear * V"),
        },
        [Observable("V + 1e-3", "sd", True)],
        [0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8],
    ),
    "bioreactor": Model(
        _table(mu=0.4, ks=0.6, gain=0.5, death=0.02, first=0.05, ki=40, sd_x=0.1, sd_s=0.25),
        {"X": ("first", f"({_GROWTH} - death) * X"), "S": ("10", f"-{_GROWTH} * X / gain")},
        [Observable("X", "sd_x"), Observable("S", "sd_s")],
        [2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 24, 30],
    ),
    "receptor": Model(
        _table(
            turn=0.03,
            most=(500, 0, 4),
            on=(1e-4, -7, -1),
            off=0.017,
            uptake=0.075,
            back=0.01,
            kept=0.003,
            shed=0.016,
            scale=0.9,
            sd_out=(30, -1, 3),
            sd_on=(12, -1, 3),
            sd_in=(15, -1, 3),
        ),
        {
            "L": ("1500", _RELEASE),
            "R": ("most", f"turn * (most - R) + {_RELEASE}"),
            "C": ("0", "on * L * R - (off + uptake) * C"),
            "I": ("0", "uptake * C - (back + kept + shed) * I"),
            "K": ("0", "kept * I"),
            "S": ("0", "shed * I"),
        },
        [
            Observable("scale * (L + S)", "sd_out"),
            Observable("scale * C", "sd_on"),
            Observable("scale * (I + K)", "sd_in"),
        ],
        [1, 5, 10, 20, 40, 60, 120, 180, 240, 300],
    ),
    "cascade": Model(
        _table(
            a1=0.5, d1=0.2, a2=1, d2=0.4, a3=2, d3=0.3, back=3, s2=2, s3=5, sd_b=0.05, sd_c=0.15
        ),
        {
            "A": ("0", "a1 * dose * (1 - A) / (1 + back * C) - d1 * A"),
            "B": ("0", "a2 * A * (1 - B) - d2 * B"),
            "C": ("0", "a3 * B * (1 - C) - d3 * C"),
        },
        [Observable("s2 * B", "sd_b"), Observable("s3 * C", "sd_c")],
        [0.5, 1, 2, 3, 5, 8, 12, 20, 30],
        [0.1, 1],
    ),
    "tumour": Model(
        _table(early=0.2, late=0.6, transit=0.5, kill=0.3, first=0.05, clear=0.4, sd=0.12),
        {
            "X": ("first", "early * X / (1 + early * (X + Y + Z) / late) - kill * D * X"),
            "Y": ("0", "kill * D * X - transit * Y"),
            "Z": ("0", "transit * (Y - Z)"),
            "D": ("dose", "-clear * D"),
        },
        [Observable("X + Y + Z + 1e-6", "sd", True)],
        [2, 4, 7, 10, 14, 18, 22, 28, 35],
        [0, 3],
    ),
    "goodwin": Model(
        _table(
            make=(1, -2, 2),
            d1=(0.15, -2, 1),
            d2=(0.15, -2, 1),
            d3=(0.15, -2, 1),
            half=(1, -2, 2),
            first=(0.1, -3, 1),
            sd=(0.02, -3, 1),
        ),
        {
            "X": ("first", "make / (1 + (Z / half)^10) - d1 * X"),
            "Y": ("0.3", "X - d2 * Y"),
            "Z": ("2", "Y - d3 * Z"),
        },
        [Observable("X", "sd")],
        range(2, 62, 3),
    ),
    "brusselator": Model(
        _table(
            a=(1, -2, 2),
            b=(3, -2, 2),
            k=(1, -2, 2),
            loss=(1, -2, 2),
            scale=(2, -2, 2),
            sd=(0.4, -2, 1),
        ),
        {"X": ("1", "a + k * X^2 * Y - (b + loss) * X"), "Y": ("1", "b * X - k * X^2 * Y")},
        [Observable("scale * X", "sd")],
        [0.75 * step for step in range(1, 31)],
    ),
    # Evenly spaced observations cannot tell a cycle from a faster one, so it has narrow twin modes.
    "aliased-cycles": Model(
        _table(
            birth=(0.55, -3, 1),
            eaten=(0.028, -4, 1),
            death=(0.8, -3, 1),
            fed=(0.024, -4, 1),
            prey=(33, -1, 3),
            hunters=(6, -1, 3),
            sd=(0.25, -2, 1),
        ),
        {"X": ("prey", "(birth - eaten * Y) * X"), "Y": ("hunters", "(fed * X - death) * Y")},
        [Observable("X", "sd", True), Observable("Y", "sd", True)],
        range(2, 62, 2),
    ),
    "two-pools": _pools((10, 0.9), (2, 0.06)),
    "three-pools": _pools((20, 3), (5, 0.4), (1, 0.04)),
}
