/* A malloc that only passes its calls on: to mallocx, to tc_malloc, or to what dlsym gives.
 * The blocks must all be ours, like those of the functions that it lacks. */
#include <assert.h>
#include <dlfcn.h>
#include <malloc.h>
#include <stdlib.h>

#define LINKAGE
#include "../fixtures/compat.h"
#include "mymalloc.h"

#pragma weak mymalloc_stat

static void *(*next_malloc)(size_t);
static void *(*next_mallocx)(size_t, int);
static void (*next_free)(void *);

void *malloc(size_t size) {
#if defined ON_MALLOCX
    return mallocx(size ?: 1, 0);
#elif defined ON_TC_MALLOC
    return tc_malloc(size);
#elif defined ON_LOOKED_UP
    return next_mallocx ? next_mallocx(size ?: 1, 0) : calloc(1, size);
#else
    return next_malloc ? next_malloc(size) : calloc(1, size);
#endif
}

void free(void *block) {
    if (next_free)
        next_free(block);
}

int main(void) {
    void *libc = dlopen("libc.so.6", RTLD_NOW);
    next_malloc = dlsym(libc, "malloc");
    next_mallocx = dlsym(RTLD_DEFAULT, "mallocx");
    next_free = dlsym(libc, "free");
    void *block = realloc(malloc(100), 1 << 20);
    assert(mymalloc_stat(MYMALLOC_STAT_LIVE_BYTES) >= 1 << 20);
    assert(malloc_usable_size(block) >= 1 << 20);
    free(block);
    assert(mymalloc_stat(MYMALLOC_STAT_LIVE_BYTES) < 1 << 20);
}
