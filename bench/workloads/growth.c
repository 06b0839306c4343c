/* Usage: growth ROUNDS
 * Grows buffers side by side with realloc and fills what is added: many strings
 * by a few bytes at a time, some arrays by half, and two logs in fixed steps. */
#include "workload.h"

typedef struct {
    size_t buffers, final_size, step;
    size_t percent; /* of the present size, added to each step */
} Pattern;

typedef struct {
    char *bytes;
    size_t size;
} Buffer;

static const Pattern patterns[] = {
    {.buffers = 4000, .final_size = 2 * KIB, .step = 32},
    {.buffers = 100, .final_size = 256 * KIB, .step = 16, .percent = 50},
    {.buffers = 2, .final_size = 16 * MIB, .step = 256 * KIB},
};

static void grow(Buffer *buffer, size_t extra) {
    buffer->bytes = checked(realloc(buffer->bytes, buffer->size + extra));
    if (buffer->size && buffer->bytes[buffer->size - 1] != 'x')
        errx(1, "realloc lost the contents");
    memset(buffer->bytes + buffer->size, 'x', extra);
    buffer->size += extra;
}

static void run_pattern(const Pattern *pattern, Random *random) {
    Buffer *buffers = checked(calloc(pattern->buffers, sizeof *buffers));
    for (size_t finished = 0; finished < pattern->buffers;) {
        Buffer *buffer = &buffers[random_below(random, pattern->buffers)];
        if (buffer->size >= pattern->final_size)
            continue;
        size_t step = random_between(random, pattern->step / 2, pattern->step);
        grow(buffer, step + buffer->size * pattern->percent / 100);
        finished += buffer->size >= pattern->final_size;
    }
    for (size_t i = 0; i < pattern->buffers; i++)
        free(buffers[i].bytes);
    free(buffers);
}

int main(int argc, char **argv) {
    Random random = random_seeded(0);
    for (size_t rounds = argument(argc, argv, 1); rounds > 0; rounds--)
        for (size_t i = 0; i < COUNT_OF(patterns); i++)
            run_pattern(&patterns[i], &random);
}
