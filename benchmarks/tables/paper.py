"""The three tables of Parno & Marzouk (2018), measured again beside their published figures."""

import time
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize

import tmmcm
from benchmarks import baselines, plots, wolff
from benchmarks.baselines import chain
from benchmarks.baselines.nuts import WARMUP_STEPS
from benchmarks.markdown import Row, cell, grouped, table
from benchmarks.options import Options
from tmmcm import problems
from tmmcm.problems import Problem, bod, predator_prey
from tmmcm.problems.problem import read_data

# The published tau_max, ESS per evaluation, and the ratios to DRAM per evaluation and per second.
# For predator-prey these are the rows of the shorter chains.
PUBLISHED = {
    "bod": {
        "DRAM": (59.2, 4.23e-3, 1.0, 1.0),
        "NUTS": (14.7, 1.20e-3, 0.28, 0.48),
        "sMMALA": (84.4, 2.57e-3, 0.61, 0.01),
        "AMALA": (42.1, 5.14e-3, 1.22, 1.40),
        "TM+DRG": (2.1, 1.61e-1, 38.06, 13.85),
        "TM+DRL": (4.5, 5.90e-2, 13.95, 5.89),
        "TM+RWM": (5.0, 8.73e-2, 20.64, 7.67),
        "TM+LA": (854.9, 2.53e-4, 0.06, 0.03),
    },
    "predator-prey": {
        "DRAM": (4131.5, 1.7e-4, 1.0, 1.0),
        "NUTS": (None, None, None, None),
        "sMMALA": (1913.4, 3.7e-4, 2.2, 0.43),
        "AMALA": (1244.6, 5.4e-4, 3.2, 0.56),
        "TM+DRG": (27.3, 2.6e-2, 150.0, 20.0),
        "TM+DRL": (32.8, 2.1e-2, 130.0, 17.0),
        "TM+RWM": (42.9, 1.6e-2, 93.0, 13.0),
    },
    "maple": {
        "DRAM": (2571.4, 5.6e-5, 1.0, 1.0),
        "TM+DRG": (1144.2, 1.2e-4, 2.1, 2.0),
        "TM+DRL": (460.1, 3.3e-4, 5.9, 5.4),
        "TM+RWM": (1129.7, 8.9e-4, 15.8, 3.7),
    },
}
KIND = "paper"
PROBLEMS = tuple(PUBLISHED)
METHODS = tuple(PUBLISHED["bod"])
KERNELS = {"TM+DRG": "drg", "TM+DRL": "drl", "TM+RWM": "rwm", "TM+LA": "mala"}


class Design(NamedTuple):
    chains: int
    steps: int
    burn_in: int


PUBLISHED_DESIGNS = {
    "bod": Design(30, 75_000, 10_000),
    "predator-prey": Design(30, 120_000, 50_000),
    "maple": Design(50, 200_000, 100_000),
}
# Our chains and their steps. If shortened, the burn-in keeps its published share.
SIZES = {"bod": (3, 75_000), "predator-prey": (3, 120_000), "maple": (7, 1_000_000)}
# A step of NUTS there costs about a hundred evaluations, so its chains are this much shorter.
NUTS_SHORTENING = {"predator-prey": 40}
# At the default interval, fitting maple's cubics would take far longer than its model.
MAP_OPTIONS = {"maple": {"refit_interval": 4000}}

# (key, start) -> (draws, evaluations)
ChainRunner = Callable[[Array, np.ndarray], tuple[Any, Any]]


def gauss_newton_geometry(problem: Problem) -> Callable[[Array], tuple[Array, Array, Array]]:
    """Log density, gradient and Fisher metric, from forward sensitivities as in the paper."""
    data = read_data(problem.name.replace("-", "_"))
    times, observations = np.array(data["times"]), np.array(data["observations"])

    def residuals(position: Array) -> Array:
        if problem.name == "bod":
            return (bod.predict(position, times) - observations) / np.sqrt(bod.NOISE_VARIANCE)
        output = predator_prey.predict(position, times, diffrax.ForwardMode())
        return jnp.ravel(output - observations) / np.sqrt(predator_prey.NOISE_VARIANCE)

    # The precision of the flat prior's box keeps a nearly singular metric invertible.
    prior_precision = np.diag(12 / (problem.bounds[1] - problem.bounds[0]) ** 2)

    def geometry(position: Array) -> tuple[Array, Array, Array]:
        logdensity = problem.bounded_logdensity_fn(position)
        safe = jnp.where(jnp.isfinite(logdensity), position, problem.initial_position)
        jacobian, values = jax.jacfwd(lambda x: (residuals(x),) * 2, has_aux=True)(safe)
        return logdensity, -values @ jacobian, jacobian.T @ jacobian + prior_precision

    return geometry


def _baseline(problem: Problem, method: str) -> chain.Sampler:
    if method == "DRAM":
        return baselines.dram(problem.bounded_logdensity_fn)
    if method == "NUTS":
        return baselines.nuts(problem.logdensity_fn, problem.bounds)
    geometry = gauss_newton_geometry(problem)
    if method == "AMALA":
        return baselines.adaptive_mala(lambda position: geometry(position)[:2])
    return baselines.manifold_mala(geometry)


@cache
def compile_chain(problem: Problem, method: str, steps: int) -> ChainRunner:
    """One chain for each call: under vmap, a skipped second stage would still be computed."""
    if method not in KERNELS:
        sampler = chain.compiled(_baseline(problem, method), problem.initial_position)
        return lambda key, start: chain.run(sampler, key, start, steps)

    kernel = getattr(tmmcm, KERNELS[method])
    options = MAP_OPTIONS.get(problem.name, {})
    algorithm = tmmcm.adaptive_mcmc(kernel, problem.bounded_logdensity_fn, degree=3, **options)

    def run(key: Array, start: Array) -> tuple[Array, Array]:
        _, trace = algorithm.run(key, start, steps)
        return trace.position, 1 + trace.num_evaluations.sum()

    return jax.jit(run).lower(jax.random.key(0), problem.initial_position).compile()


@cache
def starting_point(problem: Problem) -> np.ndarray:
    """The mode, where the paper starts BOD and predator-prey; it names no start for maple."""
    if problem.name == "maple":
        return problem.initial_position
    density = jax.jit(problem.bounded_logdensity_fn)
    return optimize.minimize(
        lambda x: -float(density(x)), problem.initial_position, method="Nelder-Mead"
    ).x


def measure(problem: Problem, method: str, steps: int, seed: int) -> Row:
    if method == "NUTS":
        steps = max(steps // NUTS_SHORTENING.get(problem.name, 1), min(steps, 2 * WARMUP_STEPS))
    runner, start = compile_chain(problem, method, steps), starting_point(problem)
    began = time.perf_counter()
    draws, evaluations = jax.block_until_ready(runner(jax.random.key(seed), start))
    seconds = time.perf_counter() - began
    design = PUBLISHED_DESIGNS[problem.name]
    burn_in = len(draws) * design.burn_in // design.steps
    if method == "NUTS":
        burn_in = max(burn_in, min(WARMUP_STEPS, len(draws) // 2))
    kept = np.asarray(draws)[burn_in:]
    return {
        "kept": len(kept),
        "evaluations": int(evaluations),
        "seconds": seconds,
        "times": [wolff.autocorrelation_time(column) for column in kept.T],
        "mean_errors": ((kept.mean(0) - problem.reference.mean) / problem.reference.sd).tolist(),
    }


def _statistics(runs: list[Row]) -> Row:
    times = np.array([run["times"] for run in runs])
    ess = runs[0]["kept"] / (2 * wolff.worst_time(times))
    worst_by_chain = times.max(axis=1)
    has_spread = len(runs) > 1 and np.isfinite(worst_by_chain).all()
    return {
        "chains": len(runs),
        "kept draws": runs[0]["kept"],
        "tau max": wolff.worst_time(times),
        "sd of tau": float(worst_by_chain.std(ddof=1)) if has_spread else None,
        "ESS": ess,
        "ESS per second": ess / float(np.mean([run["seconds"] for run in runs])),
        "ESS per evaluation": ess / float(np.mean([run["evaluations"] for run in runs])),
        "mean error (sd)": float(np.abs(np.mean([run["mean_errors"] for run in runs], 0)).max()),
    }


def _compared(ours: Row, dram: Row | None, published: Sequence[float | None]) -> Row:
    """Our figures, each followed in brackets by the paper's where it has one."""

    def ratio(rate: str) -> float | None:
        return ours[rate] / dram[rate] if dram and dram[rate] else None

    figures = {
        "tau max": ours["tau max"],
        "ESS per evaluation": ours["ESS per evaluation"],
        "over DRAM, per evaluation": ratio("ESS per evaluation"),
        "over DRAM, per second": ratio("ESS per second"),
    }
    return ours | {
        name: f"{cell(value)} [{cell(theirs)}]"
        for (name, value), theirs in zip(figures.items(), published, strict=True)
    }


def report(options: Options) -> list[str]:
    sections, dots = [], []
    for (name, steps), rows in grouped(options.store.rows(KIND), "problem", "steps").items():
        by_method = grouped(rows, "sampler")
        measured = {m: _statistics(by_method[m,]) for m in PUBLISHED[name] if (m,) in by_method}
        records = [
            {"method": method} | _compared(ours, measured.get("DRAM"), PUBLISHED[name][method])
            for method, ours in measured.items()
        ]
        design = PUBLISHED_DESIGNS[name]
        sections += [
            f"### {name}",
            f"Chains of {steps:,} steps; the paper ran {design.chains} of {design.steps:,}. "
            "Its figures are in square brackets.",
            table(records),
        ]
        for method, ours in measured.items():
            dot = {"problem": f"{name}\n{steps:,} steps", "sampler": method}
            published = {"ESS per evaluation": PUBLISHED[name][method][1]}
            dots += [dot | ours | {"filled": True}, dot | published | {"filled": False}]
    measures = ["ESS per evaluation", "ESS per second"]
    note = "Filled: measured here. Hollow: the paper's figure."
    plots.dot_plot(dots, measures, note, options.store.folder / "paper.png")
    return sections


def run(options: Options) -> None:
    for name in options.select(PROBLEMS):
        problem = problems.load(name)
        chains, steps = options.seeds or SIZES[name][0], options.steps or SIZES[name][1]
        for seed in range(chains):
            for method in PUBLISHED[name]:
                if method in (options.samplers or METHODS):
                    key = {"problem": name, "steps": steps, "sampler": method, "seed": seed}
                    options.store.fill(KIND, key, partial(measure, problem, method, steps, seed))
