/* Usage: large THREADS REPLACEMENTS_PER_THREAD LIVE_PER_THREAD SMALLEST_KIB DOUBLINGS TOUCHED_KIB
 * Each thread replaces random members of a few large buffers, and writes to each page among the
 * first TOUCHED_KIB of every new one. */
#include "workload.h"

static size_t replacements, live, smallest, doublings, touched;

static void *churn(void *index) {
    Random random = random_seeded((size_t)index);
    char **buffers = checked(calloc(live, sizeof *buffers));
    for (size_t i = 0; i < replacements; i++) {
        char **slot = &buffers[random_below(&random, live)];
        size_t floor = smallest << random_below(&random, doublings);
        size_t size = random_between(&random, floor, 2 * floor);
        free(*slot);
        char *buffer = *slot = checked(malloc(size));
        for (size_t offset = 0; offset < size && offset < touched; offset += TOUCH_STRIDE)
            buffer[offset] = 1;
    }
    for (size_t i = 0; i < live; i++)
        free(buffers[i]);
    free(buffers);
    return NULL;
}

int main(int argc, char **argv) {
    replacements = argument(argc, argv, 2);
    live = argument(argc, argv, 3);
    smallest = argument(argc, argv, 4) * KIB;
    doublings = argument(argc, argv, 5);
    touched = argument(argc, argv, 6) * KIB;
    run_threads(argument(argc, argv, 1), churn);
}
