/* A program written for release 0.1. It must run unchanged on every later library, and compile
 * against every later header (-DCURRENT_HEADER). Never edit it to suit a change. */

#include <assert.h>
#include <errno.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#ifdef CURRENT_HEADER
#include <mymalloc.h>
#define CONSTANT(name, value) _Static_assert(MYMALLOC_##name == value, #name)
#else
#define CONSTANT(name, value) enum { MYMALLOC_##name = value }
typedef unsigned mymalloc_status;
typedef struct mymalloc_heap mymalloc_heap;
typedef struct {
    uint64_t opaque[16];
} mymalloc_compact;
#endif

_Static_assert(sizeof(mymalloc_compact) == 128 && _Alignof(mymalloc_compact) == 8, "the handle");

CONSTANT(OK, 0);
CONSTANT(DOUBLE_FREE, 1);
CONSTANT(INTERIOR_POINTER, 2);
CONSTANT(FOREIGN_POINTER, 3);
CONSTANT(CORRUPTED, 4);
CONSTANT(INVALID_ARGUMENT, 5);
CONSTANT(BUFFER_TOO_LARGE, 6);
CONSTANT(BUFFER_TOO_SMALL, 7);
CONSTANT(OUT_OF_MEMORY, 8);
CONSTANT(IO_ERROR, 9);
CONSTANT(FIRST_FIT, 0);
CONSTANT(BEST_FIT, 1);
CONSTANT(STAT_HEAP_BYTES, 0);
CONSTANT(STAT_LIVE_BYTES, 1);
CONSTANT(STAT_FREE_BYTES, 2);
CONSTANT(STAT_LARGEST_FREE, 3);
CONSTANT(STAT_LIVE_BLOCKS, 4);
CONSTANT(STAT_FREE_BLOCKS, 5);
CONSTANT(STAT_TOP_FREE_BYTES, 6);
CONSTANT(STAT_METADATA_BYTES, 7);
CONSTANT(STAT_LOCK_ACQUISITIONS, 8);
CONSTANT(STAT_MAPPED_BYTES, 9);
CONSTANT(STAT_CACHED_BYTES, 10);
CONSTANT(STAT_RESIDENT_BYTES, 11);
CONSTANT(STAT_RETURNED_BYTES, 12);
CONSTANT(STAT_PEAK_BYTES, 13);
CONSTANT(STAT_THREADS, 14);
CONSTANT(STAT_SYSTEM_CALLS, 15);

/* The compiler refuses a header that declares any of these differently. */
mymalloc_status mymalloc_compact_init(mymalloc_compact *, void *, size_t);
void *mymalloc_compact_alloc(mymalloc_compact *, size_t);
mymalloc_status mymalloc_compact_free(mymalloc_compact *, void *);
mymalloc_heap *mymalloc_heap_create(int);
mymalloc_heap *mymalloc_heap_create_in(void *, size_t, int);
void mymalloc_heap_destroy(mymalloc_heap *);
void *mymalloc_heap_alloc(mymalloc_heap *, size_t);
void *mymalloc_heap_calloc(mymalloc_heap *, size_t, size_t);
void *mymalloc_heap_aligned_alloc(mymalloc_heap *, size_t, size_t);
void *mymalloc_heap_realloc(mymalloc_heap *, void *, size_t);
mymalloc_status mymalloc_heap_free(mymalloc_heap *, void *);
size_t mymalloc_heap_usable_size(mymalloc_heap *, const void *);
size_t mymalloc_heap_stat(mymalloc_heap *, int);
mymalloc_status mymalloc_heap_walk(mymalloc_heap *, int (*)(void *, size_t, int, void *), void *);
mymalloc_status mymalloc_heap_check(mymalloc_heap *);
void mymalloc_heap_reset(mymalloc_heap *);
mymalloc_status mymalloc_heap_snapshot(mymalloc_heap *, const char *);
size_t mymalloc_stat(int);
mymalloc_status mymalloc_check(void);
mymalloc_status mymalloc_snapshot(const char *);
mymalloc_status mymalloc_profile(const char *);
const char *mymalloc_status_text(int);

static void use_process(void) {
    size_t before = mymalloc_stat(MYMALLOC_STAT_LIVE_BYTES);
    void *block = malloc(100000);
    assert(mymalloc_stat(MYMALLOC_STAT_LIVE_BYTES) >= before + 100000);
    free(block);
    assert(mymalloc_stat(MYMALLOC_STAT_LIVE_BYTES) == before);
    assert(mymalloc_check() == MYMALLOC_OK);
    assert(mymalloc_snapshot("process.heap") == MYMALLOC_OK && unlink("process.heap") == 0);
    assert(mymalloc_profile("process.prof") == MYMALLOC_OK && unlink("process.prof") == 0);
    assert(mymalloc_snapshot("missing/file") == MYMALLOC_IO_ERROR && errno == ENOENT);
    assert(strcmp(mymalloc_status_text(MYMALLOC_DOUBLE_FREE), "double free") == 0);
}

static int add_if_used(void *block, size_t usable_size, int in_use, void *total) {
    assert(block);
    *(size_t *)total += in_use ? usable_size : 0;
    return 0;
}

static void use_heap(mymalloc_heap *heap) {
    char *text = mymalloc_heap_calloc(heap, 10, 10);
    assert(text && text[99] == 0);
    text = mymalloc_heap_realloc(heap, strcpy(text, "kept"), 1000);
    assert(strcmp(text, "kept") == 0 && mymalloc_heap_usable_size(heap, text) >= 1000);
    void *aligned = mymalloc_heap_aligned_alloc(heap, 256, 10);
    assert(aligned && (uintptr_t)aligned % 256 == 0);
    assert(!mymalloc_heap_alloc(heap, SIZE_MAX) && errno == ENOMEM);

    size_t used = 0;
    assert(mymalloc_heap_walk(heap, add_if_used, &used) == MYMALLOC_OK);
    assert(used == mymalloc_heap_stat(heap, MYMALLOC_STAT_LIVE_BYTES));
    assert(mymalloc_heap_stat(heap, MYMALLOC_STAT_LIVE_BLOCKS) == 2);
    assert(mymalloc_heap_snapshot(heap, "own.heap") == MYMALLOC_OK && unlink("own.heap") == 0);

    assert(mymalloc_heap_free(heap, text + 16) == MYMALLOC_INTERIOR_POINTER);
    assert(mymalloc_heap_free(heap, &used) == MYMALLOC_FOREIGN_POINTER);
    assert(mymalloc_heap_free(heap, text) == MYMALLOC_OK);
    assert(mymalloc_heap_free(heap, text) == MYMALLOC_DOUBLE_FREE);
    assert(mymalloc_heap_check(heap) == MYMALLOC_OK);
    mymalloc_heap_reset(heap);
    assert(mymalloc_heap_stat(heap, MYMALLOC_STAT_LIVE_BLOCKS) == 0);
    mymalloc_heap_destroy(heap);
}

static void use_arena(void) {
    static char buffer[20000];
    mymalloc_compact arena;
    assert(mymalloc_compact_init(&arena, NULL, 4096) == MYMALLOC_INVALID_ARGUMENT);
    assert(mymalloc_compact_init(&arena, buffer, 1) == MYMALLOC_BUFFER_TOO_SMALL);
    assert(mymalloc_compact_init(&arena, buffer, sizeof buffer) == MYMALLOC_BUFFER_TOO_LARGE);
    assert(mymalloc_compact_init(&arena, buffer, 4096) == MYMALLOC_OK);
    assert(mymalloc_compact_alloc(&arena, 4094) == buffer + 2);
    assert(mymalloc_compact_free(&arena, buffer + 2) == MYMALLOC_OK);
}

int main(void) {
    static char buffer[4096];
    use_process();
    use_heap(mymalloc_heap_create(MYMALLOC_FIRST_FIT));
    use_heap(mymalloc_heap_create_in(buffer, sizeof buffer, MYMALLOC_BEST_FIT));
    use_arena();
}
