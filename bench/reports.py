"""What `mymalloc run --report` costs: in instructions, and against heaptrack."""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import median

from catalog import Workload, choose_workloads, require, require_programs
from common import MIB, ROOT, markdown_table, positive, verdict
from instructions import count_instructions
from peak_sites import Site, Sites, from_heaptrack, from_profile

COMMAND = str(ROOT / "target/release/mymalloc")
LIMIT = 0.03
TOP_SITES = 5
RACED = "python sqlite jq"

Rows = Iterator[list[str]]
Times = list[float]


def now() -> Times:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return [time.perf_counter(), usage.ru_utime + usage.ru_stime]


def run(workload: Workload, command: Sequence[object], **variables: str) -> Times:
    """Gives the wall time and the processor time."""
    began = now()
    done = subprocess.run(
        [*map(str, command)],
        env={"PATH": os.environ["PATH"]} | workload.environment | variables,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        check=False,
    )
    if done.returncode != 0:
        sys.exit(f"{workload.name} failed:\n{done.stderr.decode(errors='replace')}")
    return [end - start for start, end in zip(began, now(), strict=True)]


def count_with_reports(workload: Workload) -> int:
    with tempfile.TemporaryDirectory() as folder:
        # All that `run --report` does to the program.
        count = count_instructions(workload, MYMALLOC_REPORT_DIR=folder)
        if not any(Path(folder).glob("*.prof")):
            sys.exit(f"{workload.name} left no reports")
        return count


def instructions(workloads: list[Workload]) -> Rows:
    yield ["instructions", "plain, millions", "added by `--report`", f"<= {LIMIT:.0%}"]
    for workload in workloads:
        plain = count_instructions(workload)
        added = count_with_reports(workload) / plain - 1
        row = [f"{plain / 1e6:,.0f}", f"{added:+.1%}", verdict(added <= LIMIT)]
        print(workload.name, *row, file=sys.stderr)
        yield [workload.name, *row]


def largest(sites: Sites) -> set[Site]:
    """Sites of under two sampling intervals cannot be ranked."""
    return {site for site, size in sites.most_common(TOP_SITES) if size >= MIB}


def agreement(ours: Sites, theirs: Sites) -> list[str]:
    shared = len(largest(ours) & largest(theirs))
    peaks = f"{ours.total() / MIB:.1f}, {theirs.total() / MIB:.1f}"
    overlap = (ours & theirs).total() / max(ours.total(), theirs.total())
    return [peaks, f"{shared} of {len(largest(theirs))}", f"{overlap:.0%}"]


def race(workload: Workload, runs: int, folder: Path) -> list[str]:
    """Each tool against the allocator that it runs on, in interleaved rounds."""
    ours = [COMMAND, "run", "--report", folder / "page.html"]
    prefixes: list[Sequence[object]] = [
        [COMMAND, "run"],
        ours,
        [],
        ["heaptrack", "-o", folder / "trace"],
    ]
    rounds = [
        [run(workload, [*prefix, *workload.command]) for prefix in prefixes]
        for _ in range(runs)
    ]

    def slowdown(tool: int) -> str:
        wall, processor = (
            median(each[tool][clock] / each[tool - 1][clock] for each in rounds)
            for clock in (0, 1)
        )
        return f"{wall:.2f}x, {processor:.2f}x"

    profile = folder / "profile"
    run(workload, [COMMAND, "run", "--profile", profile, *workload.command])
    sites = from_profile(profile), from_heaptrack(next(folder.glob("trace.*")))
    return [slowdown(1), slowdown(3), *agreement(*sites)]


def against_heaptrack(workloads: list[Workload], runs: int) -> Rows:
    require({"heaptrack": "heaptrack"})
    yield [
        "program",
        "wall and processor time with `--report`",
        "with heaptrack",
        "peak in MiB: ours, heaptrack's",
        "largest sites in common",
        "bytes at the same site",
    ]
    for workload in workloads:
        with tempfile.TemporaryDirectory() as folder:
            yield [workload.name, *race(workload, runs, Path(folder))]


def main() -> None:
    tables = ("instructions", "heaptrack")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"some of {', '.join(tables)}")
    parser.add_argument("--workloads", default="", help="groups, names or globs")
    parser.add_argument("--runs", type=positive, default=5)
    given = parser.parse_args()
    if not set(tables) >= set(given.tables):
        parser.error(f"choose from {', '.join(tables)}")
    for name in given.tables or tables:
        counts = name == "instructions"
        workloads = choose_workloads(given.workloads or ("real" if counts else RACED))
        require_programs(workloads)
        rows = (
            instructions(workloads)
            if counts
            else against_heaptrack(workloads, given.runs)
        )
        print(markdown_table(list(rows)), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
