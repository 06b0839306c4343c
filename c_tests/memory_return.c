/* Freed memory goes back to the system or to other threads. */
#include "harness.h"

#include <semaphore.h>
#include <sys/prctl.h>

TEST(a_big_drop_below_one_survivor_returns_at_once) {
    size_t before = resident_bytes();
    struct chain chain = new_chain(400, 500 * MIB);
    void *survivor = new_block(400);
    CHECK_THAT(resident_bytes(), >=, before + 500 * MIB);
    delete_chain(chain);
    CHECK_THAT(resident_bytes(), <, 64 * MIB);
    malloc_trim(0);
    CHECK_THAT(resident_bytes(), <, 16 * MIB);
    delete_block(survivor);
}

static void fill_and_free(size_t block_size, int rounds) {
    while (rounds--)
        delete_chain(new_chain(block_size, 40 * MIB));
}

TEST_WITH(a_big_drop_returns_even_after_a_loop_has_taught_patience, TWO_WAYS) {
    stop_clock();
    for (int round = 0; round < 4; round++) {
        set_context("round %d", round);
        struct chain chain = new_chain(400, 250 * MIB);
        void *survivor = new_block(400);
        delete_chain(chain);
        CHECK_KEPT();
        delete_block(survivor);
    }
}

TEST(large_blocks_reuse_the_slabs_that_a_loop_kept) {
    for (int round = 0; round < 4; round++)
        delete_chain(new_chain(400, 24 * MIB));
    size_t before = status_number("VmHWM:") * KIB;
    new_chain(MIB, 24 * MIB);
    CHECK_THAT(status_number("VmHWM:") * KIB, <, before + 8 * MIB);
}

static void check_that_faults_stop(size_t block_size) {
    stop_clock();
    size_t start = page_faults();
    fill_and_free(block_size, 1);
    size_t first_round = page_faults() - start;
    fill_and_free(block_size, 4);
    size_t settled = page_faults(), heap = heap_bytes();
    fill_and_free(block_size, 3);
    CHECK_THAT(page_faults() - settled, <, first_round / 10);
    CHECK_THAT(heap_bytes(), <, heap + 8 * MIB);
}

TEST(a_loop_over_small_objects_stops_faulting) {
    check_that_faults_stop(1000);
}

TEST_WITH(a_loop_over_large_blocks_stops_faulting, "MYMALLOC_HUGE_PAGES=0") {
    check_that_faults_stop(MIB);
}

static void resize_at_random(uint64_t *random, int steps) {
    static void *blocks[100];
    while (steps--) {
        void **slot = &blocks[next_random(random) % COUNT(blocks)];
        CHECK((*slot = realloc(*slot, 1 + next_random(random) % 400000)));
    }
}

TEST(a_fragmented_heap_that_churns_stops_returning_pages) {
    uint64_t random = 1;
    resize_at_random(&random, 10000);
    size_t settled = mymalloc_stat(MYMALLOC_STAT_RETURNED_BYTES);
    resize_at_random(&random, 10000);
    CHECK_THAT(mymalloc_stat(MYMALLOC_STAT_RETURNED_BYTES) - settled, <, 32 * MIB);
}

TEST(no_thread_is_started_by_default) {
    fill_and_free(1000, 2);
    CHECK_THAT(status_number("Threads:"), ==, 1);
}

/* Waits as long as the runner allows: how soon the memory returns is not under test. */
TEST_WITH(background_purge_returns_kept_memory, "MYMALLOC_BACKGROUND_PURGE=1" MOSTLY_SLEEPS) {
    fill_and_free(1000, 4);
    while (resident_bytes() >= 16 * MIB)
        usleep(20000);
    CHECK_THAT(status_number("Threads:"), ==, 2);
}

static void allocate_chain(void *chain) {
    *(struct chain *)chain = new_chain(400, 48 * MIB);
}

TEST(memory_freed_for_a_sleeping_thread_is_reused) {
    struct chain chain;
    on_other_thread(allocate_chain, &chain);
    size_t full = resident_bytes();
    delete_chain(chain);
    chain = new_chain(720, 48 * MIB);
    CHECK_THAT(resident_bytes(), <, full + 8 * MIB);
}

enum { QUEUE = 8, BATCHES = 600 };
#define BATCH_BYTES (256 * KIB)
static struct chain queue[QUEUE];
static sem_t filled, emptied;

static void *consume(void *unused) {
    for (size_t i = 0; i < BATCHES; i++) {
        sem_wait(&filled);
        delete_chain(queue[i % QUEUE]);
        sem_post(&emptied);
    }
    return unused;
}

TEST(a_producer_with_a_consumer_stays_near_its_live_size) {
    size_t before = resident_bytes();
    sem_init(&filled, 0, 0);
    sem_init(&emptied, 0, QUEUE);
    pthread_t consumer = start_thread(consume, NULL);
    for (size_t i = 0; i < BATCHES; i++) {
        sem_wait(&emptied);
        queue[i % QUEUE] = new_chain(256 << i % 3, BATCH_BYTES);
        sem_post(&filled);
    }
    join_thread(consumer);
    CHECK_THAT(status_number("VmHWM:") * KIB, <, before + 4 * QUEUE * BATCH_BYTES);
}

static pthread_barrier_t all_hold;
static size_t resident_while_holding;

static void *hold_two_blocks(void *unused) {
    (void)unused;
    void *first = new_block(24), *second = new_block(200);
    if (pthread_barrier_wait(&all_hold) == PTHREAD_BARRIER_SERIAL_THREAD)
        resident_while_holding = resident_bytes();
    pthread_barrier_wait(&all_hold);
    delete_block(first);
    delete_block(second);
    return NULL;
}

TEST(idle_threads_cost_little) {
    size_t before = resident_bytes();
    pthread_barrier_init(&all_hold, NULL, 500);
    run_threads(500, hold_two_blocks);
    CHECK_THAT(resident_while_holding, <, before + 16 * MIB);
}

static pthread_barrier_t all_filled;

static void *fill_together(void *unused) {
    struct chain chain = new_chain(400, 2 * MIB);
    pthread_barrier_wait(&all_filled);
    delete_chain(chain);
    return unused;
}

static size_t cached_bytes(void) {
    return mymalloc_stat(MYMALLOC_STAT_CACHED_BYTES);
}

TEST(only_a_few_ended_threads_leave_slabs_to_successors) {
    pthread_barrier_init(&all_filled, NULL, 32);
    run_threads(32, fill_together);
    CHECK_THAT(cached_bytes(), <, MIB);
    for (int round = 0; round < 4; round++)
        run_threads(32, fill_together);
    CHECK_THAT(cached_bytes(), <, 12 * MIB);
    malloc_trim(0);
    CHECK_THAT(cached_bytes(), <, MIB);
}

static void check_that_untouched_blocks_stay_unbacked(void) {
    /* A large and busy heap is where huge pages get used. It says nothing about this buffer. */
    CHECK(malloc(200 * KIB));
    new_chain(1000, 32 * MIB);
    size_t before = resident_bytes();
    for (size_t size = MIB; size <= 256 * MIB; size *= 4)
        for (int i = 0; i < 20; i++)
            CHECK(i % 2 ? malloc(size) : calloc(1, size));
    CHECK_THAT(resident_bytes(), <, before + 16 * MIB);

    /* Each of these costs at most the page of its header. */
    before = resident_bytes();
    for (size_t size = 100 * KIB; size < MIB; size *= 2)
        for (int i = 0; i < 300; i++)
            CHECK(malloc(size));
    CHECK_THAT(resident_bytes(), <, before + 1200 * page_size() + 8 * MIB);
}

TEST(untouched_blocks_stay_unbacked) {
    check_that_untouched_blocks_stay_unbacked();
}

TEST_WITH(untouched_blocks_stay_unbacked_with_huge_pages, "MYMALLOC_HUGE_PAGES=1") {
    check_that_untouched_blocks_stay_unbacked();
}

static void skip_unless_advice_shows(void) {
    skip_if_emulated("the emulator drops the advice");
    if (access("/sys/kernel/mm/transparent_hugepage/enabled", F_OK) != 0)
        skip("the kernel has no transparent huge pages");
}

/* Whether the kernel has a huge page to give is luck, so this looks at the advice. */
static bool has_asked_for_huge_pages(void) {
    skip_unless_advice_shows();
    return strstr(read_text("/proc/self/smaps"), " hg") != NULL;
}

static bool busy_heap_asks_for_huge_pages(void) {
    new_chain(1000, 48 * MIB);
    return has_asked_for_huge_pages();
}

static void allocate_untouched(void *unused) {
    (void)unused;
    CHECK(malloc(8 * MIB));
}

/* As when another thread has its buffer, but has not got round to filling it. */
static void allocate_after_another_thread(void *successes) {
    on_other_thread(free, NULL);
    /* A smaller heap gathers no evidence. */
    CHECK(malloc(15 * MIB));
    touch_pages(malloc(2 * MIB), 2 * MIB);
    on_other_thread(allocate_untouched, NULL);
    if (!has_asked_for_huge_pages())
        *(size_t *)successes += malloc(8 * MIB) && has_asked_for_huge_pages();
}

/* By their addresses, one pair of threads in 15 shares its evidence. */
TEST(an_untouched_block_of_another_thread_does_not_count_against_huge_pages) {
    enum { TRIALS = 24 };
    skip_unless_advice_shows();
    if (page_size() > 4 * KIB)
        skip("huge pages are larger than these blocks");
    size_t *successes = map_pages(sizeof *successes);
    for (int trial = 0; trial < TRIALS; trial++) {
        map_pages(9 * MIB); /* moves the next thread's stack */
        expect_silent_success(run_forked(allocate_after_another_thread, successes));
    }
    CHECK_THAT(*successes, >=, TRIALS / 2);
}

TEST_WITH(huge_pages_can_be_turned_on, "MYMALLOC_HUGE_PAGES=1") {
    CHECK(busy_heap_asks_for_huge_pages());
}

TEST_WITH(huge_pages_can_be_turned_off, "MYMALLOC_HUGE_PAGES=0") {
    CHECK(!busy_heap_asks_for_huge_pages());
}

SCENARIO(inherited_setting) {
    new_chain(1000, 8 * MIB);
    printf("%d", prctl(PR_GET_THP_DISABLE, 0, 0, 0, 0));
}

TEST(huge_pages_change_no_setting_that_a_child_inherits) {
    for (int disabled = 0; disabled < 2; disabled++) {
        if (prctl(PR_SET_THP_DISABLE, disabled, 0, 0, 0) != 0)
            skip("the setting cannot be changed");
        const struct outcome *outcome =
            run_scenario("inherited_setting",
                         disabled ? "MYMALLOC_HUGE_PAGES=1" : "MYMALLOC_HUGE_PAGES=0", NULL);
        expect_success(outcome);
        CHECK(strcmp(outcome->output, disabled ? "1" : "0") == 0);
    }
}
