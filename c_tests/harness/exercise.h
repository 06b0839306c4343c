/* A random walk over the whole allocation interface that verifies every byte it stored. */
#ifndef EXERCISE_H
#define EXERCISE_H

#include "harness.h"

struct slot {
    void *block;
    size_t size;
    uint64_t seed;
};

struct exercise {
    struct slot *slots;
    size_t slot_count;
    uint64_t random;
    size_t size_limit;
    bool may_run_out; /* whether NULL with ENOMEM is an acceptable answer */
    size_t refusals;
};

void exercise_steps(struct exercise *exercise, size_t steps);
/* Verifies and frees every block. */
void exercise_finish(struct exercise *exercise);

#endif
