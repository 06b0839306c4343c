"""Races the allocators on the workloads with `mymalloc compare`, and reports."""

import argparse
import json
import os
import platform
import subprocess
import sys
from pathlib import Path
from typing import Any

import chart
import kept
import report
import shares
from catalog import Workload, choose_workloads, real_among, require_programs
from common import (
    BUILD,
    GLIBC,
    ROOT,
    Allocator,
    add_allocator_options,
    choose_allocators,
    positive,
)
from results import VERSION, Outcome, estimate, load

RUNS = 5
# Real programs differ by less, so telling them apart takes more.
REAL_RUNS = 15
CLOCKS = {"wall": "seconds", "cpu": "cpu_seconds"}


def compare(workload: Workload, allocators: list[Allocator], runs: int) -> Any:
    command = [str(ROOT / "target/release/mymalloc"), "compare", "--json"]
    command += ["--runs", str(runs), "--warmup", "0"]
    command += ["--only", ",".join(allocator.name for allocator in allocators)]
    for allocator in allocators:
        if allocator.library:
            command += ["--with", f"{allocator.name}={allocator.library}"]
        for variable, value in allocator.settings.items():
            command += ["--env", f"{allocator.name}:{variable}={value}"]
    # Allocator settings in the caller's environment must not reach the race.
    environment = {"PATH": os.environ["PATH"], **workload.environment}
    output = subprocess.run(
        [*command, "--", *workload.command],
        env=environment | {"TERM": os.environ.get("TERM", "dumb")},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        check=False,
    ).stdout
    if not output:
        sys.exit(f"cannot race {workload.name}")
    return json.loads(output)


def describe_machine() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    models = (line.split(":")[1].strip() for line in lines if "model name" in line)
    return (
        f"{next(models, platform.machine())}, {len(os.sched_getaffinity(0))} cores, "
        f"Linux {platform.release().split('-')[0]}, {' '.join(platform.libc_ver())}"
    )


def check_output(workload: Workload, allocators: list[Allocator]) -> None:
    expected = workload.run(GLIBC)
    for allocator in allocators:
        if allocator != GLIBC and workload.run(allocator) != expected:
            sys.exit(f"{workload.name} prints something else under {allocator.name}")


def race(arguments: argparse.Namespace) -> dict[str, Any]:
    allocators = choose_allocators(arguments.allocators, arguments.extra)
    workloads = choose_workloads(arguments.workloads)
    require_programs(workloads)
    programs = real_among(workload.name for workload in workloads)
    if programs and arguments.profiles:
        shares.require_perf()
    comparisons, splits = {}, {}
    for number, workload in enumerate(workloads, 1):
        name = workload.name
        print(f"[{number}/{len(workloads)}] {name}", file=sys.stderr)
        if name in programs:
            comparisons[name] = compare(
                workload, allocators, arguments.runs or REAL_RUNS
            )
        else:
            entrants = allocators + kept.lifted_entrants(workload, allocators)
            comparisons[name] = compare(workload, entrants, arguments.runs or RUNS)
        if has_failure(comparisons[name]):
            continue
        if workload.has_fixed_output:
            check_output(workload, allocators)
        if name in programs and arguments.profiles:
            splits[name] = shares.measure(workload, allocators, arguments.profiles)
    return {
        "version": VERSION,
        "machine": describe_machine(),
        "runs": arguments.runs or RUNS,
        "workloads": comparisons,
        "samples": splits,
    }


def has_failure(comparison: Any) -> bool:
    return any(entry["failure"] for entry in comparison["allocators"])


def publish(results: dict[str, Any], clock: str, chart_path: Path | None) -> None:
    comparisons = results["workloads"]
    failed = [name for name in comparisons if has_failure(comparisons[name])]
    finished = {name: comparisons[name] for name in comparisons if name not in failed}
    if finished:
        times = estimate(finished, CLOCKS[clock])
        peaks = estimate(finished, "peak_rss_bytes")
        lifted_times = estimate(finished, CLOCKS[clock], lifted=True)
        outcome = Outcome(clock, times, lifted_times, peaks, results.get("samples", {}))
        firsts = (each["allocators"][0] for each in finished.values())
        counts = sorted({len(each["seconds"]["samples"]) for each in firsts})
        runs = " or ".join(map(str, counts))
        method = f"Medians of {runs} interleaved runs; {results['machine']}."
        text = f"{method}\n\n{report.render(outcome)}\n"
        print(text, end="")
        (BUILD / "results.md").write_text(text)
        if chart_path and not failed:
            chart_path.parent.mkdir(parents=True, exist_ok=True)
            chart_path.write_text(chart.render(times.medians, peaks.medians, method))
    if failed:
        sys.exit(f"failed, and left out of the tables: {', '.join(failed)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", default="", help="groups, names or globs")
    add_allocator_options(parser)
    parser.add_argument("--runs", type=positive)
    parser.add_argument(
        "--profiles", type=int, default=shares.RUNS, help="runs under perf"
    )
    parser.add_argument("--clock", choices=CLOCKS, default="wall")
    parser.add_argument("--load", type=Path, help="report saved results; run nothing")
    arguments = parser.parse_args()

    if arguments.load:
        results = load(arguments.load)
    else:
        results = race(arguments)
        results["is_full"] = not (
            arguments.workloads or arguments.allocators or arguments.extra
        )
        name = "results.json" if results["is_full"] else "partial.json"
        (BUILD / name).write_text(json.dumps(results, indent=1))
    draws = results["is_full"] and arguments.clock == "wall"
    publish(results, arguments.clock, BUILD / "bench.svg" if draws else None)


if __name__ == "__main__":
    main()
