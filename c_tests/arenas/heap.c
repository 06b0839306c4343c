/* The calls of an explicit heap, on both kinds of heap and under both policies. */

#include <errno.h>
#include <string.h>

#include "common.h"

#define REQUIRE_FAILS(call, error) REQUIRE((errno = 0, (call) == NULL && errno == (error)))

static void release(mymalloc_heap *heap, void *block) {
    REQUIRE(mymalloc_heap_free(heap, block) == MYMALLOC_OK);
}

static char *filled(mymalloc_heap *heap, size_t size, int byte) {
    char *block = mymalloc_heap_alloc(heap, size);
    REQUIRE(block && (uintptr_t)block % 16 == 0);
    REQUIRE(mymalloc_heap_usable_size(heap, block) >= size);
    return memset(block, byte, size);
}

static void test_sizes_and_alignments(mymalloc_heap *heap) {
    REQUIRE(filled(heap, 0, 0) != filled(heap, 0, 0));
    for (size_t size = 1; size < 200000; size += size / 2 + 1) {
        release(heap, filled(heap, size, 0xff));
        void *zeroed = mymalloc_heap_calloc(heap, size, 2);
        REQUIRE(zeroed && is_filled(zeroed, 0, 2 * size));
        release(heap, zeroed);
    }
    for (size_t alignment = 1; alignment <= 1 << 17; alignment *= 2) {
        void *block = mymalloc_heap_aligned_alloc(heap, alignment, 100);
        REQUIRE(block && (uintptr_t)block % alignment == 0);
    }
}

static void test_impossible_requests(mymalloc_heap *heap) {
    char *block = filled(heap, 100, 1);
    for (size_t size = SIZE_MAX; size > SIZE_MAX >> 20; size /= 2) {
        REQUIRE_FAILS(mymalloc_heap_alloc(heap, size), ENOMEM);
        REQUIRE_FAILS(mymalloc_heap_realloc(heap, block, size), ENOMEM);
        REQUIRE_FAILS(mymalloc_heap_aligned_alloc(heap, size / 2 + 1, 1), ENOMEM);
    }
    REQUIRE_FAILS(mymalloc_heap_calloc(heap, SIZE_MAX / 2 + 2, 2), ENOMEM);
    REQUIRE_FAILS(mymalloc_heap_aligned_alloc(heap, 0, 1), EINVAL);
    REQUIRE_FAILS(mymalloc_heap_aligned_alloc(heap, 48, 1), EINVAL);
    REQUIRE(is_filled(block, 1, 100) && mymalloc_heap_stat(heap, MYMALLOC_STAT_LIVE_BLOCKS) == 1);
}

static void test_realloc(mymalloc_heap *heap) {
    char *block = mymalloc_heap_realloc(heap, NULL, 100);
    REQUIRE(block && memset(block, 1, 100));
    REQUIRE(mymalloc_heap_realloc(heap, block, 200000) == block);
    REQUIRE(mymalloc_heap_realloc(heap, block, 50) == block);
    REQUIRE(mymalloc_heap_usable_size(heap, block) == 56);
    char *neighbour = filled(heap, 100, 2);
    char *moved = mymalloc_heap_realloc(heap, block, 5000);
    REQUIRE(moved && moved != block && is_filled(moved, 1, 50) && is_filled(neighbour, 2, 100));
    REQUIRE(mymalloc_heap_realloc(heap, moved, 0) == NULL);
    REQUIRE(mymalloc_heap_stat(heap, MYMALLOC_STAT_LIVE_BLOCKS) == 1);
}

static void require_refused(mymalloc_heap *heap, void *ptr, mymalloc_status mistake) {
    size_t free_bytes = mymalloc_heap_stat(heap, MYMALLOC_STAT_FREE_BYTES);
    REQUIRE(mymalloc_heap_free(heap, ptr) == mistake);
    REQUIRE_FAILS(mymalloc_heap_realloc(heap, ptr, 10), EINVAL);
    REQUIRE_FAILS(mymalloc_heap_realloc(heap, ptr, 0), EINVAL);
    REQUIRE(mymalloc_heap_usable_size(heap, ptr) == 0);
    REQUIRE(mymalloc_heap_stat(heap, MYMALLOC_STAT_FREE_BYTES) == free_bytes);
}

static void test_mistakes(mymalloc_heap *heap) {
    mymalloc_heap *other = mymalloc_heap_create(MYMALLOC_FIRST_FIT);
    char *first = filled(heap, 100, 1), *second = filled(heap, 100, 2), *kept = filled(heap, 99, 3);
    char *from_malloc = malloc(100);
    release(heap, first);
    release(heap, second);
    release(heap, NULL);
    require_refused(heap, first, MYMALLOC_DOUBLE_FREE);
    require_refused(heap, second, MYMALLOC_DOUBLE_FREE);
    require_refused(heap, kept + 1, MYMALLOC_INTERIOR_POINTER);
    require_refused(heap, kept + 16, MYMALLOC_INTERIOR_POINTER);
    require_refused(other, kept, MYMALLOC_FOREIGN_POINTER);
    require_refused(heap, filled(other, 100, 4), MYMALLOC_FOREIGN_POINTER);
    require_refused(heap, from_malloc, MYMALLOC_FOREIGN_POINTER);
    require_refused(heap, heap, MYMALLOC_FOREIGN_POINTER);
    REQUIRE(is_filled(kept, 3, 99));
    free(from_malloc);
    mymalloc_heap_destroy(other);
}

static void test_damage_is_remembered_until_reset(mymalloc_heap *heap) {
    char *block = filled(heap, 24, 1);
    memset(block, 'x', 24 + 8);
    REQUIRE(mymalloc_heap_check(heap) == MYMALLOC_CORRUPTED);
    REQUIRE(filled(heap, 24, 2) > block && is_filled(block, 'x', 24));
    REQUIRE(mymalloc_heap_check(heap) == MYMALLOC_CORRUPTED);
    mymalloc_heap_reset(heap);
}

struct tally {
    size_t blocks[2], bytes[2];
    char *previous;
};

static int count_block(void *block, size_t usable_size, int in_use, void *context) {
    struct tally *tally = context;
    REQUIRE(!tally->previous || (char *)block > tally->previous);
    tally->previous = block;
    tally->blocks[in_use]++;
    tally->bytes[in_use] += usable_size;
    return 0;
}

static int count_one_block(void *block, size_t usable_size, int in_use, void *context) {
    return !count_block(block, usable_size, in_use, context);
}

static int free_block(void *block, size_t usable_size, int in_use, void *heap) {
    if (in_use) {
        REQUIRE(mymalloc_heap_usable_size(heap, block) == usable_size);
        release(heap, block);
    }
    return 0;
}

static void test_walk_and_figures(mymalloc_heap *heap) {
    char *blocks[10];
    for (int i = 0; i < 10; i++) {
        blocks[i] = filled(heap, 1000, i);
    }
    release(heap, blocks[2]);
    release(heap, blocks[5]);

    struct tally all = {0}, one = {0};
    REQUIRE(mymalloc_heap_walk(heap, count_block, &all) == MYMALLOC_OK);
    REQUIRE(all.blocks[1] == 8 && all.bytes[1] == 8000 && all.blocks[0] == 3);
    REQUIRE(mymalloc_heap_stat(heap, MYMALLOC_STAT_LIVE_BLOCKS) == 8);
    REQUIRE(mymalloc_heap_stat(heap, MYMALLOC_STAT_LIVE_BYTES) == 8000);
    REQUIRE(mymalloc_heap_stat(heap, MYMALLOC_STAT_FREE_BLOCKS) == 3);
    REQUIRE(mymalloc_heap_stat(heap, MYMALLOC_STAT_FREE_BYTES) == all.bytes[0] + 3 * 8);
    REQUIRE(mymalloc_heap_stat(heap, MYMALLOC_STAT_HEAP_BYTES) == all.bytes[0] + 8000 + 11 * 8);
    REQUIRE(mymalloc_heap_stat(heap, MYMALLOC_STAT_LARGEST_FREE) == all.bytes[0] - 2000);
    REQUIRE(mymalloc_heap_stat(heap, MYMALLOC_STAT_TOP_FREE_BYTES) == all.bytes[0] - 2000 + 8);
    REQUIRE(mymalloc_heap_stat(heap, -1) == 0);

    REQUIRE(mymalloc_heap_walk(heap, count_one_block, &one) == MYMALLOC_OK);
    REQUIRE(one.previous == blocks[0]);
    REQUIRE(mymalloc_heap_walk(heap, NULL, NULL) == MYMALLOC_INVALID_ARGUMENT);
    REQUIRE(mymalloc_heap_walk(heap, free_block, heap) == MYMALLOC_OK);
    REQUIRE(mymalloc_heap_stat(heap, MYMALLOC_STAT_LIVE_BLOCKS) == 0);
}

static void test_policy(mymalloc_heap *heap, mymalloc_policy policy) {
    char *wide = filled(heap, 500, 0);
    filled(heap, 1, 0);
    char *snug = filled(heap, 100, 0);
    filled(heap, 1, 0);
    release(heap, wide);
    release(heap, snug);
    REQUIRE(filled(heap, 100, 0) == (policy == MYMALLOC_FIRST_FIT ? wide : snug));
}

static void test_heap(mymalloc_heap *heap, mymalloc_policy policy) {
    static void (*const tests[])(mymalloc_heap *) = {
        test_sizes_and_alignments, test_impossible_requests,
        test_realloc,              test_mistakes,
        test_walk_and_figures,     test_damage_is_remembered_until_reset,
    };
    REQUIRE(heap);
    for (size_t i = 0; i < LENGTH(tests); i++) {
        tests[i](heap);
        REQUIRE(mymalloc_heap_check(heap) == MYMALLOC_OK);
        mymalloc_heap_reset(heap);
        REQUIRE(mymalloc_heap_stat(heap, MYMALLOC_STAT_LIVE_BYTES) == 0);
    }
    test_policy(heap, policy);
    mymalloc_heap_destroy(heap);
}

static void test_bad_arguments(void) {
    char buffer[4096];
    REQUIRE_FAILS(mymalloc_heap_create(2), EINVAL);
    REQUIRE_FAILS(mymalloc_heap_create_in(buffer, sizeof buffer, -1), EINVAL);
    REQUIRE_FAILS(mymalloc_heap_create_in(NULL, sizeof buffer, MYMALLOC_BEST_FIT), EINVAL);
    REQUIRE_FAILS(mymalloc_heap_create_in(buffer, SIZE_MAX, MYMALLOC_BEST_FIT), EINVAL);
    for (size_t size = 0; size < 256; size++) {
        REQUIRE_FAILS(mymalloc_heap_create_in(buffer + 1, size, MYMALLOC_BEST_FIT), ENOMEM);
    }
    REQUIRE_FAILS(mymalloc_heap_alloc(NULL, 1), EINVAL);
    REQUIRE_FAILS(mymalloc_heap_calloc(NULL, 1, 1), EINVAL);
    REQUIRE_FAILS(mymalloc_heap_aligned_alloc(NULL, 64, 1), EINVAL);
    require_refused(NULL, buffer, MYMALLOC_INVALID_ARGUMENT);
    REQUIRE(mymalloc_heap_walk(NULL, count_block, NULL) == MYMALLOC_INVALID_ARGUMENT);
    REQUIRE(mymalloc_heap_check(NULL) == MYMALLOC_INVALID_ARGUMENT);
    mymalloc_heap_reset(NULL);
    mymalloc_heap_destroy(NULL);
}

int main(void) {
    static char buffer[1 << 20];
    for (mymalloc_policy policy = MYMALLOC_FIRST_FIT; policy <= MYMALLOC_BEST_FIT; policy++) {
        test_heap(mymalloc_heap_create(policy), policy);
        test_heap(mymalloc_heap_create_in(buffer + 3, sizeof buffer - 3, policy), policy);
    }
    test_bad_arguments();
    return 0;
}
