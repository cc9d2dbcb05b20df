"""Make the Darcy problem's reference from chains of BlackJAX's NUTS, which must agree."""

from dataclasses import replace

import jax
import numpy as np

from benchmarks import baselines, scoring
from benchmarks.baselines import chain
from benchmarks.baselines.nuts import WARMUP_STEPS
from tmmcm.problems import Reference, darcy

CHAINS, DRAWS = 4, 8_000


def make() -> Reference:
    starts = np.random.default_rng(0).normal(size=(CHAINS, len(darcy.MODES)))  # From the prior.
    far = np.full(len(darcy.MODES), np.inf)
    sampler = chain.compiled(baselines.nuts(darcy.logdensity(darcy.FINE), (-far, far)), starts[0])
    runs = [
        chain.run(sampler, jax.random.key(seed), start, WARMUP_STEPS + DRAWS)[0][WARMUP_STEPS:]
        for seed, start in enumerate(starts)
    ]
    draws = np.array(runs)
    first, second = np.split(draws, 2)
    agreement = scoring.compare(scoring.summarize(first, "half"), second)
    if not agreement.right:
        raise RuntimeError(f"The chains disagree; run them for longer. {agreement}")
    method = (
        f"{CHAINS} chains of {DRAWS:,} NUTS draws, started from the prior; two agree with the "
        f"other two (largest quantile z-score {agreement.quantile_z:.1f})"
    )
    reference = scoring.summarize(draws, method)
    # NUTS knows its tails less well than its bulk, and the scores use both.
    tails = [scoring.effective_sizes(draws < edge, "mean").min() for edge in reference.quantiles]
    return replace(reference, ess=min(reference.ess, *tails))
