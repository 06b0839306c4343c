"""Counts instructions and locks: figures that the machine's load does not sway."""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from itertools import product
from pathlib import Path

from catalog import choose_workloads, require
from common import BUILD, LIBRARY, OURS, POLICIES, ROOT, markdown_table, verdict

PROBE = BUILD / "probes/calls"
GROWTH_LIMIT = 1.2
SMALL_OBJECT_WORKLOADS = (
    "tiny-2t fifo-2t lifo-2t random-1k-2t server producers swap 64-threads"
)

Rows = Iterator[list[str]]


def instructions_outside_probe(profile: str) -> int:
    """Adds up the self cost of every object in a callgrind file but the probe."""
    total, is_outside, previous = 0, False, ""
    for line in profile.splitlines():
        if line.startswith("ob="):
            is_outside = line != f"ob={PROBE.resolve()}"
        # The line after `calls=` repeats the callee's cost.
        elif is_outside and line[:1].isdigit() and not previous.startswith("calls="):
            total += int(line.split()[1])
        previous = line
    return total


def instructions_per_call(*pattern: object, **settings: str) -> float:
    require({"valgrind": "valgrind"})
    with tempfile.NamedTemporaryFile() as profile:
        callgrind = [
            "valgrind",
            "-q",
            "--tool=callgrind",
            "--toggle-collect=measured_*",
        ]
        callgrind += ["--compress-strings=no", "--compress-pos=no"]
        callgrind += [f"--callgrind-out-file={profile.name}"]
        calls = OURS.run([*callgrind, PROBE, *pattern], LD_BIND_NOW="1", **settings)
        text = Path(profile.name).read_text()
    if f"ob={LIBRARY.resolve()}" not in text:
        sys.exit(f"{LIBRARY} did not serve the probe")
    return instructions_outside_probe(text) / int(calls)


def growth_row(title: str, few: float, many: float) -> list[str]:
    figures = [f"{few:.1f}", f"{many:.1f}", f"{many / few:.2f}", f"<= {GROWTH_LIMIT}"]
    return [title, *figures, verdict(many / few <= GROWTH_LIMIT)]


def pairs() -> Rows:
    yield ["instructions per small malloc and free", "measured", "target", "result"]
    single, batched = (2 * instructions_per_call("pairs", n) for n in (1, 1000))
    yield ["one at a time", f"{single:.1f}", "<= 45", verdict(single <= 45)]
    yield ["in batches of 1,000, refills included", f"{batched:.1f}", "-", "-"]


def objects() -> Rows:
    yield ["instructions per call", "n", "10 n", "ratio", "target", "result"]
    for live, largest in ((20_000, 1024), (5_000, 32768)):
        few, many = (
            instructions_per_call("objects", n, largest) for n in (live, 10 * live)
        )
        yield growth_row(f"n = {live:,} objects of up to {largest:,} bytes", few, many)


def holes() -> Rows:
    heading = ["2,000 holes", "200,000 holes", "ratio", "target", "result"]
    yield ["instructions per call", *heading]
    # With slabs on, the holes are free objects in slabs, of a medium and of a large class.
    cases = (("0", 1100), ("1", 1100), ("1", 33_000))
    for policy, (slabs, size) in product(POLICIES, cases):
        # Huge pages could back all of the 20 GB that the large blocks span.
        settings = policy.settings | {
            "MYMALLOC_SLABS": slabs,
            "MYMALLOC_HUGE_PAGES": "0",
        }
        few, many = (
            instructions_per_call("holes", n, size, **settings)
            for n in (2_000, 200_000)
        )
        title = f"{policy.name}, `MYMALLOC_SLABS={slabs}`, holes from {size:,} bytes"
        yield growth_row(title, few, many)


def locks() -> Rows:
    yield ["shared locks per 1,000 calls", "measured", "target", "result"]
    libraries = (BUILD / "probes/count_locks.so", LIBRARY)
    preload = ":".join(str(library.relative_to(ROOT)) for library in libraries)
    for names, limit in ((SMALL_OBJECT_WORKLOADS, 1), ("random-32k-2t", 10)):
        for workload in choose_workloads(names):
            rate = float(OURS.run(workload.command, LD_PRELOAD=preload))
            yield [workload.name, f"{rate:.3f}", f"< {limit}", verdict(rate < limit)]


def main() -> None:
    tables = {table.__name__: table for table in (pairs, objects, holes, locks)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"some of {', '.join(tables)}")
    names = parser.parse_args().tables or list(tables)
    if not tables.keys() >= set(names):
        parser.error(f"choose from {', '.join(tables)}")
    for name in names:
        print(markdown_table(list(tables[name]())), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
