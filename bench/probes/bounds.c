/* Usage: bounds SCENARIO
 * Plays a plain program that shows whether a policy has a bound, and prints one figure. */
#include "held.h"
#include "pressure.h"
#include "scenario.h"
#include "seeded.h"
#include <malloc.h>
#include <time.h>

enum { BURST_BLOCKS = 4000, BURST_SIZE = 100000, TIMED_ROUNDS = 10 };
#define BIG_BLOCK (200 * MIB)

static double seconds(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return now.tv_sec + now.tv_nsec / 1e9;
}

static double cpu_seconds(void) {
    return seconds(CLOCK_THREAD_CPUTIME_ID);
}

static char **hoard(size_t count, size_t size) {
    char **blocks = pointers_new(count);
    for (size_t i = 0; i < count; i++)
        blocks[i] = memset(checked(malloc(size)), 1, size);
    return blocks;
}

static void fill_and_free(int rounds, size_t count, size_t size) {
    while (rounds-- > 0) {
        char **blocks = hoard(count, size);
        for (size_t i = 0; i < count; i++)
            free(blocks[i]);
        pointers_free(blocks, count);
    }
}

static void fill_and_thin(size_t count, size_t size, size_t keep_one_in) {
    char **blocks = hoard(count, size);
    for (size_t i = 0; i < count; i++)
        if (below(keep_one_in))
            free(blocks[i]);
    pointers_free(blocks, count);
}

static double after_bursts(void) {
    fill_and_free(3, BURST_BLOCKS, BURST_SIZE);
    return held_mib();
}

static double after_big_blocks(void) {
    fill_and_free(3, 2, BIG_BLOCK);
    return held_mib();
}

static double sparse_tables(void) {
    for (int i = 0; i < 1000; i++) {
        volatile char *table = checked(calloc(1, MIB));
        for (size_t offset = 0; offset < MIB; offset += TOUCH_STRIDE)
            (void)table[offset];
        table[MIB / 2] = 1;
    }
    return peak_mib();
}

static double hidden_after_trim(void) {
    fill_and_thin(30000, 20000, 50);
    malloc_trim(0);
    return hidden_mib(getpid());
}

static double jump_seconds(void) {
    double start = cpu_seconds();
    for (int i = 0; i < 2000; i++)
        free(memset(checked(realloc(checked(malloc(100)), 2 * MIB)), 1, 2 * MIB));
    return cpu_seconds() - start;
}

static double jump_faults(void) {
    long before = page_faults();
    jump_seconds();
    return page_faults() - before;
}

static double time_work_and_trims(void) {
    double start = cpu_seconds();
    fill_and_free(1, 500000, 200);
    for (int i = 0; i < 50; i++) {
        malloc_trim(0);
#if __GLIBC_PREREQ(2, 33)
        mallinfo2();
#else
        mallinfo();
#endif
    }
    return cpu_seconds() - start;
}

static double ended_threads(void) {
    double before = time_work_and_trims();
    burst_of_threads(5000);
    return time_work_and_trims() / before;
}

static double stall_after_expiry(void) {
    double worst = 0;
    fill_and_thin(3000000, 300, 100);
    for (double end = seconds(CLOCK_MONOTONIC) + 9; seconds(CLOCK_MONOTONIC) < end; usleep(500)) {
        double start = cpu_seconds();
        free(checked(malloc(16 + below(1000))));
        double taken = cpu_seconds() - start;
        worst = taken > worst ? taken : worst;
    }
    return worst * 1000;
}

static double churn_under_limit(void) {
    void *buffers[4] = {0};
    long failures = 0;
    rlim_t old = limit_address_space(600 * MIB);
    for (int round = 0; round < 2000; round++) {
        void **buffer = &buffers[below(COUNT_OF(buffers))];
        free(*buffer);
        failures += !(*buffer = malloc((33 + below(87)) * MIB));
    }
    limit_address_space(old);
    return failures;
}

/* Milliseconds a round, once the allocator has had two rounds to adapt. */
static double time_swing(size_t count, size_t size) {
    fill_and_free(2, count, size);
    double start = cpu_seconds();
    fill_and_free(TIMED_ROUNDS, count, size);
    return (cpu_seconds() - start) * 1000 / TIMED_ROUNDS;
}

static double swing_of_blocks(void) {
    return time_swing(BURST_BLOCKS, BURST_SIZE);
}

static double swing_of_one(void) {
    return time_swing(1, BIG_BLOCK);
}

static const Scenario scenarios[] = {
    SCENARIO(after_bursts),      SCENARIO(after_big_blocks),   SCENARIO(sparse_tables),
    SCENARIO(hidden_after_trim), SCENARIO(jump_seconds),       SCENARIO(jump_faults),
    SCENARIO(ended_threads),     SCENARIO(stall_after_expiry), SCENARIO(churn_under_limit),
    SCENARIO(swing_of_blocks),   SCENARIO(swing_of_one),
};

int main(int argc, char **argv) {
    play_scenario(argc, argv, scenarios, COUNT_OF(scenarios));
}
