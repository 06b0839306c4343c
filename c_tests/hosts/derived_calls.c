/* Passes blocks between malloc and every function that is derived from it. With an argument, the
 * first allocator also has aligned calls and malloc_usable_size. */
#include <assert.h>
#include <dlfcn.h>
#include <malloc.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "../fixtures/compat.h"
#include "mymalloc.h"

#pragma weak mymalloc_stat
LINKAGE void free_sized(void *, size_t), free_aligned_sized(void *, size_t, size_t);
LINKAGE void *pvalloc(size_t);
LINKAGE extern size_t own_frees;

static char *text(void) {
    return strcpy(malloc(100), "kept");
}

static void free_text(char *block) {
    assert(strcmp(block, "kept") == 0);
    free(block);
}

static void free_in_every_way(void) {
    void (*cfree)(void *) = dlsym(RTLD_DEFAULT, "cfree") ?: free;
    char *blocks[] = {text(), text(), text(), text(), text(), text()};
    size_t before = &own_frees ? own_frees : 0;
    free_sized(blocks[0], 100);
    free_aligned_sized(blocks[1], 16, 100);
    cfree(blocks[2]);
    dallocx(blocks[3], 0);
    sdallocx(blocks[4], 100, 0);
    tc_free(blocks[5]);
    assert(!&own_frees || own_frees == before + 6);
}

static void use_alignments_and_sizes(void) {
    char *block = rallocx(text(), 5000, MALLOCX_ALIGN(256) | MALLOCX_ZERO);
    assert((uintptr_t)block % 256 == 0 && block[4999] == 0);
    assert(sallocx(block, 0) >= nallocx(5000, MALLOCX_ALIGN(256)));
    assert(tc_malloc_size(block) == malloc_usable_size(block));
    free_text(block);
    free(pvalloc(1));
    free(tc_memalign(64, 1));
}

int main(int argc, char **argv) {
    (void)argv;
    free_text(reallocarray(text(), 300, 4));
    free_text(rallocx(text(), 3000, 0));
    free_text(tc_realloc(text(), 3000));
    free(reallocarray(NULL, 5, 4));
    free(mallocx(100, MALLOCX_ZERO));
    free(tc_calloc(5, 4));
    free_in_every_way();
    if (argc > 1)
        use_alignments_and_sizes();
    else
        assert(malloc_usable_size(text()) == 0 && !rallocx(text(), 200, MALLOCX_ZERO));
    assert(mymalloc_stat(MYMALLOC_STAT_PEAK_BYTES) == 0);
}
