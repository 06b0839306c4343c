/* Usage: exchange THREADS REPLACEMENTS_PER_THREAD LIVE_OBJECTS skewed|uniform
 * Each thread replaces random members of its own working set, of 8 bytes to 16 KiB. One old object
 * in four goes into a shared slot, and the thread frees the one that it finds there. The
 * last argument says how the sizes of new objects are drawn. */
#include "workload.h"

enum { SLOTS = 1024, SHARED_ONE_IN = 4, LARGEST = 16 << 10 };

static void **slots;
static size_t replacements, live;
static int is_uniform;

static void *churn(void *index) {
    Random random = random_seeded((size_t)index);
    void **objects = objects_new(live, &random, LARGEST);
    for (size_t i = 0; i < replacements; i++) {
        void **own = &objects[random_below(&random, live)], *old = *own;
        if (i % SHARED_ONE_IN == 0)
            old = __atomic_exchange_n(&slots[random_below(&random, SLOTS)], old, __ATOMIC_ACQ_REL);
        object_free(old);
        *own = object_new(is_uniform ? random_between(&random, 8, LARGEST)
                                     : skewed_size(&random, LARGEST));
    }
    objects_free(objects, live);
    return NULL;
}

int main(int argc, char **argv) {
    replacements = argument(argc, argv, 2);
    live = argument(argc, argv, 3);
    is_uniform = argc > 4 && strcmp(argv[4], "uniform") == 0;
    Random random = random_seeded(MAX_THREADS);
    slots = objects_new(SLOTS, &random, LARGEST);
    run_threads(argument(argc, argv, 1), churn);
    objects_free(slots, SLOTS);
}
