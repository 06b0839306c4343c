/* Usage: replace THREADS REPLACEMENTS_PER_THREAD LIVE_PER_THREAD LARGEST_SIZE
 * Each thread replaces random members of its own working set. */
#include "workload.h"

static size_t replacements, live, largest;

static void *churn(void *index) {
    Random random = random_seeded((size_t)index);
    void **objects = objects_new(live, &random, largest);
    for (size_t i = 0; i < replacements; i++)
        objects_replace_one(objects, live, &random, largest);
    objects_free(objects, live);
    return NULL;
}

int main(int argc, char **argv) {
    replacements = argument(argc, argv, 2);
    live = argument(argc, argv, 3);
    largest = argument(argc, argv, 4);
    run_threads(argument(argc, argv, 1), churn);
}
