/* Usage: strings THREADS STRINGS_PER_THREAD
 * Grows each string with realloc, a quarter at a time, from 16 bytes up to between 32 and 1,024.
 * It then replaces a random one of the thread's finished strings. */
#include "workload.h"

enum { LIVE = 256, FIRST_SIZE = 16 };

static size_t total;

static char *string_new(size_t final_size) {
    char *string = checked(malloc(FIRST_SIZE));
    string[FIRST_SIZE - 1] = 'x';
    for (size_t size = FIRST_SIZE, grown; size < final_size; size = grown) {
        grown = size + size / 4;
        string = checked(realloc(string, grown));
        if (string[size - 1] != 'x')
            errx(1, "realloc lost the contents");
        string[grown - 1] = 'x';
    }
    return string;
}

static void *build(void *index) {
    Random random = random_seeded((size_t)index);
    char *strings[LIVE] = {0};
    for (size_t i = 0; i < total; i++) {
        char **slot = &strings[random_below(&random, LIVE)];
        free(*slot);
        *slot = string_new(random_between(&random, 32, 1024));
    }
    for (size_t i = 0; i < LIVE; i++)
        free(strings[i]);
    return NULL;
}

int main(int argc, char **argv) {
    total = argument(argc, argv, 2);
    run_threads(argument(argc, argv, 1), build);
}
