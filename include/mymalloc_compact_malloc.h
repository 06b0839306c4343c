/* Opt-in: maps malloc and free, in each file that includes this header, onto one static compact
 * arena of 4,096 bytes that the whole program shares. Include it after every other header.
 *
 * A failed malloc gives NULL and a refused free does nothing. Both print a line to stderr:
 *
 *     main.c:12: free(0x55d0c0de4041): double free
 *
 * The arena is single-threaded and its blocks are unaligned. Only calls are mapped: calloc,
 * realloc, strdup and pointers to malloc or free remain the process's own, and (free)(p) frees
 * what they return. */

#ifndef MYMALLOC_COMPACT_MALLOC_H
#define MYMALLOC_COMPACT_MALLOC_H

#include <stdio.h>
#include <stdlib.h>

#include "mymalloc.h"

struct mymalloc_static_arena {
    mymalloc_compact handle;
    unsigned char buffer[4096];
    int ready;
};

/* Weak, so that the linker keeps one arena however many files define it. */
extern struct mymalloc_static_arena mymalloc_static_storage;
__attribute__((weak)) struct mymalloc_static_arena mymalloc_static_storage;

static inline mymalloc_compact *mymalloc_static_handle(void) {
    struct mymalloc_static_arena *arena = &mymalloc_static_storage;
    if (!arena->ready) {
        mymalloc_compact_init(&arena->handle, arena->buffer, sizeof arena->buffer);
        arena->ready = 1;
    }
    return &arena->handle;
}

static inline void *mymalloc_static_alloc(size_t size, const char *file, int line) {
    void *block = mymalloc_compact_alloc(mymalloc_static_handle(), size);
    if (!block) {
        const size_t largest = sizeof mymalloc_static_storage.buffer - 2;
        const char *reason = size == 0        ? "zero size"
                             : size > largest ? "larger than the arena"
                                              : mymalloc_status_text(MYMALLOC_OUT_OF_MEMORY);
        fprintf(stderr, "%s:%d: malloc(%zu): %s\n", file, line, size, reason);
    }
    return block;
}

static inline void mymalloc_static_free(void *ptr, const char *file, int line) {
    mymalloc_status status = mymalloc_compact_free(mymalloc_static_handle(), ptr);
    if (status != MYMALLOC_OK) {
        fprintf(stderr, "%s:%d: free(%p): %s\n", file, line, ptr, mymalloc_status_text(status));
    }
}

#define malloc(size) mymalloc_static_alloc((size), __FILE__, __LINE__)
#define free(ptr) mymalloc_static_free((ptr), __FILE__, __LINE__)

#endif /* MYMALLOC_COMPACT_MALLOC_H */
