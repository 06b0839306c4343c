/* Usage: swap THREADS SWAPS_PER_THREAD
 * Each thread puts a new object into a random shared slot and frees the one it finds there. */
#include "workload.h"

enum { SLOTS = 20000, LARGEST = 1024 };

static void **slots;
static size_t swaps;

static void *swap(void *index) {
    Random random = random_seeded((size_t)index);
    for (size_t i = 0; i < swaps; i++) {
        void *fresh = object_new(skewed_size(&random, LARGEST));
        void **slot = &slots[random_below(&random, SLOTS)];
        object_free(__atomic_exchange_n(slot, fresh, __ATOMIC_ACQ_REL));
    }
    return NULL;
}

int main(int argc, char **argv) {
    swaps = argument(argc, argv, 2);
    Random random = random_seeded(MAX_THREADS);
    slots = objects_new(SLOTS, &random, LARGEST);
    run_threads(argument(argc, argv, 1), swap);
    objects_free(slots, SLOTS);
}
