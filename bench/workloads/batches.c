/* Usage: batches THREADS OBJECTS_PER_THREAD fifo|lifo
 * Allocates batches of 25 to 2,000 objects of one size, and frees each in order or in reverse. */
#include "workload.h"
#include <stdbool.h>

enum { LONGEST = 2000 };

static const size_t lengths[] = {25, 100, 400, 1000, LONGEST};
static size_t total;
static bool reversed;

static void *churn(void *index) {
    Random random = random_seeded((size_t)index);
    void *batch[LONGEST];
    for (size_t done = 0; done < total;) {
        size_t length = lengths[random_below(&random, COUNT_OF(lengths))];
        size_t size = skewed_size(&random, 256);
        for (size_t i = 0; i < length; i++)
            batch[i] = object_new(size);
        for (size_t i = 0; i < length; i++)
            object_free(batch[reversed ? length - 1 - i : i]);
        done += length;
    }
    return NULL;
}

int main(int argc, char **argv) {
    if (argc != 4 || (strcmp(argv[3], "fifo") && strcmp(argv[3], "lifo")))
        errx(2, "usage: batches THREADS OBJECTS_PER_THREAD fifo|lifo");
    total = argument(argc, argv, 2);
    reversed = strcmp(argv[3], "lifo") == 0;
    run_threads(argument(argc, argv, 1), churn);
}
