/* Usage: other_calls THREADS REPLACEMENTS_PER_THREAD LIVE_PER_THREAD CALL
 * Each thread replaces random members of its own working set, by a call other than plain malloc. */
#include "workload.h"
#include <malloc.h>

/* 8 to 64 KiB, at an alignment equal to the size. */
static void *aligned_alloc_new(Random *random) {
    size_t size = 8 * KIB << random_below(random, 4);
    void *block = checked(aligned_alloc(size, size));
    if ((uintptr_t)block & (size - 1))
        errx(1, "a block is misaligned");
    return block;
}

/* 8 to 512 bytes, on a cache line. */
static void *posix_memalign_new(Random *random) {
    void *block;
    if (posix_memalign(&block, 64, skewed_size(random, 512)) != 0 || (uintptr_t)block % 64)
        errx(1, "posix_memalign failed");
    return block;
}

/* 16 bytes to 4 KiB. */
static void *calloc_new(Random *random) {
    size_t size = 2 * skewed_size(random, 2 * KIB);
    char *block = checked(calloc(1, size));
    if (block[0] || block[size - 1])
        errx(1, "calloc left a byte set");
    return block;
}

/* Redis and SQLite keep their own total in this way. */
static __thread size_t accounted_bytes;

static void *accounted_new(Random *random) {
    void *block = checked(malloc(skewed_size(random, KIB)));
    accounted_bytes += malloc_usable_size(block);
    return block;
}

static void accounted_free(void *block) {
    accounted_bytes -= malloc_usable_size(block);
    free(block);
}

typedef struct {
    const char *name;
    void *(*allocate)(Random *);
    void (*release)(void *);
} Call;

static const Call calls[] = {
    {"aligned_alloc", aligned_alloc_new, free},
    {"posix_memalign", posix_memalign_new, free},
    {"calloc", calloc_new, free},
    {"malloc_usable_size", accounted_new, accounted_free},
};

static Call call;
static size_t replacements, live;

static char *written_block(Random *random) {
    char *block = call.allocate(random);
    *block = 1;
    return block;
}

static void *churn(void *index) {
    Random random = random_seeded((size_t)index);
    char **blocks = checked(malloc(live * sizeof *blocks));
    for (size_t i = 0; i < live; i++)
        blocks[i] = written_block(&random);
    for (size_t i = 0; i < replacements; i++) {
        char **slot = &blocks[random_below(&random, live)];
        call.release(*slot);
        *slot = written_block(&random);
    }
    for (size_t i = 0; i < live; i++)
        call.release(blocks[i]);
    free(blocks);
    if (accounted_bytes != 0)
        errx(1, "the usable size of a block changed");
    return NULL;
}

int main(int argc, char **argv) {
    replacements = argument(argc, argv, 2);
    live = argument(argc, argv, 3);
    for (size_t i = 0; argc == 5 && i < COUNT_OF(calls); i++)
        if (strcmp(argv[4], calls[i].name) == 0)
            call = calls[i];
    if (!call.name)
        errx(2, "argument 4 must be aligned_alloc, posix_memalign, calloc or malloc_usable_size");
    run_threads(argument(argc, argv, 1), churn);
}
