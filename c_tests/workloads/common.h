/* What the workload programs share: checks, random numbers, timing and the allocators compared. */

#ifndef WORKLOADS_COMMON_H
#define WORKLOADS_COMMON_H

#include <malloc.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#include "mymalloc.h"

#define LENGTH(array) (sizeof(array) / sizeof((array)[0]))

#define REQUIRE(condition)                                                                         \
    do {                                                                                           \
        if (!(condition)) {                                                                        \
            fprintf(stderr, "%s:%d: failed: %s\n", __FILE__, __LINE__, #condition);                \
            exit(EXIT_FAILURE);                                                                    \
        }                                                                                          \
    } while (0)

/* True for `--check`, the short asserting run; false for no argument, the measuring run. */
bool wants_check(int argc, char **argv);

/* The same sequence for a seed on every machine. */
void seed_random(uint64_t seed);
size_t uniform(size_t low, size_t high);

double seconds_now(void);
/* Sorts `values`. */
double median(double *values, size_t count);

bool is_filled(const void *block, int byte, size_t size);

struct malloc_family {
    void *(*malloc)(size_t size);
    void (*free)(void *ptr);
    struct mallinfo2 (*info)(void);
};

struct malloc_family glibc_family(void);
/* The process's own malloc, which must be mymalloc's. */
struct malloc_family process_family(void);

#endif
