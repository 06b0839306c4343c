/* realloc keeps contents, works in place where it can, and is never quadratic. */
#include "harness.h"

static size_t smaller(size_t a, size_t b) {
    return a < b ? a : b;
}

TEST(contents_survive_between_any_two_sizes) {
    static const size_t sizes[] = {1,    16,       17,           100,    1024,       1025,
                                   5000, 32 * KIB, 32 * KIB + 1, 300000, 2 * MIB + 3};
    for (size_t from = 0; from < COUNT(sizes); from++) {
        for (size_t to = 0; to < COUNT(sizes); to++) {
            set_context("from %zu to %zu", sizes[from], sizes[to]);
            void *block = malloc(sizes[from]);
            void *neighbour = (from + to) % 2 ? new_block(sizes[from]) : NULL;
            size_t usable = malloc_usable_size(block);
            fill(block, usable, to);
            block = realloc(block, sizes[to]);
            CHECK(is_aligned(block, 16));
            CHECK(holds(block, smaller(usable, sizes[to]), to));
            CHECK_THAT(malloc_usable_size(block), >=, sizes[to]);
            memset(block, 0xff, malloc_usable_size(block));
            free(block);
            delete_block(neighbour);
        }
    }
}

TEST(contents_survive_to_and_from_a_mapping) {
    static const size_t sizes[] = {100, 33 * MIB, 200 * MIB, 33 * MIB + 1, 2 * MIB, 64 * MIB, 50};
    void *block = NULL;
    size_t filled = 0;
    for (size_t i = 0; i < COUNT(sizes); i++) {
        set_context("to %zu", sizes[i]);
        block = realloc(block, sizes[i]);
        CHECK(is_aligned(block, 16) && holds(block, smaller(filled, sizes[i]), i));
        filled = smaller(sizes[i], 33 * MIB);
        fill(block, filled, i + 1);
        CHECK_THAT(malloc_usable_size(block), >=, sizes[i]);
        CHECK_HEAP();
    }
    free(block);
}

TEST(size_zero_frees) {
    static const size_t sizes[] = {SMALL_SIZE, HEAP_SIZE, MAPPED_SIZE};
    size_t before = live_bytes();
    for (size_t i = 0; i < 3000; i++) {
        void *block = malloc(sizes[i % COUNT(sizes)]);
        errno = EDOM;
        CHECK((i % 2 ? realloc(block, 0) : reallocarray(block, 0, 8)) == NULL);
        CHECK_THAT(errno, ==, EDOM);
    }
    CHECK_THAT(live_bytes(), <, before + 16 * KIB);
}

TEST(reallocarray_multiplies) {
    void *block = reallocarray(NULL, 10, 12);
    fill(block, 120, 1);
    block = reallocarray(block, 1000, 12);
    CHECK(holds(block, 120, 1));
    CHECK_THAT(malloc_usable_size(block), >=, 12000);
    free(block);
}

TEST(the_usable_size_needs_no_move) {
    for (size_t size = 1; size < 2 * MAPPED_SIZE; size += 1 + size / 2) {
        set_context("size %zu", size);
        void *block = malloc(size);
        CHECK(realloc(opaque(block), malloc_usable_size(block)) == block);
        free(block);
    }
}

TEST(shrinks_in_place_and_releases_the_rest) {
    void *block = malloc(10 * HEAP_SIZE), *guard = new_block(10 * HEAP_SIZE);
    size_t before = live_bytes();
    CHECK(realloc(opaque(block), HEAP_SIZE) == block);
    CHECK_THAT(live_bytes(), <, before - 8 * HEAP_SIZE);
    CHECK(overlap(malloc(8 * HEAP_SIZE), 8 * HEAP_SIZE, block, 10 * HEAP_SIZE));
    delete_block(guard);
}

TEST(grows_in_place_into_a_free_neighbour) {
    void *block = malloc(HEAP_SIZE), *neighbour = malloc(HEAP_SIZE), *guard = new_block(HEAP_SIZE);
    free(neighbour);
    CHECK(realloc(opaque(block), HEAP_SIZE + 1000) == block);
    CHECK(realloc(opaque(block), 2 * HEAP_SIZE) == block);
    memset(block, 0xff, 2 * HEAP_SIZE);
    delete_block(guard);
}

/* Growing side by side, each buffer is in the other's way. A remapped block is not copied, so only
 * the sizes below that point count. */
TEST(growth_in_small_steps_copies_a_linear_amount) {
    enum { STEP = 64, FINAL = 1 << 20 };
    char *buffers[3] = {0};
    size_t copied = 0;
    for (size_t size = STEP; size <= FINAL; size += STEP) {
        for (size_t i = 0; i < COUNT(buffers); i++) {
            uintptr_t old = (uintptr_t)buffers[i];
            buffers[i] = realloc(buffers[i], size);
            copied += (uintptr_t)buffers[i] == old ? 0 : size;
            fill(buffers[i] + size - STEP, STEP, size + i);
        }
    }
    CHECK_THAT(copied, <, 32 * COUNT(buffers) * FINAL);
    for (size_t size = STEP; size <= FINAL; size += STEP)
        for (size_t i = 0; i < COUNT(buffers); i++)
            CHECK(holds(buffers[i] + size - STEP, STEP, size + i));
}

/* Copying a block would read its untouched pages. That ends once it is long enough to be mapped. */
TEST(large_blocks_grow_without_copying) {
    void *buffers[2] = {0};
    size_t final = 256 * MIB, before = anonymous_bytes();
    for (size_t size = 256 * KIB; size <= final; size += 256 * KIB)
        for (size_t i = 0; i < COUNT(buffers); i++)
            CHECK(buffers[i] = realloc(buffers[i], size));
    for (size_t i = 0; i < COUNT(buffers); i++)
        CHECK_THAT(resident_in(buffers[i], final), <, MAPPED_SIZE);
    CHECK_THAT(anonymous_bytes(), <, before + final / 16);
}

/* Advice on part of a block splits its mapping, and mremap refuses a range that spans two. */
TEST(a_block_with_advice_on_part_of_it_still_grows) {
    char *block = valloc(MAPPED_SIZE);
    fill(block, 2 * MIB, 1);
    CHECK(madvise(block + MIB, MIB, MADV_DONTDUMP) == 0);
    block = realloc(block, 2 * MAPPED_SIZE);
    CHECK(block && holds(block, 2 * MIB, 1));
    free(block);
}
