"""Counts instructions and locks: figures that the machine's load does not sway."""

import argparse
from collections.abc import Callable, Iterator
from itertools import product

import many_cores
from catalog import choose_workloads
from common import (
    BUILD,
    LIBRARY,
    OURS,
    POLICIES,
    ROOT,
    markdown_table,
    positive,
    verdict,
)
from instructions import instructions_per_call

GROWTH_LIMIT = 1.2
SMALL_OBJECT_WORKLOADS = (
    "tiny-2t fifo-2t lifo-2t random-1k-2t server producers swap 64-threads"
)

Rows = Iterator[list[str]]


def growth_row(title: str, few: float, many: float) -> list[str]:
    figures = [f"{few:.1f}", f"{many:.1f}", f"{many / few:.2f}", f"<= {GROWTH_LIMIT}"]
    return [title, *figures, verdict(many / few <= GROWTH_LIMIT)]


def pairs() -> Rows:
    yield ["instructions per small malloc and free", "measured"]
    single, batched = (2 * instructions_per_call("pairs", n) for n in (1, 1000))
    yield ["one at a time", f"{single:.1f}"]
    yield ["in batches of 1,000, refills included", f"{batched:.1f}"]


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
    # With slabs on, the blocks pass through the cache, in a medium and in a large class.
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


def totals() -> Rows:
    yield ["instructions", "5,000 blocks", "5 million", "ratio", "target", "result"]
    few, many = (instructions_per_call("totals", n) for n in (5_000, 5_000_000))
    yield growth_row("`mallinfo2`", few, many)


def lock_rate(command: list[str]) -> float:
    libraries = (BUILD / "probes/count_locks.so", LIBRARY)
    preload = ":".join(str(library.relative_to(ROOT)) for library in libraries)
    calls, acquisitions = OURS.figures(command, LD_PRELOAD=preload)
    return 1000 * acquisitions / calls


def locks() -> Rows:
    yield ["shared locks per 1,000 calls", "measured", "target", "result"]
    for names, limit in ((SMALL_OBJECT_WORKLOADS, 1), ("random-32k-2t", 10)):
        for workload in choose_workloads(names):
            rate = lock_rate(workload.command)
            yield [workload.name, f"{rate:.3f}", f"< {limit}", verdict(rate < limit)]


def main() -> None:
    tables: dict[str, Callable[[], Rows]] = {
        table.__name__: table for table in (pairs, objects, holes, totals, locks)
    }
    known = [*tables, "threads"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"some of {', '.join(known)}")
    parser.add_argument("--workloads", default="", help="for threads")
    parser.add_argument("--length", type=positive, default=1, help="for threads")
    given = parser.parse_args()
    if not set(known) >= set(given.tables):
        parser.error(f"choose from {', '.join(known)}")
    for name in given.tables or known:
        if name in tables:
            text = markdown_table(list(tables[name]()))
        else:
            text = many_cores.render(given.workloads, given.length)
        print(text, end="\n\n", flush=True)


if __name__ == "__main__":
    main()
