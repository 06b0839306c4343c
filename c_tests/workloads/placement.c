/* The equal, small and large workloads: what a placement policy costs in time and in space.
 *
 * Each keeps about 10,000 blocks and replaces them: of 128 bytes among as many holes of that size,
 * of 128 to 512 bytes, or of 32 bytes to 64 KiB. The heap ends with its highest block in use. */

#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common.h"

enum { ITEMS = 10000, EQUAL_SIZE = 128, EQUAL_LAG = 1000, BATCH = 50 };
enum { MAX_REPEATS = 21, CHECKED_BYTES = 256 };

enum allocator { GLIBC, PROCESS, FIRST_FIT, BEST_FIT, ALLOCATORS };
static const char *const allocator_names[] = {"glibc", "process malloc", "heap, first-fit",
                                              "heap, best-fit"};

struct result {
    double seconds;
    /* Free bytes ÷ heap bytes, up to the end of the highest block in use. */
    double fragmentation;
    double bytes_per_requested_byte;
};

/* The allocator under test: `heap` if there is one, otherwise `family`. */
static mymalloc_heap *heap;
static struct malloc_family family;
static bool checking;

static int fill_for(const void *block) { return (int)((uintptr_t)block / 16 % 251); }

/* Filling the whole of every large block would be slow, and stray headers land near the ends. */
static size_t checked_part(size_t size) { return size < CHECKED_BYTES ? size : CHECKED_BYTES; }

static inline void *allocate(size_t size) {
    char *block = heap ? mymalloc_heap_alloc(heap, size) : family.malloc(size);
    REQUIRE(block);
    if (checking) {
        size_t part = checked_part(size);
        memset(block, fill_for(block), part);
        memset(block + size - part, fill_for(block), part);
    }
    return block;
}

static inline void release(char *block, size_t size) {
    if (checking) {
        size_t part = checked_part(size);
        REQUIRE(is_filled(block, fill_for(block), part));
        REQUIRE(is_filled(block + size - part, fill_for(block), part));
    }
    if (heap) {
        REQUIRE(mymalloc_heap_free(heap, block) == MYMALLOC_OK);
    } else {
        family.free(block);
    }
}

static void measure_space(struct result *result, size_t requested) {
    size_t total, unused, top;
    if (heap) {
        total = mymalloc_heap_stat(heap, MYMALLOC_STAT_HEAP_BYTES);
        unused = mymalloc_heap_stat(heap, MYMALLOC_STAT_FREE_BYTES);
        top = mymalloc_heap_stat(heap, MYMALLOC_STAT_TOP_FREE_BYTES);
    } else {
        struct mallinfo2 info = family.info();
        total = info.arena + info.hblkhd;
        unused = info.fordblks;
        top = info.keepcost;
    }
    result->fragmentation = (double)(unused - top) / (double)(total - top);
    result->bytes_per_requested_byte = (double)(total - top) / (double)requested;
}

struct workload {
    const char *name;
    struct result (*run)(const struct workload *workload);
    int rounds;
    /* Short runs are noisier, and cheaper to repeat. */
    int repeats;
    /* Sizes, in units of 32 bytes. */
    size_t low, high;
    /* Indexed by mymalloc_policy. */
    double most_fragmentation[2];
    const char *published[2];
};

static struct result run_equal(const struct workload *workload) {
    static void *blocks[ITEMS];
    /* Every round is alike, so the checking run needs only a few. */
    const int rounds = checking ? 10 : workload->rounds;
    for (int i = 0; i < ITEMS; i++) {
        blocks[i] = allocate(EQUAL_SIZE);
        allocate(EQUAL_SIZE);
    }
    for (int i = 0; i < ITEMS; i++) {
        release(blocks[i], EQUAL_SIZE);
    }

    struct result result = {0};
    double start = seconds_now();
    for (int round = 0; round < rounds; round++) {
        for (int i = 0; i < ITEMS + EQUAL_LAG; i++) {
            if (i < ITEMS) {
                blocks[i] = allocate(EQUAL_SIZE);
            }
            if (i >= EQUAL_LAG) {
                release(blocks[i - EQUAL_LAG], EQUAL_SIZE);
            }
            if (round == rounds / 2 && i == ITEMS / 2) {
                measure_space(&result, (ITEMS + EQUAL_LAG) * EQUAL_SIZE);
            }
        }
    }
    result.seconds = seconds_now() - start;
    return result;
}

static struct result run_range(const struct workload *workload) {
    static struct item {
        void *block;
        size_t size;
    } tables[2][ITEMS];
    static size_t order[ITEMS];
    size_t requested[2] = {0, 0};
    seed_random(1);
    for (size_t i = 0; i < ITEMS; i++) {
        for (int table = 0; table < 2; table++) {
            tables[table][i].size = 32 * uniform(workload->low, workload->high);
            requested[table] += tables[table][i].size;
        }
        size_t other = uniform(0, i);
        order[i] = order[other];
        order[other] = i;
    }
    for (int i = 0; i < ITEMS; i++) {
        tables[0][i].block = allocate(tables[0][i].size);
    }

    double start = seconds_now();
    for (int round = 0; round < workload->rounds; round++) {
        struct item *old = tables[round % 2], *new = tables[1 - round % 2];
        for (int first = 0; first < ITEMS; first += BATCH) {
            for (int i = first; i < first + BATCH; i++) {
                release(old[order[i]].block, old[order[i]].size);
            }
            for (int i = first; i < first + BATCH; i++) {
                new[i].block = allocate(new[i].size);
            }
        }
    }
    struct result result = {.seconds = seconds_now() - start};
    measure_space(&result, requested[workload->rounds % 2]);
    return result;
}

static const struct workload workloads[] = {
    {"equal", run_equal, 10000, 3, 4, 4, {0.4501, 0.4501}, {"18.9 s, 0.45", "19.2 s, 0.45"}},
    {"small", run_range, 100, MAX_REPEATS, 4, 16, {0.062, 0.032}, {"17.0 s, 0.075", "5.6 s, 0.02"}},
    {"large", run_range, 50, 9, 1, 2048, {0.085, 0.042}, {"109.2 s, 0.09", "137.8 s, 0.04"}},
};

static mymalloc_policy policy_of(enum allocator allocator) {
    return allocator == BEST_FIT ? MYMALLOC_BEST_FIT : MYMALLOC_FIRST_FIT;
}

/* Each run has a process of its own, so that it starts from an unused allocator. */
static struct result run_in_child(const struct workload *workload, enum allocator allocator) {
    struct result *shared =
        mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    REQUIRE(shared != MAP_FAILED && fflush(stdout) == 0);
    pid_t child = fork();
    if (child == 0) {
        family = allocator == GLIBC ? glibc_family() : process_family();
        if (allocator >= FIRST_FIT) {
            REQUIRE((heap = mymalloc_heap_create(policy_of(allocator))));
        }
        *shared = workload->run(workload);
        REQUIRE(!heap || mymalloc_heap_check(heap) == MYMALLOC_OK);
        _exit(0);
    }
    int status;
    REQUIRE(child > 0 && waitpid(child, &status, 0) == child && status == 0);
    struct result result = *shared;
    REQUIRE(munmap(shared, sizeof *shared) == 0);
    return result;
}

static void measure(const struct workload *workload) {
    const int repeats = workload->repeats;
    struct result results[ALLOCATORS];
    double seconds[ALLOCATORS][MAX_REPEATS], ratios[ALLOCATORS][MAX_REPEATS];
    for (int repeat = 0; repeat < repeats; repeat++) {
        for (enum allocator each = GLIBC; each < ALLOCATORS; each++) {
            results[each] = run_in_child(workload, each);
            seconds[each][repeat] = results[each].seconds;
            ratios[each][repeat] = results[each].seconds / results[GLIBC].seconds;
        }
    }
    for (enum allocator each = GLIBC; each < ALLOCATORS; each++) {
        printf("| %s | %s | %.3f s | %.2f× | %.3f | %.3f | %s |\n", workload->name,
               allocator_names[each], median(seconds[each], repeats), median(ratios[each], repeats),
               results[each].fragmentation, results[each].bytes_per_requested_byte,
               each >= FIRST_FIT ? workload->published[policy_of(each)] : "–");
    }
}

static void check(const struct workload *workload) {
    for (enum allocator each = PROCESS; each < ALLOCATORS; each++) {
        struct result result = run_in_child(workload, each);
        REQUIRE(result.fragmentation > 0 && result.bytes_per_requested_byte > 1);
        REQUIRE(each == PROCESS ||
                result.fragmentation <= workload->most_fragmentation[policy_of(each)]);
    }
}

int main(int argc, char **argv) {
    checking = wants_check(argc, argv);
    if (!checking) {
        printf("Placement: median of interleaved runs\n\n"
               "| workload | allocator | time | ÷ glibc | fragmentation | heap ÷ requested "
               "| published time, fragmentation |\n"
               "|---|---|--:|--:|--:|--:|--:|\n");
    }
    for (size_t i = 0; i < LENGTH(workloads); i++) {
        (checking ? check : measure)(&workloads[i]);
    }
    return 0;
}
