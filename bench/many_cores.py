"""Counts locks and shared writes as if on 64 processors, with probes/sharing_tool.c."""

import os
import re
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cache
from queue import Queue

from catalog import Workload, choose_workloads, require, require_programs
from common import BUILD, GLIBC, LIBRARY, OURS, markdown_table, verdict

FEW, MANY = 2, 64
GROWTH_LIMIT = 1.5
# Per 1,000 calls. Below this, growth is that of a few locks as threads start and end.
NEGLIGIBLE = 0.1
# Basic blocks for each thread. A call that hits its cache takes about five.
WARM_UP = 1_000_000
WATCHED = 160_000
LINES_SHOWN = 25
ALLOCATION_CALL = re.compile(
    r"(m|c|re)alloc|free(_\w*sized)?|aligned_alloc|(posix_)?memalign|_Z(nw|na|dl|da).*"
)


@dataclass
class Rates:
    """Per 1,000 calls."""

    locks: float
    atomics: float
    shared_writes: float
    # By the name of the lines that many threads write.
    line_writes: dict[str, float] = field(default_factory=dict)
    line_counts: Counter[str] = field(default_factory=Counter)
    line_writers: Counter[str] = field(default_factory=Counter)


@cache
def entry_options() -> list[str]:
    listing = GLIBC.run(["nm", "--dynamic", "--defined-only", LIBRARY])
    symbols = (line.split() for line in listing.splitlines())
    offsets = {at for at, _, name in symbols if ALLOCATION_CALL.fullmatch(name)}
    return [f"--entry=0x{offset}" for offset in sorted(offsets)]


def parse(log: str) -> Rates | None:
    totals = re.search(r"(?m)^totals ([1-9].*)", log)
    if not totals:
        return None
    calls, *counts = map(int, totals[1].split())
    locks, atomics, shared_writes = (1000 * count / calls for count in counts)
    rates = Rates(locks, atomics, shared_writes)
    text = subprocess.check_output(["c++filt", "--no-verbose"], input=log, text=True)
    for writes, writers, paths in re.findall(r"(?m)^line (\d+) (\d+) (.*)", text):
        # The last two parts of a path are enough.
        name = re.sub(r"(?:\w+::)*(\w+::\w+)", r"\1", paths)
        rate = 1000 * int(writes) / calls
        rates.line_writes[name] = rates.line_writes.get(name, 0) + rate
        rates.line_counts[name] += 1
        rates.line_writers[name] = max(rates.line_writers[name], int(writers))
    return rates


def watch(
    workload: Workload, threads: int, processor: int, warm_up: int, watched: int
) -> Rates | None:
    assert workload.with_threads
    command = workload.with_threads(threads)
    with tempfile.NamedTemporaryFile("r") as log:
        # Threads take turns fastest on one processor.
        tool = ["taskset", "--cpu-list", str(processor), "valgrind", "-q"]
        tool += ["--tool=sharing", "--fair-sched=yes", "--read-inline-info=no"]
        tool += [f"--log-file={log.name}", f"--library={LIBRARY.resolve()}"]
        tool += [f"--threads={threads}", *entry_options()]
        tool += [f"--warm-up={threads * warm_up}", f"--watch={threads * watched}"]
        ours = OURS.with_settings(VALGRIND_LIB=str(BUILD / "valgrind"))
        replace(workload, command=[*tool, *command]).run(ours)
        return parse(log.read())


def few_and_many(workload: Workload, length: int, processor: int) -> list[Rates]:
    """A workload that ends during the warm-up is watched from its start."""
    for warm_up in (length * WARM_UP, 0):
        few = watch(workload, FEW, processor, warm_up, length * WATCHED)
        if few and (
            many := watch(workload, MANY, processor, warm_up, length * WATCHED)
        ):
            return [few, many]
    sys.exit(f"{workload.name} made no calls of {LIBRARY}")


def measure_all(workloads: list[Workload], length: int) -> dict[str, list[Rates]]:
    """With few threads and with many, a workload at a time on each processor."""
    idle: Queue[int] = Queue()
    for processor in sorted(os.sched_getaffinity(0))[:4]:
        idle.put(processor)

    def both(workload: Workload) -> tuple[str, list[Rates]]:
        processor = idle.get()
        try:
            print(workload.name, file=sys.stderr)
            return workload.name, few_and_many(workload, length, processor)
        finally:
            idle.put(processor)

    with ThreadPoolExecutor(idle.qsize()) as pool:
        return dict(pool.map(both, workloads))


def growth_rows(results: dict[str, list[Rates]]) -> Iterator[list[str]]:
    heading = ["per 1,000 calls"]
    for figure in ("locks", "shared writes"):
        heading += [f"{figure}, {FEW} threads", str(MANY), "ratio"]
    yield [*heading, f"atomics, {FEW}", str(MANY), f"ratios <= {GROWTH_LIMIT}"]
    for name, (few, many) in results.items():
        row, ratios = [name], []
        for low, high in (
            (few.locks, many.locks),
            (few.shared_writes, many.shared_writes),
        ):
            ratios.append(max(high, NEGLIGIBLE) / max(low, NEGLIGIBLE))
            row += [f"{low:.2f}", f"{high:.2f}", f"{ratios[-1]:.2f}"]
        row += [f"{few.atomics:.2f}", f"{many.atomics:.2f}"]
        yield [*row, verdict(max(ratios) <= GROWTH_LIMIT)]


def line_rows(crowds: dict[str, Rates]) -> Iterator[list[str]]:
    """Each name on the workload that writes it most: all statics, and the busiest others."""
    heading = ["lines", "writers", "shared writes per 1,000 calls", "most on"]
    yield [f"cache lines that many of {MANY} threads write", *heading]
    found = sorted(
        (rate, name, workload)
        for workload, rates in crowds.items()
        for name, rate in rates.line_writes.items()
    )
    busiest = {name: (rate, name, workload) for rate, name, workload in found}
    for rank, (rate, name, workload) in enumerate(sorted(busiest.values())[::-1]):
        if rank < LINES_SHOWN or not name.startswith("in "):
            rates = crowds[workload]
            counts = rates.line_counts[name], rates.line_writers[name]
            yield [f"`{name}`", *map(str, counts), f"{rate:.3f}", workload]


def render(patterns: str, length: int) -> str:
    workloads = [each for each in choose_workloads(patterns) if each.with_threads]
    if not workloads:
        sys.exit(f"'{patterns}' has no threaded workload")
    require({"valgrind": "valgrind", "nm": "binutils", "taskset": "util-linux"})
    require_programs(workloads)
    results = measure_all(workloads, length)
    crowds = {name: many for name, (_, many) in results.items()}
    tables = growth_rows(results), line_rows(crowds)
    return "\n\n".join(markdown_table(list(rows)) for rows in tables)
