/* Usage: tiny THREADS OBJECTS_PER_THREAD
 * Objects of 8 to 64 bytes, each of which dies eight allocations later. */
#include "workload.h"

enum { WINDOW = 8, LARGEST = 64 };

static size_t total;

static void *churn(void *index) {
    Random random = random_seeded((size_t)index);
    void **window = objects_new(WINDOW, &random, LARGEST);
    for (size_t i = 0, end = total; i < end; i++) {
        object_free(window[i % WINDOW]);
        window[i % WINDOW] = object_new(random_between(&random, 8, LARGEST));
    }
    objects_free(window, WINDOW);
    return NULL;
}

int main(int argc, char **argv) {
    total = argument(argc, argv, 2);
    run_threads(argument(argc, argv, 1), churn);
}
