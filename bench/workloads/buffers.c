/* Usage: buffers REPLACEMENTS
 * Replaces random members of a set of buffers of 5 to 25 MiB, and fills each with zeros. */
#include "workload.h"

int main(int argc, char **argv) {
    size_t replacements = argument(argc, argv, 1);
    Random random = random_seeded(0);
    void *buffers[20] = {0};
    for (size_t i = 0; i < replacements; i++) {
        void **slot = &buffers[random_below(&random, COUNT_OF(buffers))];
        size_t size = random_between(&random, 5 * MIB, 25 * MIB);
        free(*slot);
        *slot = memset(checked(malloc(size)), 0, size);
    }
    for (size_t i = 0; i < COUNT_OF(buffers); i++)
        free(buffers[i]);
}
