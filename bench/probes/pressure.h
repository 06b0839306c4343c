/* Circumstances that a probe puts its allocator in. */
#ifndef PRESSURE_H
#define PRESSURE_H

#include "../workloads/workload.h"
#include "table.h"
#include <sys/resource.h>

/* Sets the soft limit, and returns the one that it replaces. */
static inline rlim_t limit_address_space(rlim_t bytes) {
    struct rlimit old;
    if (getrlimit(RLIMIT_AS, &old) || setrlimit(RLIMIT_AS, &(struct rlimit){bytes, old.rlim_max}))
        err(1, "cannot limit the address space");
    return old.rlim_cur;
}

static inline void *allocate_and_meet(void *barrier) {
    object_free(object_new(100));
    pthread_barrier_wait(barrier);
    return NULL;
}

/* So many threads allocate, are all alive at once, and end. */
static inline void burst_of_threads(size_t count) {
    pthread_t *threads = table_new(count * sizeof *threads);
    pthread_barrier_t barrier;
    pthread_attr_t small;
    pthread_barrier_init(&barrier, NULL, count);
    pthread_attr_init(&small);
    pthread_attr_setstacksize(&small, 64 * KIB);
    for (size_t i = 0; i < count; i++)
        if (pthread_create(&threads[i], &small, allocate_and_meet, &barrier))
            errx(1, "cannot start %zu threads", count);
    for (size_t i = 0; i < count; i++)
        pthread_join(threads[i], NULL);
    munmap(threads, count * sizeof *threads);
}

#endif
