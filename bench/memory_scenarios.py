"""Whether memory comes back: the scenarios of probes/memory.c, beside their targets."""

from common import Allocator
from memory_checks import Check, table

PURGE = {"MYMALLOC_BACKGROUND_PURGE": "1"}
HUGE = {"MYMALLOC_HUGE_PAGES": "1"}
NO_HUGE = {"MYMALLOC_HUGE_PAGES": "0"}
UNTOUCHED = "MiB added by 1 GiB of untouched blocks"
IN_HUGE_PAGES = "MiB in huge pages, of a 256 MiB heap"
INHERITED = "inherited settings changed"

CHECKS = [
    Check("drop", "MiB held after freeing 500 MiB below a survivor", 64),
    Check("drop_shuffled", "the same, freed in random order", 64),
    Check("trim", "the same, freed in order, after `malloc_trim(0)`", 16),
    Check("refill", "faults a round filling and freeing 40 MiB, rounds 6-15", 5),
    Check("idle", "MiB held 15 s after that loop", 16, PURGE),
    Check("own_threads", "threads started by the allocator", 1),
    Check("sleeper", "peak / live, reusing a sleeping thread's 200 MiB", 1.25),
    Check("producer", "peak / live, producer and consumer with 64 MiB queued", 1.25),
    Check("many_threads", "MiB added by 500 threads with two blocks each", 16),
    Check("untouched", UNTOUCHED, 16),
    Check("untouched", UNTOUCHED, 16, HUGE),
    Check("huge_pages", IN_HUGE_PAGES, 128, HUGE, is_floor=True),
    Check("huge_pages", IN_HUGE_PAGES, 1, NO_HUGE),
    Check("inherited", INHERITED, 1, HUGE),
    Check("inherited", INHERITED, 1, NO_HUGE),
]


def report(allocators: list[Allocator]) -> str:
    return table("memory", CHECKS, allocators, jobs=2)
