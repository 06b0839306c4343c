/* Running out of memory, of address space and of mappings. */
#include "harness.h"

#include <sys/personality.h>
#include <sys/resource.h>

#define LIMIT (64 * MIB)

struct filling {
    size_t block_size;
    struct chain chain;
};

static void fill_up(void *argument) {
    struct filling *filling = argument;
    errno = 0;
    filling->chain = new_chain(filling->block_size, 2 * LIMIT);
    CHECK_THAT(errno, ==, ENOMEM);
}

static void exhaust_and_recover(size_t left, size_t block_size, bool in_other_thread) {
    set_context("blocks of %zu bytes, %zu bytes left", block_size, left);
    struct filling filling = {.block_size = block_size};
    if (in_other_thread)
        on_other_thread(fill_up, &filling);
    else
        fill_up(&filling);
    CHECK_THAT(filling.chain.bytes, >=, left / 10 * 8);
    CHECK_THAT(filling.chain.bytes, <=, LIMIT);
    CHECK_REFUSED(calloc(1, 8 * MIB), ENOMEM);
    CHECK_REFUSED(memalign(4096, 8 * MIB), ENOMEM);
    CHECK_REFUSED(realloc(opaque(filling.chain.first), MAPPED_SIZE), ENOMEM);
    CHECK_HEAP();
    delete_chain(filling.chain);

    void *large = malloc(left / 4 * 3);
    touch_pages(large, left / 4 * 3);
    CHECK_REFUSED(realloc(opaque(large), LIMIT + MIB), ENOMEM);
    free(large);
}

static void exhaust_at_each_size(size_t left) {
    exhaust_and_recover(left, 200, false);
    exhaust_and_recover(left, 5000, false);
    exhaust_and_recover(left, MIB, false);
}

static size_t left_of(const char *field) {
    return LIMIT - status_number(field) * KIB;
}

SCENARIO(address_space) {
    exhaust_at_each_size(left_of("VmSize:"));
}

SCENARIO(address_space_without_the_break) {
    block_the_break();
    exhaust_at_each_size(left_of("VmSize:"));
}

SCENARIO(address_space_filled_by_a_sleeping_thread) {
    on_other_thread(free, NULL);
    exhaust_and_recover(left_of("VmSize:"), 200, true);
}

SCENARIO(data) {
    exhaust_at_each_size(left_of("VmData:"));
}

static void start_limited(int resource, const char *scenario) {
    skip_if_emulated("the limit would apply to the emulator");
    CHECK(setrlimit(resource, &(struct rlimit){LIMIT, LIMIT}) == 0);
    expect_silent_success(run_scenario(scenario, NULL));
}

TEST(rlimit_as) {
    start_limited(RLIMIT_AS, "address_space");
}

TEST(rlimit_as_with_the_break_blocked) {
    start_limited(RLIMIT_AS, "address_space_without_the_break");
}

TEST(rlimit_as_with_threads) {
    start_limited(RLIMIT_AS, "address_space_filled_by_a_sleeping_thread");
}

TEST(rlimit_data) {
    start_limited(RLIMIT_DATA, "data");
}

TEST_WITH(mymalloc_limit, "MYMALLOC_LIMIT=64M") {
    exhaust_at_each_size(LIMIT);
}

static void *allocate_with_nothing_left(void *gate) {
    pthread_barrier_wait(gate);
    delete_chain(new_chain(100, LIMIT));
    CHECK_REFUSED(malloc(MIB), ENOMEM);
    return NULL;
}

TEST_WITH(a_threads_first_call_finds_nothing_left, "MYMALLOC_LIMIT=8M") {
    pthread_barrier_t gate;
    pthread_barrier_init(&gate, NULL, 2);
    pthread_t thread = start_thread(allocate_with_nothing_left, &gate);
    struct chain large = new_chain(HEAP_SIZE, LIMIT), small = new_chain(16, LIMIT);
    pthread_barrier_wait(&gate);
    join_thread(thread);
    delete_chain(large);
    delete_chain(small);
}

/* Spares the earliest blocks, which may be in the heap, where freeing them would leave holes. */
static void free_every_second(struct chain chain) {
    int passed = 0;
    for (void **block = chain.first; block && *block; block = *block)
        if (++passed > 200) {
            void **next = *block;
            *block = *next;
            free(next);
        }
}

static struct chain thinned;

static void *fill_then_thin(void *gate) {
    thinned = new_chain(64, 4 * MIB);
    pthread_barrier_wait(gate);
    pthread_barrier_wait(gate);
    free_every_second(thinned);
    return NULL;
}

TEST_WITH(the_last_free_objects_are_those_of_an_ended_thread, "MYMALLOC_LIMIT=8M") {
    pthread_barrier_t gate;
    pthread_barrier_init(&gate, NULL, 2);
    pthread_t thread = start_thread(fill_then_thin, &gate);
    pthread_barrier_wait(&gate);
    struct chain rest = new_chain(64, LIMIT);
    pthread_barrier_wait(&gate);
    join_thread(thread);
    struct chain reused = new_chain(64, MIB);
    CHECK_THAT(reused.bytes, ==, MIB);
    delete_chain(reused);
    delete_chain(rest);
    delete_chain(thinned);
}

TEST_WITH(realloc_finds_the_last_free_objects, "MYMALLOC_LIMIT=32M") {
    void *blocks[50];
    for (size_t i = 0; i < COUNT(blocks); i++)
        CHECK((blocks[i] = malloc(100)));
    free_every_second(thinned = new_chain(64 * KIB, LIMIT));
    for (size_t i = 0; i < COUNT(blocks); i++)
        CHECK(realloc(blocks[i], 64 * KIB));
    delete_chain(thinned);
}

static void ask_in_every_way(size_t size) {
    void *block = malloc(100), *result = block;
    CHECK_REFUSED(malloc(size), ENOMEM);
    CHECK_REFUSED(calloc(1, size), ENOMEM);
    CHECK_REFUSED(realloc(opaque(block), size), ENOMEM);
    CHECK_REFUSED(reallocarray(opaque(block), size, 1), ENOMEM);
    CHECK_REFUSED(memalign(64, size), ENOMEM);
    CHECK_REFUSED(aligned_alloc(64, size), ENOMEM);
    CHECK_REFUSED(valloc(size), ENOMEM);
    CHECK_REFUSED(pvalloc(size), ENOMEM);
    errno = 0;
    CHECK(posix_memalign(&result, 64, size) == ENOMEM && errno == ENOMEM && result == block);
    free(block);
}

static void check_refusal_returns_nothing(size_t size) {
    set_context("%zu bytes", size);
    delete_chain(new_chain(3000, MIB));
    ask_in_every_way(opaque_size(size));
    CHECK(mymalloc_stat(MYMALLOC_STAT_RETURNED_BYTES) == 0);
}

TEST(a_size_beyond_the_address_space_leaves_the_working_set_alone) {
    stop_clock();
    check_refusal_returns_nothing(SIZE_MAX - 8);
    check_refusal_returns_nothing(PTRDIFF_MAX);
    check_refusal_returns_nothing((size_t)1 << 57);
    CHECK_REFUSED(memalign((size_t)1 << 62, 1), ENOMEM);
    CHECK(mymalloc_stat(MYMALLOC_STAT_RETURNED_BYTES) == 0);
}

TEST_WITH(a_size_beyond_our_limit_leaves_the_working_set_alone, "MYMALLOC_LIMIT=64M") {
    stop_clock();
    check_refusal_returns_nothing(LIMIT + 1);
}

SCENARIO(beyond_the_kernels_limit) {
    stop_clock();
    check_refusal_returns_nothing(2 * LIMIT);
}

TEST(a_size_beyond_the_kernels_limit_leaves_the_working_set_alone) {
    start_limited(RLIMIT_DATA, "beyond_the_kernels_limit");
}

TEST(nothing_huge_is_reserved_up_front) {
    churn(1000);
    CHECK_THAT(status_number("VmSize:") * KIB - library_gap_bytes(), <, 16 * MIB);
}

SCENARIO(every_route) {
    use_every_route();
}

TEST(other_address_space_layouts) {
    static const int layouts[] = {ADDR_COMPAT_LAYOUT, ADDR_NO_RANDOMIZE};
    for (size_t i = 0; i < COUNT(layouts); i++) {
        if (personality(layouts[i]) < 0)
            skip("the layout cannot be changed");
        expect_silent_success(run_scenario("every_route", NULL));
    }
}

/* The kernel allows a process about 65,000 mappings. */
static void check_mappings_with_holes(size_t count, size_t size, size_t most) {
    skip_if_emulated("the emulator tracks every page of the address space");
    static void *blocks[100000];
    for (size_t i = 0; i < count; i++)
        CHECK(blocks[i] = malloc(size));
    for (size_t i = 0; i < count; i += 2)
        free(blocks[i]);
    malloc_trim(0);
    CHECK_THAT(mapping_count(), <, most);
}

TEST(large_blocks_with_holes_need_few_mappings) {
    check_mappings_with_holes(100000, 132 * KIB, 200);
}

TEST(large_blocks_with_the_break_blocked_need_few_mappings) {
    block_the_break();
    check_mappings_with_holes(20000, 132 * KIB, 200);
}

TEST(huge_blocks_with_holes_need_a_bounded_number_of_mappings) {
    check_mappings_with_holes(5000, 32 * MIB, 1200);
}

static void *allocate_and_trim(void *unused) {
    for (int round = 0; round < 3000; round++) {
        void *block = malloc(3 * MIB);
        CHECK(block);
        touch_pages(block, 64 * KIB);
        free(block);
        malloc_trim(0);
    }
    return unused;
}

/* The only hole is out of reach while another thread returns its pages. */
TEST_WITH(a_trim_in_another_thread_causes_no_refusal, "MYMALLOC_LIMIT=48M") {
    struct chain hole = new_chain(MIB, 40 * MIB), rest = new_chain(MIB, LIMIT);
    delete_chain(hole);
    run_threads(3, allocate_and_trim);
    delete_chain(rest);
}
