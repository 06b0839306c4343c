/* Usage: phases PHASES
 * Each phase fills 64 MiB with objects near one size and frees them, except for
 * one in a thousand, which live until the next phase ends. */
#include "workload.h"

enum { PHASE_BYTES = 64 << 20, SMALLEST = 32, SURVIVOR_SPACING = 1000 };

static const size_t sizes[] = {SMALLEST, 400, 96, 3000, 48, 1000, 200, 10000};
static void *objects[PHASE_BYTES / SMALLEST];
static void *survivors[COUNT_OF(objects) / SURVIVOR_SPACING + 1];
static size_t survivor_count;

static void free_survivors(void) {
    while (survivor_count > 0)
        object_free(survivors[--survivor_count]);
}

int main(int argc, char **argv) {
    size_t phases = argument(argc, argv, 1);
    Random random = random_seeded(0);
    for (size_t phase = 0; phase < phases; phase++) {
        size_t size = sizes[phase % COUNT_OF(sizes)];
        size_t count = PHASE_BYTES / size;
        for (size_t i = 0; i < count; i++)
            objects[i] = object_new(random_between(&random, size - size / 4, size + size / 4));
        free_survivors();
        for (size_t i = 0; i < count; i++) {
            if (i % SURVIVOR_SPACING == 0)
                survivors[survivor_count++] = objects[i];
            else
                object_free(objects[i]);
        }
    }
    free_survivors();
}
