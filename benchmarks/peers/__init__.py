"""Other samplers behind one interface; docs/benchmark-method.md gives their settings."""

from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec

from benchmarks import baselines
from benchmarks.markdown import Row
from benchmarks.options import Options
from benchmarks.peers import chains, ladder, smc, starts, tempering, variational, weighted
from benchmarks.targets import Target

KIND = "peers"
# Each takes a target, compiles what it can, and returns a runner.
PEERS: dict[str, Callable[[Target], ladder.Runner]] = {
    "emcee-stretch": partial(chains.ensemble, move="StretchMove"),
    "emcee-de": partial(chains.ensemble, move="DEMove"),
    "dram": partial(chains.random_walk, baseline=baselines.dram),
    "adaptive-metropolis": partial(chains.random_walk, baseline=baselines.adaptive_metropolis),
    "nuts": chains.nuts,
    "pypesto": tempering.adaptive_parallel_tempering,
    "nautilus": weighted.nautilus,
    "pocomc": weighted.pocomc,
    "pyvbmc": variational.pyvbmc,
    "blackjax-smc": smc.tempered_smc,
}
OPTIONAL = ("pypesto", "nautilus", "pocomc", "pyvbmc")  # Each is named for its package.


def is_installed(peer: str) -> bool:
    return peer not in OPTIONAL or find_spec(peer) is not None


@cache
def _prepared(peer: str, target: Target) -> ladder.Runner:
    return PEERS[peer](target)


def run(
    options: Options,
    name: str,
    peer: str,
    seed: int,
    start: str = "common",
    budget: int | None = None,
) -> Row | None:
    """Make the run unless it is saved. Given a `budget`, the peer gets no more than that."""
    target = options.target(name)
    seconds = 0.0 if budget else options.seconds
    limits = ladder.Limits(options.evaluations or budget or target.budget, seconds, options.cut_off)

    def measure() -> Row:
        position = target.initial_position if start == "common" else starts.optimum(target)
        row = ladder.climb(target, _prepared(peer, target), seed, position, limits)
        return row | {"usual_budget": target.budget}

    key = {"problem": name, "budget": limits.budget, "sampler": peer, "start": start, "seed": seed}
    return options.store.fill(KIND, key, measure)
