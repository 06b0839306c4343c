/* Times each call that allocates, resizes or frees, and at exit prints the 99.99th percentile and
 * the longest, in nanoseconds. It is linked into the workload, because behind a preloaded wrapper
 * mymalloc would leave the break alone. */
#define LINKED_WITH_WRAP
#include "wrappers.h"
#include <stdbool.h>
#include <time.h>

/* Each doubling of time has 32 buckets, so the percentile is at most 3% too high. */
enum { STEP_BITS = 5, STEPS = 1 << STEP_BITS, BUCKETS = 64 * STEPS, SLOWER_ONE_IN = 10000 };

static struct { _Alignas(CACHE_LINE) size_t calls[BUCKETS]; } tallies[TALLIES];
static uint64_t longest;

static size_t bucket_of(uint64_t time) {
    int shift = 63 - __builtin_clzl(time | STEPS) - STEP_BITS;
    return shift * STEPS + (time >> shift);
}

static uint64_t longest_in(size_t bucket) {
    size_t shift = bucket < STEPS ? 0 : bucket / STEPS - 1;
    return ((bucket - shift * STEPS + 1) << shift) - 1;
}

static uint64_t nanoseconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * UINT64_C(1000000000) + now.tv_nsec;
}

static uint64_t call_begins(void) {
    return nanoseconds();
}

static void call_ends(uint64_t began) {
    uint64_t time = nanoseconds() - began;
    __atomic_fetch_add(&tallies[own_tally()].calls[bucket_of(time)], 1, __ATOMIC_RELAXED);
    uint64_t seen = __atomic_load_n(&longest, __ATOMIC_RELAXED);
    while (time > seen && !__atomic_compare_exchange_n(&longest, &seen, time, true,
                                                       __ATOMIC_RELAXED, __ATOMIC_RELAXED))
        continue;
}

__attribute__((destructor)) static void report(void) {
    size_t calls[BUCKETS] = {0}, total = 0;
    for (size_t tally = 0; tally < TALLIES; tally++) {
        for (size_t bucket = 0; bucket < BUCKETS; bucket++) {
            calls[bucket] += tallies[tally].calls[bucket];
            total += tallies[tally].calls[bucket];
        }
    }
    size_t bucket = BUCKETS - 1;
    for (size_t slower = 0; bucket > 0 && (slower += calls[bucket]) <= total / SLOWER_ONE_IN;)
        bucket--;
    uint64_t percentile = longest_in(bucket);
    PRINT_FIGURES("%lu %lu", percentile < longest ? percentile : longest, longest);
}
