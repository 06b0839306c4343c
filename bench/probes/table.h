/* A probe's own tables are mapped, so that they cost every allocator the same. */
#ifndef TABLE_H
#define TABLE_H

#include <err.h>
#include <stddef.h>
#include <sys/mman.h>

static inline void *table_mapped(size_t bytes, int flags) {
    flags |= MAP_PRIVATE | MAP_ANONYMOUS;
    void *table = mmap(NULL, bytes, PROT_READ | PROT_WRITE, flags, -1, 0);
    if (table == MAP_FAILED)
        err(1, "mmap");
    return table;
}

/* Zeroed, and resident only where it is used. */
static inline void *table_new(size_t bytes) {
    return table_mapped(bytes, MAP_NORESERVE);
}

/* Null pointers, resident from the start. */
static inline char **pointers_new(size_t count) {
    return table_mapped(count * sizeof(char *), MAP_POPULATE);
}

static inline void pointers_free(char **pointers, size_t count) {
    munmap(pointers, count * sizeof *pointers);
}

#endif
