/* What the C workloads share: random numbers, touched objects and threads. */
#ifndef WORKLOAD_H
#define WORKLOAD_H

#include <err.h>
#include <pthread.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)
#define COUNT_OF(array) (sizeof(array) / sizeof *(array))

enum { TOUCH_STRIDE = 4096, MAX_THREADS = 64 };

/* The positive number given as argument `index`. */
static inline size_t argument(int argc, char **argv, int index) {
    long value = index < argc ? atol(argv[index]) : 0;
    if (value <= 0)
        errx(2, "argument %d must be a positive number", index);
    return (size_t)value;
}

/* A linear congruential generator: cheap enough to leave the time to the allocator. */
typedef struct {
    uint64_t state;
} Random;

static inline Random random_seeded(uint64_t seed) {
    return (Random){(seed + 1) * 0x9e3779b97f4a7c15};
}

static inline size_t random_below(Random *random, uint32_t bound) {
    random->state = random->state * 6364136223846793005 + 1442695040888963407;
    return ((random->state >> 32) * bound) >> 32;
}

static inline size_t random_between(Random *random, size_t low, size_t high) {
    return low + random_below(random, high - low + 1);
}

/* From 8 to `largest`, a power of two; each doubling of size is about as likely as the last. */
static inline size_t skewed_size(Random *random, size_t largest) {
    size_t ceiling = largest >> random_below(random, __builtin_ctzl(largest) - 3);
    return random_between(random, ceiling / 2, ceiling);
}

static inline void *checked(void *block) {
    if (!block)
        errx(1, "out of memory");
    return block;
}

/* Allocates at least 8 bytes, and writes both ends and every page between. */
static inline void *object_new(size_t size) {
    unsigned char *object = checked(malloc(size));
    *(uint32_t *)object = size;
    for (size_t offset = TOUCH_STRIDE; offset < size; offset += TOUCH_STRIDE)
        object[offset] = 1;
    object[size - 1] = (unsigned char)size;
    return object;
}

/* Reads both ends back, then frees. */
static inline void object_free(void *block) {
    unsigned char *object = block;
    uint32_t size = *(uint32_t *)object;
    if (object[size - 1] != (unsigned char)size)
        errx(1, "an object was overwritten");
    free(object);
}

static inline void **objects_new(size_t count, Random *random, size_t largest) {
    void **objects = checked(malloc(count * sizeof *objects));
    for (size_t i = 0; i < count; i++)
        objects[i] = object_new(skewed_size(random, largest));
    return objects;
}

static inline void objects_replace_one(void **objects, size_t count, Random *random,
                                       size_t largest) {
    void **slot = &objects[random_below(random, count)];
    object_free(*slot);
    *slot = object_new(skewed_size(random, largest));
}

static inline void objects_free(void **objects, size_t count) {
    for (size_t i = 0; i < count; i++)
        object_free(objects[i]);
    free(objects);
}

static inline pthread_t thread_start(void *(*work)(void *), void *data) {
    pthread_t thread;
    int error = pthread_create(&thread, NULL, work, data);
    if (error)
        errx(1, "cannot start a thread: %s", strerror(error));
    return thread;
}

/* Runs `work` with each index below `count`; index 0 stays on the calling thread. */
static inline void run_threads(size_t count, void *(*work)(void *index)) {
    pthread_t threads[MAX_THREADS];
    if (count > MAX_THREADS)
        errx(2, "at most %d threads", MAX_THREADS);
    for (size_t i = 1; i < count; i++)
        threads[i] = thread_start(work, (void *)i);
    work((void *)0);
    for (size_t i = 1; i < count; i++)
        pthread_join(threads[i], NULL);
}

#endif
