/* Usage: equal_batches THREADS OBJECTS_PER_THREAD BATCH_LENGTH
 * Allocates a batch of equal objects and frees it, the first half in order and the rest in reverse.
 * A third of the objects each have 16, 32 and 64 bytes. */
#include "workload.h"

static const size_t sizes[] = {16, 32, 64};
static size_t total, length;

static void *churn(void *index) {
    void **batch = checked(malloc(length * sizeof *batch));
    for (size_t kind = 0; kind < COUNT_OF(sizes); kind++) {
        for (size_t done = 0; done < total / COUNT_OF(sizes); done += length) {
            for (size_t i = 0; i < length; i++)
                batch[i] = object_new(sizes[kind]);
            for (size_t i = 0; i < length / 2; i++)
                object_free(batch[i]);
            for (size_t i = length; i > length / 2; i--)
                object_free(batch[i - 1]);
        }
    }
    free(batch);
    return index;
}

int main(int argc, char **argv) {
    total = argument(argc, argv, 2);
    length = argument(argc, argv, 3);
    run_threads(argument(argc, argv, 1), churn);
}
