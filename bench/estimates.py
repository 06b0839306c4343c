"""Medians of interleaved runs, and bootstrap intervals for their ratios."""

from collections.abc import Sequence
from dataclasses import dataclass
from random import Random
from statistics import geometric_mean, median

# By workload, then by allocator.
Figures = dict[str, dict[str, float]]
# The same, with one value for each round.
Samples = dict[str, dict[str, list[float]]]

RESAMPLES = 1000
TAIL = RESAMPLES * 25 // 1000
# With fewer, even the whole range of the runs often misses the true median.
FEWEST_RUNS = 5


def means(figures: Figures) -> dict[str, float]:
    rows = list(figures.values())
    return {name: geometric_mean(row[name] for row in rows) for name in rows[0]}


def best(row: dict[str, float], among: list[str]) -> str:
    return min(among, key=lambda name: row[name])


def mean_ratio(
    figures: Figures, workloads: Sequence[str], name: str, reference: str
) -> float:
    rows = (figures[workload] for workload in workloads)
    return geometric_mean(row[name] / row[reference] for row in rows)


def count_rounds(row: dict[str, list[float]]) -> int:
    return min(map(len, row.values()))


def resample(row: dict[str, list[float]], random: Random) -> dict[str, float]:
    """Draws whole rounds: the runs of one round met the same load on the machine."""
    rounds = random.choices(range(count_rounds(row)), k=count_rounds(row))
    return {name: median(runs[i] for i in rounds) for name, runs in row.items()}


@dataclass(frozen=True)
class Estimate:
    medians: Figures
    resamples: list[Figures]

    @staticmethod
    def from_samples(samples: Samples) -> "Estimate":
        medians = {
            workload: {name: median(runs) for name, runs in row.items()}
            for workload, row in samples.items()
        }
        has_enough = min(map(count_rounds, samples.values())) >= FEWEST_RUNS
        # Seeded, so that saved results always give the same report.
        random = Random(0)
        resamples = [
            {workload: resample(row, random) for workload, row in samples.items()}
            for _ in range(RESAMPLES if has_enough else 0)
        ]
        return Estimate(medians, resamples)

    def means(self, workloads: Sequence[str]) -> dict[str, float]:
        return means({workload: self.medians[workload] for workload in workloads})

    def interval(
        self, workloads: Sequence[str], name: str, reference: str
    ) -> tuple[float, float] | None:
        spread = sorted(
            mean_ratio(it, workloads, name, reference) for it in self.resamples
        )
        return (spread[TAIL], spread[-1 - TAIL]) if spread else None

    def ratio(self, workloads: Sequence[str], name: str, reference: str) -> str:
        """The ratio of two allocators' means over `workloads`, with its 95% interval."""
        ratio = f"{mean_ratio(self.medians, workloads, name, reference):.2f}"
        interval = self.interval(workloads, name, reference)
        return f"{ratio} ({interval[0]:.2f}-{interval[1]:.2f})" if interval else ratio
