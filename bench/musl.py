"""Races mymalloc against musl's malloc and mimalloc on the C workloads, built for musl."""

import argparse
import json
import sys
from dataclasses import replace
from pathlib import Path

import race
import report
from catalog import INPUTS, Workload, choose_workloads
from common import BUILD, MIB, ROOT, Allocator, positive
from results import VERSION, estimate

FOLDER = BUILD / "musl"
ALLOCATORS = [
    Allocator("mymalloc", ROOT / "target/musl/libmymalloc.so"),
    Allocator("musl", None),
    Allocator("mimalloc", FOLDER / "mimalloc.so"),
]


def for_musl(workload: Workload, shares: int) -> Workload | None:
    """The same with so many times less work. None unless it is one of the C programs."""
    program, *arguments = workload.command
    name = Path(program).name
    if not (INPUTS / f"{name}.c").is_file():
        return None
    # The amount of work follows the number of threads, if there is one.
    work = min(len(arguments) - 1, 1)
    arguments[work] = str(max(int(arguments[work]) // shares, 1))
    return replace(workload, command=[str(FOLDER / name), *arguments])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", default="", help="groups, names or globs")
    parser.add_argument("--runs", type=positive, default=5)
    parser.add_argument("--shares", type=positive, default=4, help="divides the work")
    options = parser.parse_args()

    chosen = choose_workloads(options.workloads or "core")
    workloads = [it for each in chosen if (it := for_musl(each, options.shares))]
    if not workloads:
        sys.exit("only the C workloads can be built for musl")
    comparisons = {}
    for number, workload in enumerate(workloads, 1):
        print(f"[{number}/{len(workloads)}] {workload.name}", file=sys.stderr)
        comparisons[workload.name] = race.compare(workload, ALLOCATORS, options.runs)
        if race.has_failure(comparisons[workload.name]):
            sys.exit(f"{workload.name} failed")

    times = estimate(comparisons, "seconds")
    peaks = estimate(comparisons, "peak_rss_bytes")
    figures = {"time": times, "peak RSS": peaks}
    machine = race.describe_machine().rpartition(",")[0]
    sections = [
        (
            f"Medians of {options.runs} interleaved runs with 1/{options.shares} "
            f"of the usual work; {machine}."
        ),
        "Time in seconds:",
        report.table(times, 1, 3, [], ""),
        "Peak RSS in MiB:",
        report.table(peaks, MIB, 1, [], ""),
        report.head_to_head("mymalloc", ["musl", "mimalloc"], figures),
    ]
    text = "\n\n".join(sections)
    print(text)
    (FOLDER / "results.md").write_text(f"{text}\n")
    results = {"version": VERSION, "workloads": comparisons}
    (FOLDER / "results.json").write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
