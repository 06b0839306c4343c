/* Draws for the probes that make up a program from a seed. */
#ifndef SEEDED_H
#define SEEDED_H

#include "../workloads/workload.h"

#define PICK(...) ((size_t[]){__VA_ARGS__}[below(COUNT_OF(((size_t[]){__VA_ARGS__})))])

/* SplitMix64, so that neighbouring seeds give unrelated plans. The workloads' generator is too weak
 * for that, and this one would hide a fast allocator's time in theirs. */
static __thread uint64_t random_state;

static inline void seed_draws(uint64_t seed) {
    random_state = seed * 0x2545f4914f6cdd1d;
}

static inline size_t below(size_t bound) {
    uint64_t z = random_state += 0x9e3779b97f4a7c15;
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
    z = (z ^ z >> 27) * 0x94d049bb133111eb;
    return (z ^ z >> 31) % bound;
}

#endif
