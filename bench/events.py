"""Counts what explains a real program's time: instructions, misses, faults and calls."""

import argparse
import sys
import tempfile
from pathlib import Path

from catalog import Workload, choose_workloads, require, require_programs
from common import Allocator, add_allocator_options, choose_allocators, markdown_table
from instructions import CACHES, count_events

HEADING = ["instructions, M", "L1 misses, M", "4 MiB misses, M"]
HEADING += ["page faults", "memory system calls"]


def simulated(workload: Workload, allocator: Allocator) -> list[int]:
    totals = count_events(workload, allocator, CACHES)
    return [
        totals["Ir"],
        totals["I1mr"] + totals["D1mr"] + totals["D1mw"],
        totals["ILmr"] + totals["DLmr"] + totals["DLmw"],
    ]


def page_faults(workload: Workload, allocator: Allocator) -> int:
    usage = workload.usage(allocator)
    if not usage:
        sys.exit(f"{workload.name} failed under {allocator.name}")
    return usage.ru_minflt


def system_calls(workload: Workload, allocator: Allocator) -> int:
    with tempfile.NamedTemporaryFile() as summary:
        options = ["-f", "--seccomp-bpf", "-e", "trace=%memory", "-c", "-U", "calls"]
        workload.run(allocator, ["strace", *options, "-o", summary.name])
        return int(Path(summary.name).read_text().splitlines()[-1].split()[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", default="", help="groups, names or globs")
    add_allocator_options(parser)
    given = parser.parse_args()
    allocators = choose_allocators(
        given.allocators or "mymalloc gperftools", given.extra
    )
    workloads = choose_workloads(given.workloads or "sqlite redis g++")
    require({"strace": "strace"})
    require_programs(workloads)
    rows = [["workload", "allocator", *HEADING]]
    for workload in workloads:
        for allocator in allocators:
            millions = (f"{n / 1e6:,.1f}" for n in simulated(workload, allocator))
            real = (count(workload, allocator) for count in (page_faults, system_calls))
            names = (workload.name, allocator.name)
            rows.append([*names, *millions, *(f"{n:,}" for n in real)])
            print(*rows[-1], file=sys.stderr)
    print(markdown_table(rows))


if __name__ == "__main__":
    main()
