/* A realloc that shrinks never fails, even if no memory is left for a smaller block. */
#include "harness.h"

#define LIMITED "MYMALLOC_LIMIT=4M"

static void free_with_too_small_a_size(void *block) {
    free_sized(block, malloc_usable_size(block) / 8);
}

static void check_that_too_small_a_size_is_caught(void *block) {
    expect_report(run_forked(free_with_too_small_a_size, block), "free_sized.*wrong size");
    free(block);
}

static void shrink_with_nothing_left(size_t size, size_t smaller) {
    set_context("from %zu bytes to %zu", size, smaller);
    make_size_popular(size);
    void *block = malloc(size), *other = malloc(size);
    CHECK(block && other);
    fill(block, size, 1);
    struct chain rest[] = {new_chain(HEAP_SIZE, SIZE_MAX), new_chain(smaller, SIZE_MAX)};
    /* Had it moved, memory would not have been short. */
    CHECK(realloc(opaque(block), smaller) == block && holds(block, smaller, 1));
    free_sized(block, smaller);
    void *successor = malloc(size);
    for (size_t i = 0; i < COUNT(rest); i++)
        delete_chain(rest[i]);
    check_that_too_small_a_size_is_caught(other);
    check_that_too_small_a_size_is_caught(successor ?: malloc(size));
}

TEST_WITH(a_small_object_is_freed_with_its_new_size, LIMITED) {
    shrink_with_nothing_left(LARGEST_SLAB_SIZE, 100);
    shrink_with_nothing_left(400, 16);
}

TEST_WITH(a_heap_block_is_freed_with_its_new_size, LIMITED) {
    shrink_with_nothing_left(4000, 100);
    shrink_with_nothing_left(4000, 1500);
    shrink_with_nothing_left(LARGEST_CACHED_SIZE, 3000);
    shrink_with_nothing_left(HEAP_SIZE, 16);
}
