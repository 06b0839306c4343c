/* Held: memory is held only because the program wrote to it. Huge pages may add 16 MiB and an
 * eighth of what it wrote, and what counts as returned is free in the kernel too. */
#include "harness.h"

/* `pages` counts those of the headers too. */
static void check_held(size_t before, size_t pages) {
    size_t written = pages * page_size();
    CHECK_THAT(anonymous_bytes(), <=, before + written + written / 8 + 16 * MIB);
}

static void skip_unless_pages_are_small(void) {
    if (page_size() > 4 * KIB)
        skip("huge pages are larger than these blocks");
}

TEST_WITH(tables_that_are_read_all_over_and_written_once, TWO_WAYS) {
    enum { TABLES = 300 };
    size_t before = anonymous_bytes();
    for (int i = 0; i < TABLES; i++) {
        char *table = calloc(1, MIB);
        CHECK(table && is_zero(table, MIB));
        table[MIB / 2] = 1;
    }
    check_held(before, 2 * TABLES);
}

/* Whatever the dense blocks earn, the sparse ones would spend. */
TEST_WITH(dense_and_sparse_blocks_in_turn, TWO_WAYS) {
    skip_unless_pages_are_small();
    size_t before = anonymous_bytes(), pages = 0;
    for (size_t size = 256 * KIB; size <= 64 * MIB; size *= 4)
        for (size_t total = 0; total < 128 * MIB; total += 2 * size) {
            set_context("blocks of %zu bytes", size);
            touch_pages(malloc(size), size);
            touch_pages(malloc(size), 1);
            check_held(before, pages += size / page_size() + 3);
        }
}

/* Advice reaches ahead of the dense blocks, to where the sparse ones will lie. */
TEST_WITH(runs_of_dense_and_sparse_blocks_in_turn, TWO_WAYS) {
    skip_unless_pages_are_small();
    size_t before = anonymous_bytes(), pages = 0, size = 256 * KIB;
    for (size_t i = 0; i < 1600; i++) {
        size_t used = i % 24 < 8 ? size : 1;
        touch_pages(malloc(size), used);
        pages += used / page_size() + 1;
    }
    check_held(before, pages);
}

static void leave_sparse_survivors(void) {
    stop_clock();
    hidden_bytes(); /* skips before the work is done */
    struct hoard hoard = new_hoard(20000, 256 * MIB);
    shuffle_hoard(hoard);
    thin_hoard(hoard, 50);
}

static void check_that_returned_pages_are_free(void) {
    CHECK_THAT(returned_bytes(), >, 128 * MIB);
    CHECK_THAT(hidden_bytes(), <=, 16 * MIB);
}

TEST_WITH(pages_returned_by_a_trim_are_free, TWO_WAYS) {
    leave_sparse_survivors();
    malloc_trim(0);
    check_that_returned_pages_are_free();
}

TEST_WITH(pages_returned_unasked_are_free, TWO_WAYS) {
    leave_sparse_survivors();
    check_that_returned_pages_are_free();
    pass_time(4 * TICK_MS);
    check_that_returned_pages_are_free();
}
