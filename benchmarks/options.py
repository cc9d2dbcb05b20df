"""What the command line chose."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from benchmarks import targets
from benchmarks.store import Store

# A run of these takes from half a minute to several, so they get fewer seeds unless named.
MOST_SEEDS = {
    "plain-10": 3,
    "plain-14": 3,
    "maple": 3,
    "bananas-20": 3,
    "ridges-20": 3,
    "skewed-40": 1,
    "bananas-50": 1,
    "products-60": 1,
    "bananas-100": 1,
}


@dataclass(frozen=True)
class Options:
    """`python -m benchmarks --help` describes the fields."""

    store: Store
    problems: Sequence[str] | None
    skip: Sequence[str]
    samplers: Sequence[str] | None
    seeds: int | None
    evaluations: int | None
    posteriordb: Path | None
    petab: Path | None
    no_explore: bool
    budgets: Sequence[str]
    seconds: float
    cut_off: float
    steps: int | None
    baseline: str | None

    def target(self, name: str) -> targets.Target:
        return targets.load(name, self.posteriordb, self.petab)

    def select(self, usual: Sequence[str], others: Sequence[str] = ()) -> list[str]:
        """A table's `usual` problems; or those that were named, if it has them or allows them."""
        named = [name for name in self.problems or usual if name in (*usual, *others)]
        return [
            name
            for name in named
            if name not in self.skip
            and targets.missing_checkout(name, self.posteriordb, self.petab) is None
        ]

    def each_seed(self, names: Sequence[str], usual: int) -> Iterator[tuple[str, int]]:
        """Seed by seed, so that stopping early leaves a row for every problem."""
        count = self.seeds or usual
        for seed in range(count):
            for name in names:
                if (self.problems and self.seeds) or seed < MOST_SEEDS.get(name, count):
                    yield name, seed
