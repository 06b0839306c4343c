"""Worst cases: the plain programs of probes/bounds.c, beside their bounds."""

from common import Allocator
from held import SEES_HIDDEN
from memory_checks import Check, table

KEEP_ALL = {"MALLOC_TRIM_THRESHOLD_": str(1 << 30)}
BLOCKS = "ms a round filling and freeing 380 MiB in 100 KB blocks"
ONE_BLOCK = "ms a round filling and freeing one 200 MiB block"
HIDDEN = Check(
    "hidden_after_trim", "MiB in half-returned huge pages after `malloc_trim`", 16
)

CHECKS = [
    Check("after_bursts", "MiB held after freeing the same 380 MiB three times", 80),
    Check("after_big_blocks", "the same with two blocks of 200 MiB", 80),
    Check("sparse_tables", "peak MiB, 1,000 `calloc` tables read, a byte written", 48),
    *([HIDDEN] if SEES_HIDDEN else []),
    Check("jump_seconds", "seconds for `realloc` to 2 MiB in one step, 2,000 times"),
    Check("jump_faults", "faults in that", 20_000),
    Check("ended_threads", "time of the same work after / before 5,000 threads", 3),
    Check("stall_after_expiry", "ms of the slowest call after a cache expires", 10),
    Check("churn_under_limit", "failures with 476 MiB live under a limit of 600", 1),
    Check("swing_of_blocks", BLOCKS),
    Check("swing_of_blocks", BLOCKS, settings=KEEP_ALL),
    Check("swing_of_one", ONE_BLOCK),
    Check("swing_of_one", ONE_BLOCK, settings=KEEP_ALL),
]


def report(allocators: list[Allocator]) -> str:
    # One at a time, as some figures are times.
    return table("bounds", CHECKS, allocators, jobs=1)
