/* Passes every allocation call on, between `call_begins` and `call_ends`, which the including file
 * defines. That file is preloaded in front of an allocator, or, if it defines LINKED_WITH_WRAP,
 * linked into a workload with --wrap. */
#ifndef WRAPPERS_H
#define WRAPPERS_H

#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

/* Threads write to different tallies, so that measuring does not serialise them. */
enum { TALLIES = 256, CACHE_LINE = 128 };

static inline size_t own_tally(void) {
    static size_t threads;
    static __thread __attribute__((tls_model("initial-exec"))) size_t number;
    if (!number)
        number = __atomic_add_fetch(&threads, 1, __ATOMIC_RELAXED);
    return number % TALLIES;
}

/* The mark tells the figures from the program's own output. */
#define PRINT_FIGURES(format, ...) dprintf(STDOUT_FILENO, "\nprobe: " format "\n", __VA_ARGS__)

static uint64_t call_begins(void);
static void call_ends(uint64_t began);

#ifdef LINKED_WITH_WRAP
#define WRAPPER(name) __wrap_##name
#define FIND_NEXT(name)                                                                            \
    extern __typeof__(name) __real_##name;                                                         \
    __typeof__(name) *next = __real_##name
#else
#define WRAPPER(name) name
/* Looked up at the first call, which may come before any constructor. */
#define FIND_NEXT(name)                                                                            \
    static __typeof__(name) *found;                                                                \
    __typeof__(name) *next = __atomic_load_n(&found, __ATOMIC_RELAXED);                            \
    if (!next)                                                                                     \
    __atomic_store_n(&found, next = dlsym(RTLD_NEXT, #name), __ATOMIC_RELAXED)
#endif

#define WRAP(type, name, parameters, arguments)                                                    \
    type WRAPPER(name) parameters {                                                                \
        FIND_NEXT(name);                                                                           \
        uint64_t began = call_begins();                                                            \
        type result = next arguments;                                                              \
        call_ends(began);                                                                          \
        return result;                                                                             \
    }

WRAP(void *, malloc, (size_t size), (size))
WRAP(void *, calloc, (size_t count, size_t size), (count, size))
WRAP(void *, realloc, (void *block, size_t size), (block, size))
WRAP(void *, aligned_alloc, (size_t alignment, size_t size), (alignment, size))
WRAP(int, posix_memalign, (void **block, size_t alignment, size_t size), (block, alignment, size))

void WRAPPER(free)(void *block) {
    FIND_NEXT(free);
    uint64_t began = call_begins();
    next(block);
    call_ends(began);
}

#endif
