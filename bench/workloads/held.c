/* Usage: held THREADS REPLACEMENTS_PER_THREAD HELD_GIB
 * Each thread replaces random small objects, in a process that first allocates HELD_GIB in 4,096
 * equal blocks. Those stay untouched, so that the workload fits any machine. */
#include "workload.h"
#include <sys/prctl.h>

enum { HELD_BLOCKS = 4096, LIVE = 2000, LARGEST = 256 };

static size_t replacements;

static void *churn(void *index) {
    Random random = random_seeded((size_t)index);
    void **objects = objects_new(LIVE, &random, LARGEST);
    for (size_t i = 0; i < replacements; i++)
        objects_replace_one(objects, LIVE, &random, LARGEST);
    objects_free(objects, LIVE);
    return NULL;
}

int main(int argc, char **argv) {
    replacements = argument(argc, argv, 2);
    size_t block_size = argument(argc, argv, 3) * KIB * MIB / HELD_BLOCKS;
    /* A huge page behind each header would make gigabytes resident. */
    if (prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0) != 0)
        err(1, "prctl");
    /* As in a real program, small objects lie on both sides of what is held. */
    Random random = random_seeded(MAX_THREADS);
    objects_new(10 * LIVE, &random, LARGEST);
    for (size_t i = 0; i < HELD_BLOCKS; i++)
        checked(malloc(block_size));
    run_threads(argument(argc, argv, 1), churn);
}
