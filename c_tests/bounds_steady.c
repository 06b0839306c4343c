/* Steady: a program that repeats itself, and whose swing fits in Kept, stops faulting and making
 * system calls, whichever calls it uses. */
#include "harness.h"

enum { WARM_ROUNDS = 12, ROUNDS = 10 };

static void *by_malloc(size_t size) {
    return malloc(size);
}

static void *by_calloc(size_t size) {
    return calloc(1, size);
}

static void *by_one_realloc(size_t size) {
    return realloc(opaque(malloc(24)), size);
}

static void *by_doubling(size_t size) {
    void *block = NULL;
    for (size_t step = 24; step < size; step *= 2)
        touch_pages(block = realloc(block, step), step);
    return realloc(block, size);
}

static void *by_memalign(size_t size) {
    return memalign(size < MIB ? 256 : 64 * KIB, size);
}

static struct loop {
    void *(*allocate)(size_t size);
    size_t size;
    /* Each round takes a quarter of a tick, beside holes that were freed once and for all. */
    bool is_slow;
} loop;

static void check_that_it_settles(void (*round)(void)) {
    for (int i = 0; i < WARM_ROUNDS; i++)
        round();
    size_t calls = mymalloc_stat(MYMALLOC_STAT_SYSTEM_CALLS), faults = page_faults();
    for (int i = 0; i < ROUNDS; i++)
        round();
    /* The kernel causes a fault now and then, by moving a page. */
    CHECK_THAT(page_faults() - faults, <, ROUNDS);
    CHECK_THAT(mymalloc_stat(MYMALLOC_STAT_SYSTEM_CALLS) - calls, ==, 0);
}

static void fill_and_free(void) {
    static void *blocks[2000];
    size_t count = 0;
    for (; count < COUNT(blocks) && count * loop.size < 6 * MIB; count++)
        touch_pages(blocks[count] = loop.allocate(loop.size), loop.size);
    for (size_t i = 0; i < count; i++)
        free(blocks[i]);
    if (loop.is_slow)
        pass_time(TICK_MS / 4);
}

static void run_loop(void *unused) {
    (void)unused;
    if (loop.is_slow)
        thin_hoard(new_hoard(20000, 8 * MIB), 3);
    for (int i = 0; loop.is_slow && i < WARM_ROUNDS; i++)
        fill_and_free();
    check_that_it_settles(fill_and_free);
}

static void check_each_size(void *(*allocate)(size_t), bool is_slow) {
    static const size_t sizes[] = {SMALL_SIZE, LARGEST_SLAB_SIZE, 5000,
                                   HEAP_SIZE,  2 * MIB,           MAPPED_SIZE};
    page_faults(); /* a child could not skip */
    stop_clock();
    for (size_t i = 0; i < COUNT(sizes); i++) {
        set_context("blocks of %zu bytes", sizes[i]);
        loop = (struct loop){allocate, sizes[i], is_slow};
        expect_silent_success(run_forked(run_loop, NULL));
    }
}

/* Best-fit, which is not the default, wanders among equal holes and leaves pages to age. */
#define LOOPS(allocate)                                                                            \
    TEST_WITH(allocate, TWO_WAYS) {                                                                \
        check_each_size(allocate, false);                                                          \
    }                                                                                              \
    TEST_WITH(allocate##_across_ticks_among_cold_holes, "MYMALLOC_POLICY=first-fit" TWO_WAYS) {    \
        check_each_size(allocate, true);                                                           \
    }

LOOPS(by_malloc)
LOOPS(by_calloc)
LOOPS(by_one_realloc)
LOOPS(by_doubling)
LOOPS(by_memalign)

static void small_objects_then_a_table(void) {
    delete_chain(new_chain(400, 16 * MIB));
    free(opaque(calloc(1, 64 * MIB)));
}

/* The table may be mapped each time, but must not cost the objects their pages. */
TEST_WITH(small_objects_in_turn_with_an_untouched_table, TWO_WAYS) {
    stop_clock();
    struct chain first = new_chain(400, 16 * MIB);
    CHECK(malloc(HEAP_SIZE));
    delete_chain(first);
    for (int i = 0; i < WARM_ROUNDS; i++)
        small_objects_then_a_table();
    size_t before = page_faults();
    for (int i = 0; i < ROUNDS; i++)
        small_objects_then_a_table();
    CHECK_THAT(page_faults() - before, <, 64 * ROUNDS);
}
