"""Textbook models in closed form, each of which has several sets of parameters with the same fit.

Rates and sizes are logarithms to base 10, and so is the noise level, which comes last.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_TIMES, _EVEN_TIMES = np.geomspace(0.05, 20, 16), np.linspace(0, 10, 25)
_WIDE = (-3, 3)
_NOISE, _TRUE_NOISE = (-2, 0), (-1.8, -1)
Ranges = list[tuple[float, float]]


class Model(NamedTuple):
    predict: Callable[..., np.ndarray]
    bounds: Ranges
    truths: Ranges  # Such that the bounds hold all the modes.
    ranked: Callable[..., tuple[np.ndarray, ...]]  # There is a mode for each order of these.


def _two_steps(first: np.ndarray, second: np.ndarray, times: np.ndarray = _TIMES) -> np.ndarray:
    """The convolution of two decays, also where their rates are equal."""
    gap = np.abs(first - second) + 1e-12
    return -np.exp(-np.minimum(first, second) * times) * np.expm1(-gap * times) / gap


def _oral(uptake: np.ndarray, loss: np.ndarray, volume: np.ndarray) -> np.ndarray:
    return 10 ** (uptake - volume) * _two_steps(10**uptake, 10**loss)


def _phases(loss: np.ndarray, out: np.ndarray, back: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fast rate of two pools, and the slow one."""
    total, product = 10**loss + 10**out + 10**back, 10 ** (loss + back)
    fast = (total + np.sqrt(total**2 - 4 * product)) / 2
    return fast, product / fast


def _oral_two_pools(*logs: np.ndarray) -> np.ndarray:
    (uptake, _, _, back, volume), (fast, slow) = (10**log for log in logs), _phases(*logs[1:4])
    parts = (fast - back) * _two_steps(uptake, fast) + (back - slow) * _two_steps(uptake, slow)
    return uptake / volume * parts / (fast - slow)


def _three_steps(*logs: np.ndarray) -> np.ndarray:
    a, b, c, size = (10**log for log in logs)
    return size * a * b * (_two_steps(a, b) - _two_steps(a, c)) / (c - b + 1e-11)


def _transfection(*logs: np.ndarray) -> np.ndarray:
    message, protein, translation, gain, offset, delay = (10**log for log in logs)
    return offset + gain * translation * _two_steps(message, protein, np.maximum(_TIMES - delay, 0))


def _side_reaction(*logs: np.ndarray) -> np.ndarray:
    main, side, loss, gain, offset = (10**log for log in logs)
    return offset + gain * main * _two_steps(main + side, loss)


def _decay(size: np.ndarray, rate: np.ndarray) -> np.ndarray:
    return 10**size * np.exp(-(10**rate) * _TIMES)


def _peak(size: np.ndarray, centre: np.ndarray, width: np.ndarray) -> np.ndarray:
    return 10**size * np.exp(-0.5 * ((_EVEN_TIMES - centre) / 10**width) ** 2)


def _lifetimes(
    weight: np.ndarray, mean: np.ndarray, ratio: np.ndarray, size: np.ndarray
) -> np.ndarray:
    first = mean - np.log10(weight + (1 - weight) * 10**ratio)
    return weight * _decay(size, -first) + (1 - weight) * _decay(size, -first - ratio)


def _doublet(*logs: np.ndarray) -> np.ndarray:
    size, centre, width, splitting, ratio = logs
    return _peak(size, centre, width) + _peak(size + ratio, centre + splitting, width)


def _film(film: np.ndarray, substrate: np.ndarray, thickness: np.ndarray) -> np.ndarray:
    """Reflectivity times the fourth power of the wavenumber, in the Born approximation."""
    return np.abs(film + (substrate - film) * np.exp(1j * 10**thickness * _EVEN_TIMES)) ** 2


def _two_lags(*logs: np.ndarray) -> np.ndarray:
    """The response to a step, after a dead time."""
    gain, lag, ratio, delay = (10**log for log in logs)
    times = np.maximum(_TIMES - delay, 0)
    return gain * (-np.expm1(-times / lag) - _two_steps(1 / lag, 1 / (lag * ratio), times) / lag)


def _spot(*logs: np.ndarray) -> np.ndarray:
    """An elliptic spot on five by five pixels."""
    size, along, across, tilt = logs
    x, y = (grid.ravel() for grid in np.mgrid[-2:3, -2:3])
    first, second = x * np.cos(tilt) + y * np.sin(tilt), y * np.cos(tilt) - x * np.sin(tilt)
    return 10**size * np.exp(-0.5 * (first**2 / 100**along + second**2 / 100**across))


def _two_melts(*logs: np.ndarray) -> np.ndarray:
    size, share, middle, gap, first, second = logs
    steps = [
        np.tanh((_EVEN_TIMES - place) / 10**width)
        for place, width in ((middle, first), (middle + gap, second))
    ]
    return 10**size * (share * steps[0] + (1 - share) * steps[1])


def _modulated(*logs: np.ndarray) -> np.ndarray:
    size, rate, period, decay = (10**log for log in logs)
    waves = np.cos(rate * _EVEN_TIMES) * np.cos(2 * np.pi * _EVEN_TIMES / period)
    return size * waves * np.exp(-decay * _EVEN_TIMES)


def _aliased(*logs: np.ndarray) -> np.ndarray:
    size, rate, phase, decay = logs
    return 10**size * np.sin(10**rate * _EVEN_TIMES + phase) * np.exp(-(10**decay) * _EVEN_TIMES)


def _pulsed(*logs: np.ndarray) -> np.ndarray:
    size, period, delay, sharpness, level = logs
    cycles = _EVEN_TIMES / 10**period - delay
    return level + 10**size * np.exp(10**sharpness * (np.cos(2 * np.pi * cycles) - 1))


def _spring_rate(stiffness: np.ndarray, damping: np.ndarray) -> np.ndarray:
    return np.sqrt(10**stiffness - 100**damping + 0j)


def _spring(*logs: np.ndarray) -> np.ndarray:
    """Let go with a push."""
    stiffness, damping, place, speed = logs
    rate = _spring_rate(stiffness, damping)
    rising, falling = (np.exp((sign * rate - 10**damping) * _EVEN_TIMES) for sign in (1j, -1j))
    push = (speed + 10**damping * place) / (1j * rate)
    return (place * (rising + falling) + push * (rising - falling)).real / 2


def _two_tones(*logs: np.ndarray) -> np.ndarray:
    slow_size, slow, fast, cosine, sine = logs
    angles = fast * _EVEN_TIMES
    return slow_size * np.cos(slow * _EVEN_TIMES) + cosine * np.cos(angles) + sine * np.sin(angles)


def _chirp(*logs: np.ndarray) -> np.ndarray:
    size, rate, sweep, phase = logs
    return 10**size * np.cos(phase + rate * _EVEN_TIMES + sweep * _EVEN_TIMES**2)


_NYQUIST = np.pi / _EVEN_TIMES[1]
_UPTAKE, _LOSS = (0, 1), (-1.3, -0.4)
MODELS = {
    "oral-volume": Model(
        _oral, [_WIDE, (-4, 2), (-4, 3)], [_UPTAKE, _LOSS, (-1, -0.3)], lambda a, e, *_: (a, e)
    ),
    "oral-clearance": Model(
        lambda uptake, clearance, volume: _oral(uptake, clearance - volume, volume),
        [_WIDE, (-4, 2), (-4, 3)],
        [_UPTAKE, (-2, -1), (-1, -0.3)],
        lambda a, c, v, _: (a, c - v),
    ),
    "oral-two-pools": Model(
        _oral_two_pools,
        5 * [_WIDE],
        [_UPTAKE, _LOSS, (-0.7, 0.3), (-1, 0), (-1.3, -0.7)],
        lambda a, *rest: (10**a, _phases(*rest[:3])[0]),
    ),
    "three-steps": Model(
        _three_steps,
        [_WIDE, _WIDE, _WIDE, (-3, 5)],
        [(0.3, 1), (-0.4, 0.2), (-1.3, -0.6), (0.5, 1)],
        lambda *logs: logs[:3],
    ),
    "transfection": Model(
        _transfection,
        [(-3, 2), (-4, 1), (-2, 2), (-1, 1), (-3, 1), (-2, 1)],
        [(-0.3, 0.5), (-1.5, -0.7), (0, 1), (0, 0.3), (-1, 0), (-1, -0.3)],
        lambda *logs: logs[:2],
    ),
    "side-reaction": Model(
        _side_reaction,
        [_WIDE, _WIDE, (-3, 2), (-1, 4), (-3, 1)],
        [_UPTAKE, (-1, 1), (-1.2, -0.4), (0.3, 1), (-1, 0)],
        lambda main, side, loss, *_: (10**main + 10**side, 10**loss),
    ),
    "two-decays": Model(
        lambda *logs: _decay(*logs[:2]) + _decay(*logs[2:]),
        [_WIDE, _WIDE, (-4, 2), (-4, 2)],
        [(0, 0.5), (0, 0.8), (-0.5, 0.2), (-1.2, -0.5)],
        lambda *logs: (logs[1], logs[3]),
    ),
    "weighted-decays": Model(
        lambda w, fast, slow, size: w * _decay(size, fast) + (1 - w) * _decay(size, slow),
        [(0, 1), _WIDE, _WIDE, _WIDE],
        [(0.2, 0.8), (0, 0.8), (-1.2, -0.5), (0, 0.7)],
        lambda *logs: logs[1:3],
    ),
    "two-peaks": Model(
        lambda *logs: _peak(*logs[:3]) + _peak(*logs[3:]),
        [(-2, 2), (0, 10), (-1, 1), (-2, 1), (0, 10), (-1, 1)],
        [(0, 0.5), (2, 4), (-0.3, 0), (-0.3, 0.3), (6, 8), (-0.2, 0.2)],
        lambda *logs: (logs[1], logs[4]),
    ),
    "signed-wave": Model(
        lambda size, rate, phase, level: level + size * np.cos(10**rate * _EVEN_TIMES + phase),
        [(-5, 5), (-1, 0.8), (-np.pi, np.pi), _WIDE],
        [(0.5, 2), (-0.3, 0.6), (-3, 3), (-1, 1)],
        lambda size, *_: (size, 0 * size),
    ),
    "lifetimes": Model(
        _lifetimes,
        [(0, 1), _WIDE, _WIDE, _WIDE],
        [(0.3, 0.8), (0, 0.5), (0.8, 1.5), (0.3, 1)],
        lambda _, __, ratio, *___: (ratio, 0 * ratio),
    ),
    "doublet": Model(
        _doublet,
        [(-2, 2), (0, 10), (-1, 1), (-6, 6), (-2, 2)],
        [(0, 0.5), (2, 5), (-0.3, -0.1), (2, 4), (-0.5, -0.1)],
        lambda *logs: (logs[3], 0 * logs[3]),
    ),
    "film": Model(
        _film,
        [(-3, 6), (0, 6), (-1, 0.8)],
        [(0.3, 0.7), (1.8, 2.5), (0, 0.5)],
        lambda film, substrate, *_: (film, substrate - film),
    ),
    "two-lags": Model(
        _two_lags,
        [_WIDE, _WIDE, _WIDE, (-2, 1)],
        [(0.7, 1.2), (0.3, 0.7), (-1.1, -0.5), (-1, -0.3)],
        lambda _, __, ratio, *___: (ratio, 0 * ratio),
    ),
    "spot": Model(
        _spot,
        [(-2, 2), (-1, 1), (-1, 1), (0, np.pi)],
        [(0, 0.5), (0.1, 0.3), (-0.3, -0.1), (0.2, 2.9)],
        lambda *logs: logs[1:3],
    ),
    "two-melts": Model(
        _two_melts,
        [(-2, 2), (0, 1), (0, 10), (-8, 8), (-1, 1), (-1, 1)],
        [(0, 0.5), (0.3, 0.7), (2, 4), (3, 4), (-0.4, -0.2), (-0.1, 0.1)],
        lambda *logs: (logs[3], 0 * logs[3]),
    ),
    "modulated": Model(
        _modulated,
        [(-2, 2), (-1, 0.6), (0.2, 1.8), (-2, 1)],
        [(0, 0.5), (0.2, 0.5), (0.9, 1.2), (-1, -0.6)],
        lambda _, rate, period, *__: (10**rate, 2 * np.pi / 10**period),
    ),
    "aliased": Model(
        _aliased,
        [(-2, 2), (0, np.log10(2 * _NYQUIST)), (-np.pi, np.pi), (-2, 1)],
        [(0, 0.5), (0.5, 0.8), (-3, 3), (-1, -0.5)],
        lambda _, rate, *__: (10**rate, _NYQUIST + 0 * rate),
    ),
    "pulsed": Model(
        _pulsed,
        [(-2, 2), (np.log10(np.pi / _NYQUIST), 1), (0, 1), (-1, 1), _WIDE],
        [(0.2, 0.6), (0, 0.25), (0.1, 0.9), (-0.2, 0.3), (-1, 1)],
        lambda _, period, *__: (2 * np.pi / 10**period, _NYQUIST + 0 * period),
    ),
    "spring": Model(
        _spring,
        [(-1, 2 * np.log10(2 * _NYQUIST)), (-2, 0.5), (-5, 5), (-40, 40)],
        [(1.1, 1.6), (-1, -0.5), (1, 3), (-10, 10)],
        lambda *logs: (_spring_rate(*logs[:2]).real, _NYQUIST + 0 * logs[0]),
    ),
    "two-tones": Model(
        _two_tones,
        [(-5, 5), (0, 2), (2, 2 * _NYQUIST - 2), (-5, 5), (-5, 5)],
        [(1, 3), (0.5, 1.5), (3, 6), (-2, 2), (0.5, 2)],
        lambda _, __, fast, *___: (fast, _NYQUIST + 0 * fast),
    ),
    "chirp": Model(
        _chirp,
        [(-2, 2), (0, 2 * _NYQUIST), (-0.2, 0.2), (-np.pi, np.pi)],
        [(0, 0.5), (2, 5), (-0.1, 0.1), (-3, 3)],
        lambda _, rate, *__: (rate, _NYQUIST + 0 * rate),
    ),
}


class DataSet(NamedTuple):
    log_likelihood: Callable[[np.ndarray], np.ndarray]  # Of rows.
    truth: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]


def simulate(model: Model, seed: int) -> DataSet:
    rng = np.random.default_rng(seed)
    truth = rng.uniform(*np.array([*model.truths, _TRUE_NOISE]).T)
    data = rng.normal(model.predict(*truth[:-1]), 10 ** truth[-1])

    def log_likelihood(rows: np.ndarray) -> np.ndarray:
        misfits = ((model.predict(*rows.T[:-1, :, None]) - data) ** 2).sum(axis=1)
        return -0.5 * misfits / 100 ** rows[:, -1] - len(data) * np.log(10) * rows[:, -1]

    lower, upper = np.array([*model.bounds, _NOISE], float).T
    return DataSet(log_likelihood, truth, (lower, upper))
