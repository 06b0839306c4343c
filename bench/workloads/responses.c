/* Usage: responses THREADS RESPONSES_PER_THREAD
 * Builds one response at a time in a buffer that doubles with realloc, from 256 bytes up to between
 * 64 and 512 KiB. It writes to each page that is added. */
#include "workload.h"

enum { FIRST_SIZE = 256 };

static size_t responses;

static void *respond(void *index) {
    Random random = random_seeded((size_t)index);
    for (size_t i = 0; i < responses; i++) {
        size_t final_size = 64 * KIB << random_below(&random, 4);
        char *buffer = checked(malloc(FIRST_SIZE));
        buffer[FIRST_SIZE - 1] = 'x';
        for (size_t size = FIRST_SIZE; size < final_size; size *= 2) {
            buffer = checked(realloc(buffer, 2 * size));
            if (buffer[size - 1] != 'x')
                errx(1, "realloc lost the contents");
            for (size_t offset = size; offset < 2 * size; offset += TOUCH_STRIDE)
                buffer[offset] = 'x';
            buffer[2 * size - 1] = 'x';
        }
        free(buffer);
    }
    return NULL;
}

int main(int argc, char **argv) {
    responses = argument(argc, argv, 2);
    run_threads(argument(argc, argv, 1), respond);
}
