/* An allocator that shares nothing with ours, and has only the four functions that glibc requires.
 * Its free aborts for a block of any other. */
#include <stdlib.h>
#include <string.h>

static _Alignas(16) char pool[16 << 20];
static size_t used;
size_t own_frees;

void *malloc(size_t size) {
    char *block = pool + used;
    used += size / 16 * 16 + 16;
    return block;
}

void free(void *block) {
    if (block && (size_t)((char *)block - pool) >= sizeof pool)
        abort();
    own_frees += block != NULL;
}

void *calloc(size_t count, size_t size) {
    return malloc(count * size);
}

void *realloc(void *old, size_t size) {
    free(old);
    return old ? memmove(malloc(size), old, size) : malloc(size);
}
