/* Usage: false_sharing THREADS ROUNDS
 * Each thread frees one of several neighbouring objects that the main thread
 * made, then allocates, writes and frees objects of that size. It is slow when
 * the allocator hands two threads parts of one cache line. */
#include "workload.h"

enum { SIZE = 8, WRITES = 1000 };

static void *gifts[MAX_THREADS];
static size_t rounds;

static void *scribble(void *index) {
    free(gifts[(size_t)index]);
    for (size_t round = 0; round < rounds; round++) {
        volatile unsigned char *object = checked(malloc(SIZE));
        for (size_t i = 0; i < SIZE; i++)
            object[i] = 0;
        for (size_t i = 0; i < WRITES; i++)
            object[i % SIZE]++;
        free((void *)object);
    }
    return NULL;
}

int main(int argc, char **argv) {
    size_t threads = argument(argc, argv, 1);
    rounds = argument(argc, argv, 2);
    for (size_t i = 0; i < threads && i < MAX_THREADS; i++)
        gifts[i] = object_new(SIZE);
    run_threads(threads, scribble);
}
