"""Predator-prey in (0.001, 50)^8: the modes that samplers find, and whether our seeds agree."""

from benchmarks import agreement, ours, peers
from benchmarks.markdown import Row, grouped, table
from benchmarks.options import Options
from benchmarks.targets import WIDE_BOX

PROBLEMS = (WIDE_BOX,)
SEEDS = 5
PEERS = ("blackjax-smc", "nautilus", "pocomc")  # One seed each.
SHOWN_MODES, LEAST_SHOWN_SHARE = 5, 0.02


def run(options: Options) -> None:
    chosen = options.samplers or (ours.NAME, *PEERS)
    for name in options.select(PROBLEMS):
        for seed in range((options.seeds or SEEDS) if ours.NAME in chosen else 0):
            ours.run(options, name, seed)
        for peer in PEERS:
            if peer in chosen and peers.is_installed(peer):
                peers.run(options, name, peer, seed=0)


def _summary(row: Row) -> Row:
    modes = sorted(zip(row.get("shares", []), row.get("cycles", []), strict=True), reverse=True)
    if "converged" in row:
        status = "converged" if row["converged"] else "not converged"
        status += ", with a caveat" if row["caveat"] else ""
    else:
        status = "reached the posterior" if row.get("finished") else "stopped on the way"
    return {
        "sampler": row.get("sampler", ours.NAME),
        "seed": row["seed"],
        "evaluations": row.get("evaluations"),
        "its own verdict": "refused" if "refused" in row else status,
        "log evidence": f"{row['log_evidence']:.2f}" if "log_evidence" in row else None,
        "stated error": row.get("log_evidence_error"),
        "median log density": row.get("median_logdensity"),
        "cycles: weight": ", ".join(
            f"{n}: {share:.2f}" for share, n in modes[:SHOWN_MODES] if share > LEAST_SHOWN_SHARE
        ),
    }


def report(options: Options) -> list[str]:
    own = [row for row in ours.rows(options) if row["problem"] == WIDE_BOX]
    others = [row for row in options.store.rows(peers.KIND) if row["problem"] == WIDE_BOX]
    checks = [
        {"evaluations": budget, "our seeds": label, "count": len(chosen)}
        | agreement.compare(chosen)
        for (budget,), runs in grouped(own, "budget").items()
        for label, chosen in [
            ("all", [run for run in runs if "refused" not in run]),
            ("converged", [run for run in runs if run["converged"]]),
        ]
    ]
    return [
        table([_summary(row) for row in own + others]),
        table(checks),
        "A z-score is the largest between two seeds, with its limit in square brackets.",
    ]
