/* A 4 MiB heap kept full: how often a request still finds room. */

#include <string.h>

#include "common.h"

/* Sixteen bytes more or less room send a seed down another path, which only many seeds even out. */
enum { HEAP_SIZE = 4 << 20, SLOTS = 1000, STEPS = 50000, SEEDS = 400 };

static unsigned char buffer[HEAP_SIZE];

static const struct policy {
    const char *name;
    mymalloc_policy value;
    double least_success;
    const char *published;
} policies[] = {
    {"first-fit", MYMALLOC_FIRST_FIT, 82.7, "82.872%"},
    {"best-fit", MYMALLOC_BEST_FIT, 83.4, "–"},
};

struct result {
    double success_percent, seconds;
};

/* Runs on `heap`, or on `family` if that is NULL, and leaves nothing allocated. */
static struct result run(mymalloc_heap *heap, struct malloc_family family, int seed, bool fills) {
    struct slot {
        void *block;
        size_t size;
    } slots[SLOTS] = {0};
    int failures = 0;
    seed_random((uint64_t)seed);
    double start = seconds_now();
    /* The steps past the last empty each slot in turn. */
    for (int step = 0; step < STEPS + SLOTS; step++) {
        int index = step < STEPS ? (int)uniform(0, SLOTS - 1) : step - STEPS;
        bool heads = step < STEPS && uniform(0, 1);
        struct slot *slot = &slots[index];
        if (heads && !slot->block && (slot->size = uniform(0, HEAP_SIZE / 100)) != 0) {
            slot->block = heap ? mymalloc_heap_alloc(heap, slot->size) : family.malloc(slot->size);
            failures += !slot->block;
            if (fills && slot->block) {
                memset(slot->block, index, slot->size);
            }
        } else if (!heads && slot->block) {
            REQUIRE(!fills || is_filled(slot->block, index, slot->size));
            if (heap) {
                REQUIRE(mymalloc_heap_free(heap, slot->block) == MYMALLOC_OK);
            } else {
                family.free(slot->block);
            }
            slot->block = NULL;
        }
    }
    return (struct result){100 * (1 - (double)failures / STEPS), seconds_now() - start};
}

static struct result mean_of_seeds(mymalloc_heap *heap, struct malloc_family family) {
    struct result mean = {0, 0};
    for (int seed = 1; seed <= SEEDS; seed++) {
        struct result result = run(heap, family, seed, false);
        mean.success_percent += result.success_percent / SEEDS;
        mean.seconds += result.seconds / SEEDS;
    }
    return mean;
}

static mymalloc_heap *create(const struct policy *policy) {
    mymalloc_heap *heap = mymalloc_heap_create_in(buffer, sizeof buffer, policy->value);
    REQUIRE(heap);
    return heap;
}

static void print_row(const char *name, struct result result, const char *published) {
    printf("| %s | %.2f%% | %.2f ms | %s |\n", name, result.success_percent, result.seconds * 1e3,
           published);
}

static void measure(void) {
    printf("A full 4 MiB heap: mean of %d seeds\n\n"
           "| allocator | success | time | published success |\n"
           "|---|--:|--:|--:|\n",
           SEEDS);
    print_row("glibc, no limit", mean_of_seeds(NULL, glibc_family()), "–");
    print_row("process malloc, no limit", mean_of_seeds(NULL, process_family()), "–");
    for (size_t i = 0; i < LENGTH(policies); i++) {
        char name[64];
        mymalloc_heap *heap = create(&policies[i]);
        snprintf(name, sizeof name, "buffer heap, %s", policies[i].name);
        print_row(name, mean_of_seeds(heap, process_family()), policies[i].published);
        mymalloc_heap_destroy(heap);
    }
}

static void require_whole(mymalloc_heap *heap, size_t whole) {
    void *block = mymalloc_heap_alloc(heap, whole);
    REQUIRE(block && mymalloc_heap_alloc(heap, 1) == NULL);
    REQUIRE(mymalloc_heap_free(heap, block) == MYMALLOC_OK);
    REQUIRE(mymalloc_heap_check(heap) == MYMALLOC_OK);
}

static void check_merging(mymalloc_heap *heap, size_t whole) {
    static const int orders[][3] = {{0, 1, 2}, {0, 2, 1}, {1, 0, 2},
                                    {1, 2, 0}, {2, 0, 1}, {2, 1, 0}};
    for (size_t order = 0; order < LENGTH(orders); order++) {
        void *thirds[3];
        for (int i = 0; i < 3; i++) {
            REQUIRE((thirds[i] = mymalloc_heap_alloc(heap, whole / 3 - 32)));
        }
        for (int i = 0; i < 3; i++) {
            REQUIRE(mymalloc_heap_alloc(heap, whole) == NULL);
            REQUIRE(mymalloc_heap_free(heap, thirds[orders[order][i]]) == MYMALLOC_OK);
        }
        require_whole(heap, whole);
    }
}

static void check(const struct policy *policy) {
    mymalloc_heap *heap = create(policy);
    size_t whole = mymalloc_heap_stat(heap, MYMALLOC_STAT_LARGEST_FREE);
    REQUIRE(whole >= HEAP_SIZE - HEAP_SIZE / 100);
    require_whole(heap, whole);
    check_merging(heap, whole);
    run(heap, process_family(), 0, true);
    REQUIRE(mean_of_seeds(heap, process_family()).success_percent >= policy->least_success);
    require_whole(heap, whole);
    mymalloc_heap_destroy(heap);
}

int main(int argc, char **argv) {
    if (!wants_check(argc, argv)) {
        measure();
        return 0;
    }
    for (size_t i = 0; i < LENGTH(policies); i++) {
        check(&policies[i]);
    }
    return 0;
}
