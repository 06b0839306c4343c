"""The allocator's and the kernel's shares of a program's `cpu-clock` samples."""

import argparse
import re
import sys
import tempfile
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from random import Random
from statistics import mean

from catalog import CLIENT, Workload, choose_workloads, require, require_programs
from common import (
    GLIBC,
    Allocator,
    add_allocator_options,
    choose_allocators,
    markdown_table,
    positive,
)

RUNS = 3
# Prime, so that sampling does not fall in step with a timer.
SAMPLES_PER_SECOND = 4999
# The functions of glibc's malloc.c, under any of their aliases.
GLIBC_MALLOC = re.compile(
    r"(__GI_)?_*(g?libc_|default_)?("
    r"(m|c|re|p?v|aligned_)alloc(array)?|c?free|(posix_|mid_)?memalign|morecore|m?trim"
    r"|(int|malloc|ptmalloc|sysmalloc|tcache|arena|heap)_\w+|sysmalloc|systrim|musable"
    r"|(unlink|munmap|mremap)_chunk|(alloc_)?new_heap|get_free_list|alloc_perturb|detach_arena"
    r")([.@].*)?"
)
# Where an allocator has no operators, it pays for the C++ library's.
OPERATOR = re.compile(
    r"_Z(nw|na)m(St11align_val_t)?(RKSt9nothrow_t)?(@.*)?|_Zd[la]Pv.*"
)

# The samples in "allocator", "kernel" and "program".
Split = dict[str, int]
# By workload, then by allocator.
Splits = dict[str, dict[str, Split]]


def part_of(file: str, symbol: str, library: str | None) -> str:
    if file.startswith("[kernel"):
        return "kernel"
    is_glibc = file.startswith("libc.so") and GLIBC_MALLOC.fullmatch(symbol)
    is_operator = file.startswith("libstdc++") and OPERATOR.fullmatch(symbol)
    return "allocator" if file == library or is_glibc or is_operator else "program"


def sample(workload: Workload, allocator: Allocator) -> Counter[str]:
    with tempfile.TemporaryDirectory() as folder:
        data = f"{folder}/perf.data"
        record = ["perf", "record", "-q", "-e", "cpu-clock", "-o", data]
        record += [f"--freq={SAMPLES_PER_SECOND}", "--no-buildid", "--no-bpf-event"]
        workload.run(allocator, record)
        report = ["perf", "report", "-q", "-i", data, "--stdio", "--no-demangle"]
        listing = GLIBC.run([*report, "-t", "\t", "-F", "sample,comm,dso,symbol"])
    library = allocator.library.resolve().name if allocator.library else None
    split: Counter[str] = Counter()
    for line in filter(str.strip, listing.splitlines()):
        count, program, file, symbol = map(str.strip, line.split("\t"))
        if program != CLIENT:
            split[part_of(file, symbol.partition(" ")[2], library)] += int(count)
    return split


def measure(
    workload: Workload, allocators: list[Allocator], runs: int
) -> dict[str, Split]:
    splits: dict[str, Counter[str]] = {each.name: Counter() for each in allocators}
    # A run's page faults cost more or less by which pages the last one freed.
    random = Random(workload.name)
    for _ in range(runs):
        for allocator in random.sample(allocators, len(allocators)):
            splits[allocator.name] += sample(workload, allocator)
    for name, split in splits.items():
        if not split["kernel"]:
            sys.exit(
                "perf cannot see the kernel: lower kernel.perf_event_paranoid to 1"
            )
        if not split["allocator"]:
            sys.exit(f"{workload.name} has no samples in {name}")
    return {name: dict(split) for name, split in splits.items()}


def require_perf() -> None:
    require({"perf": "linux-perf"})
    notes = GLIBC.run(
        ["readelf", "--notes", GLIBC.run(["cc", "-print-file-name=libc.so.6"]).strip()]
    )
    symbols = re.search(r"Build ID: (..)(\w+)", notes)
    if (
        not symbols
        or not Path(
            "/usr/lib/debug/.build-id", symbols[1], f"{symbols[2]}.debug"
        ).exists()
    ):
        sys.exit(
            "glibc's malloc cannot be told from the rest: apt-get install libc6-dbg"
        )


def share(rows: Iterable[dict[str, Split]], name: str, *parts: str) -> float:
    """The mean over programs."""
    splits = (row[name] for row in rows)
    return mean(
        sum(it.get(part, 0) for part in parts) / sum(it.values()) for it in splits
    )


def table(splits: Splits) -> str:
    names = list(next(iter(splits.values())))
    groups = {workload: [row] for workload, row in splits.items()}
    rows = [["% of samples: allocator + kernel", *names]]
    for title, group in (groups | {"**mean**": list(splits.values())}).items():
        pairs = (
            [100 * share(group, n, it) for it in ("allocator", "kernel")] for n in names
        )
        rows.append([title, *(f"{own:.1f} + {kernel:4.1f}" for own, kernel in pairs)])
    totals = (share(splits.values(), name, "allocator", "kernel") for name in names)
    rows.append(["**together**", *(f"{100 * total:.1f}" for total in totals)])
    return markdown_table(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", default="", help="groups, names or globs")
    add_allocator_options(parser)
    parser.add_argument("--runs", type=positive, default=RUNS)
    given = parser.parse_args()
    allocators = choose_allocators(given.allocators, given.extra)
    workloads = choose_workloads(given.workloads or "real")
    require_programs(workloads)
    require_perf()
    splits = {}
    for workload in workloads:
        print(workload.name, file=sys.stderr)
        splits[workload.name] = measure(workload, allocators, given.runs)
    print(table(splits))


if __name__ == "__main__":
    main()
