"""Our kernels beside their plain forms: NUTS with and without the map, and the default beside
adaptive Metropolis on shapes that are hard for a triangular map."""

from benchmarks import ours, outcomes, peers
from benchmarks.markdown import MEDIANS, Row, grouped, median, median_and_worst, table
from benchmarks.options import Options
from benchmarks.peers.ladder import at_our_budget

# The budget of both samplers, our options, and the plain sampler.
COMPARISONS = {
    "funnel-10": (400_000, "nuts", "nuts"),
    "bananas-50": (500_000, "nuts", "nuts"),
    "shell-10": (300_000, "default", "adaptive-metropolis"),
    "skewed-40": (400_000, "default", "adaptive-metropolis"),
}
PROBLEMS = tuple(COMPARISONS)
SEEDS = 1


def run(options: Options) -> None:
    for name, seed in options.each_seed(options.select(PROBLEMS), SEEDS):
        budget, variant, peer = COMPARISONS[name]
        ours.run(options, name, seed, budget, variant)
        peers.run(options, name, peer, seed, budget=budget)


def _summary(problem: str, sampler: str, runs: list[Row]) -> Row:
    return {
        "problem": problem,
        "sampler": sampler,
        "kernel": ", ".join(sorted({run.get("kernel", "-") for run in runs})),
        "seeds": outcomes.tally(runs),
        "evaluations": median(runs, "evaluations"),
        "ESS per evaluation": median_and_worst(runs, "efficiency"),
    }


def report(options: Options) -> list[str]:
    own = grouped(options.store.rows(ours.KIND), "problem", "budget", "options")
    plain = grouped(options.store.rows(peers.KIND), "problem", "budget", "sampler", "start")
    records = []
    for name, (usual, variant, peer) in COMPARISONS.items():
        budget = options.evaluations or usual
        if runs := own.get((name, budget, variant)):
            records.append(_summary(name, ours.NAME, runs))
        if runs := plain.get((name, budget, peer, "common")):
            records.append(_summary(name, peer, [at_our_budget(run) for run in runs]))
    return [table(records), MEDIANS]
