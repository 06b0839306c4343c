/* Preloaded in front of mymalloc. At exit it prints how many calls allocated, resized or freed,
 * and how many shared locks were taken. */
#include "wrappers.h"
#include <mymalloc.h>

static struct { _Alignas(CACHE_LINE) size_t calls; } tallies[TALLIES];

static uint64_t call_begins(void) {
    return __atomic_fetch_add(&tallies[own_tally()].calls, 1, __ATOMIC_RELAXED);
}

static void call_ends(uint64_t began) {
    (void)began;
}

__attribute__((destructor)) static void report(void) {
    size_t calls = 0;
    for (size_t i = 0; i < TALLIES; i++)
        calls += tallies[i].calls;
    PRINT_FIGURES("%zu %zu", calls, mymalloc_stat(MYMALLOC_STAT_LOCK_ACQUISITIONS));
}
