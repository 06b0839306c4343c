/* Usage: sparse_doubling THREADS BUFFERS_PER_THREAD
 * Doubles one buffer at a time with realloc, from under 128 bytes up to between 1 and 8 MiB. It
 * writes only the first byte, and the last of each size. */
#include "workload.h"

static size_t buffers;

static void *grow(void *index) {
    Random random = random_seeded((size_t)index);
    for (size_t i = 0; i < buffers; i++) {
        size_t size = random_between(&random, 16, 127), least = MIB << random_below(&random, 3);
        char *buffer = checked(malloc(size));
        buffer[0] = buffer[size - 1] = 'x';
        for (; size < least; size *= 2) {
            buffer = checked(realloc(buffer, 2 * size));
            if (buffer[0] != 'x' || buffer[size - 1] != 'x')
                errx(1, "realloc lost the contents");
            buffer[2 * size - 1] = 'x';
        }
        free(buffer);
    }
    return NULL;
}

int main(int argc, char **argv) {
    buffers = argument(argc, argv, 2);
    run_threads(argument(argc, argv, 1), grow);
}
