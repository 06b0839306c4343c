"""Measures the slowest calls: the 99.99th percentile and the longest."""

import argparse
import sys
from pathlib import Path
from statistics import median

from catalog import Workload, choose_workloads, real_among
from common import (
    BUILD,
    Allocator,
    add_allocator_options,
    choose_allocators,
    markdown_table,
    positive,
)

DEFAULT_WORKLOADS = (
    "random-1k-2t random-32k-2t exchange producers phases "
    "heads-2t doubling-2t aligned-large-2t tasks-2t tensors-2t"
)
# The timer is linked into C workloads only, and sees no other process.
UNTIMED = ("c++", "startup")
TITLES = ("99.99th percentile", "longest call")


def measure(
    workload: Workload, allocators: list[Allocator], runs: int
) -> list[list[float]]:
    """For each allocator, the median of each figure over interleaved runs."""
    print(workload.name, file=sys.stderr)
    program, *arguments = workload.command
    command = [BUILD / "timed" / Path(program).name, *arguments]
    rounds = [[each.figures(command) for each in allocators] for _ in range(runs)]
    return [
        [median(figure) for figure in zip(*own_runs, strict=True)]
        for own_runs in zip(*rounds, strict=True)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", default="", help="groups, names or globs")
    add_allocator_options(parser)
    parser.add_argument("--runs", type=positive, default=3)
    given = parser.parse_args()
    allocators = choose_allocators(given.allocators, given.extra)
    results = {
        workload.name: measure(workload, allocators, given.runs)
        for workload in choose_workloads(given.workloads or DEFAULT_WORKLOADS)
        if not real_among([workload.name]) and workload.name not in UNTIMED
    }
    if not results:
        sys.exit(f"real programs, {' and '.join(UNTIMED)} cannot be timed call by call")
    for index, title in enumerate(TITLES):
        rows = [[f"{title}, microseconds", *(each.name for each in allocators)]]
        for name, row in results.items():
            rows.append([name, *(f"{figures[index] / 1000:,.1f}" for figures in row)])
        print(markdown_table(rows), end="\n\n")


if __name__ == "__main__":
    main()
