/* memgrind A to F on a compact arena of 4,096 bytes.
 *
 * E and F run "until full", which only the arena can be. So each workload is recorded once on the
 * arena, and every allocator replays the same calls. No random number is drawn while timing. */

#include <string.h>

#include "common.h"

enum { ARENA_SIZE = 4096, MAX_HELD = ARENA_SIZE / 2, RUNS = 100, ROUNDS = 15, CHECK_RUNS = 5 };

static mymalloc_compact arena;
static unsigned char buffer[ARENA_SIZE];

/* Recording */

struct step {
    uint16_t slot;
    uint8_t size;
    bool frees;
};

static struct step *script;
static size_t script_length, script_capacity;

static struct held {
    void *block;
    struct step step;
} held[MAX_HELD + 1];
static size_t held_count;

static void record(struct step step) {
    if (script_length == script_capacity) {
        script_capacity = 2 * script_capacity + 1024;
        script = realloc(script, script_capacity * sizeof *script);
        REQUIRE(script);
    }
    script[script_length++] = step;
}

static bool allocate(size_t size) {
    struct held *entry = &held[held_count];
    entry->block = mymalloc_compact_alloc(&arena, size);
    if (!entry->block) {
        return false;
    }
    entry->step.size = (uint8_t)size;
    record(entry->step);
    held_count++;
    return true;
}

/* Swaps the entry with the last one held, which keeps its slot for reuse. */
static void release(size_t index) {
    struct held entry = held[index];
    REQUIRE(mymalloc_compact_free(&arena, entry.block) == MYMALLOC_OK);
    record((struct step){entry.step.slot, entry.step.size, true});
    held[index] = held[--held_count];
    held[held_count] = entry;
}

static void release_all_oldest_first(void) {
    for (size_t i = 0; i < held_count / 2; i++) {
        struct held entry = held[i];
        held[i] = held[held_count - 1 - i];
        held[held_count - 1 - i] = entry;
    }
    while (held_count > 0) {
        release(held_count - 1);
    }
}

/* At random, allocates or frees the newest block. Returns whether it allocated. */
static bool toss(size_t max_size) {
    if (uniform(0, 1)) {
        return allocate(uniform(1, max_size));
    }
    if (held_count > 0) {
        release(held_count - 1);
    }
    return false;
}

static void fill_arena(void) {
    while (allocate(uniform(1, 100))) {
    }
}

static void workload_a(void) {
    for (int i = 0; i < 150; i++) {
        REQUIRE(allocate(1));
        release(0);
    }
}

static void workload_b(void) {
    for (int i = 0; i < 3; i++) {
        while (held_count < 50) {
            REQUIRE(allocate(1));
        }
        release_all_oldest_first();
    }
}

static void workload_c(void) {
    while (held_count < 50) {
        toss(1);
    }
    release_all_oldest_first();
}

static void workload_d(void) {
    for (int made = 0; made < 50;) {
        made += toss(64);
    }
    release_all_oldest_first();
}

static void workload_e(void) {
    for (int i = 0; i < 500; i++) {
        fill_arena();
        release_all_oldest_first();
    }
}

static void workload_f(void) {
    fill_arena();
    while (held_count > 0) {
        for (int i = 0; i < 50 && held_count > 0; i++) {
            release(uniform(0, held_count - 1));
        }
        for (int i = 0; i < 25 && held_count > 0; i++) {
            allocate(uniform(1, 100));
        }
    }
}

static const struct workload {
    const char *name;
    void (*run)(void);
    bool fills;
    const char *published;
} workloads[] = {
    {"A", workload_a, false, "4×"}, {"B", workload_b, false, "30×"}, {"C", workload_c, false, "8×"},
    {"D", workload_d, false, "4×"}, {"E", workload_e, true, "–"},    {"F", workload_f, true, "–"},
};

static void record_runs(const struct workload *workload, int runs) {
    script_length = 0;
    for (size_t i = 0; i < LENGTH(held); i++) {
        held[i].step.slot = (uint16_t)i;
    }
    for (int run = 0; run < runs; run++) {
        workload->run();
    }
}

/* Replaying */

/* Runs the script on `family`, or on the arena if that is NULL. Returns the seconds taken. */
static double replay(const struct malloc_family *family, bool fills) {
    static void *blocks[LENGTH(held)];
    double start = seconds_now();
    for (const struct step *step = script, *end = step + script_length; step < end; step++) {
        void **block = &blocks[step->slot];
        if (!step->frees) {
            *block =
                family ? family->malloc(step->size) : mymalloc_compact_alloc(&arena, step->size);
            REQUIRE(*block);
            if (fills) {
                memset(*block, step->slot, step->size);
            }
            continue;
        }
        REQUIRE(!fills || is_filled(*block, step->slot, step->size));
        if (family) {
            family->free(*block);
        } else {
            REQUIRE(mymalloc_compact_free(&arena, *block) == MYMALLOC_OK);
        }
    }
    return seconds_now() - start;
}

static void measure(const struct workload *workload) {
    struct malloc_family glibc = glibc_family(), process = process_family();
    double glibc_times[ROUNDS], arena_ratios[ROUNDS], process_ratios[ROUNDS];
    for (int round = 0; round < ROUNDS; round++) {
        record_runs(workload, RUNS);
        glibc_times[round] = replay(&glibc, workload->fills);
        arena_ratios[round] = replay(NULL, workload->fills) / glibc_times[round];
        process_ratios[round] = replay(&process, workload->fills) / glibc_times[round];
    }
    printf("| %s | %.2f µs | %.2f× | %.2f× | %s |\n", workload->name,
           median(glibc_times, ROUNDS) / RUNS * 1e6, median(process_ratios, ROUNDS),
           median(arena_ratios, ROUNDS), workload->published);
}

static void check(const struct workload *workload) {
    struct malloc_family process = process_family();
    record_runs(workload, CHECK_RUNS);
    replay(NULL, true);
    replay(&process, true);

    /* Nothing was lost: the arena still holds its one largest block, and its most blocks. */
    void *whole = mymalloc_compact_alloc(&arena, ARENA_SIZE - 2);
    REQUIRE(whole == buffer + 2);
    REQUIRE(mymalloc_compact_free(&arena, whole) == MYMALLOC_OK);
    while (allocate(1)) {
    }
    REQUIRE(held_count == 2048);
    release_all_oldest_first();
}

int main(int argc, char **argv) {
    bool checking = wants_check(argc, argv);
    REQUIRE(mymalloc_compact_init(&arena, buffer, sizeof buffer) == MYMALLOC_OK);
    seed_random(1);
    if (!checking) {
        printf("memgrind: time as a multiple of glibc's, median of %d rounds of %d runs\n\n"
               "| workload | glibc, one run | process malloc | compact arena | published arena |\n"
               "|---|--:|--:|--:|--:|\n",
               ROUNDS, RUNS);
    }
    for (size_t i = 0; i < LENGTH(workloads); i++) {
        (checking ? check : measure)(&workloads[i]);
    }
    free(script);
    return 0;
}
