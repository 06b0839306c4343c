/* glibc's variables and tunables act as mallopt does, and cost no more than they do on glibc. */
#include "harness.h"

static size_t mappings_for_three(size_t size) {
    size_t before = mallinfo2().hblks;
    CHECK(malloc(size) && malloc(size) && malloc(size));
    return mallinfo2().hblks - before;
}

TEST_WITH(mapping_variables, "MALLOC_MMAP_THRESHOLD_=1048576 MALLOC_MMAP_MAX_=2") {
    CHECK_THAT(mappings_for_three(MIB / 2), ==, 0);
    CHECK_THAT(mappings_for_three(2 * MIB), ==, 2);
}

TEST_WITH(tunables_override_variables,
          "GLIBC_TUNABLES=glibc.malloc.mmap_threshold=0x100000:glibc.malloc.mmap_max=2 "
          "MALLOC_MMAP_THRESHOLD_=8000000 MALLOC_MMAP_MAX_=0") {
    CHECK_THAT(mappings_for_three(2 * MIB), ==, 2);
}

BEFORE_CONSTRUCTORS(call_mallopt_early) {
    if (strcmp(test, "mallopt_overrides_both") == 0)
        mallopt(M_MMAP_MAX, 1);
}

TEST_WITH(mallopt_overrides_both, "GLIBC_TUNABLES=glibc.malloc.mmap_max=2 MALLOC_MMAP_MAX_=0") {
    CHECK_THAT(mappings_for_three(MAPPED_SIZE), ==, 1);
}

static size_t drop_after_freeing(size_t size) {
    void *block = malloc(size);
    size_t high = heap_level();
    CHECK(block);
    free(block);
    return high - heap_level();
}

TEST_WITH(a_low_trim_threshold, "MALLOC_TRIM_THRESHOLD_=131072") {
    CHECK_THAT(drop_after_freeing(2 * MIB), >, MIB);
}

TEST_WITH(no_trimming, "GLIBC_TUNABLES=glibc.malloc.trim_threshold=-1 MALLOC_MMAP_MAX_=0") {
    CHECK_THAT(drop_after_freeing(200 * MIB), ==, 0);
}

TEST_WITH(a_top_pad, "MALLOC_TOP_PAD_=25165824") {
    skip_if_emulated("the emulator limits the break");
    CHECK(malloc(HEAP_SIZE));
    CHECK_THAT(mallinfo2().keepcost, >=, 23 * MIB);
}

TEST_WITH(our_limit_wins, "MALLOC_TOP_PAD_=0xffffffffffffffff MYMALLOC_LIMIT=64M") {
    churn(100);
    malloc_trim(0);
    CHECK_THAT(heap_bytes(), <=, 64 * MIB);
}

TEST_WITH(our_background_purge_wins,
          "MALLOC_TRIM_THRESHOLD_=-1 MYMALLOC_BACKGROUND_PURGE=1 MYMALLOC_SLABS=1" MOSTLY_SLEEPS) {
    skip_if_emulated("resident memory is the emulator's");
    delete_chain(new_chain(HEAP_SIZE, 32 * MIB));
    while (resident_bytes() >= 16 * MIB)
        usleep(20000);
}

SCENARIO(plain) {
    churn(10);
}

TEST(a_bad_value_gets_one_line) {
    const struct outcome *outcome =
        run_scenario("plain", "MALLOC_TOP_PAD_=plenty", "MALLOC_ARENA_MAX=2", NULL);
    expect_success(outcome);
    CHECK(count_lines(outcome->output) == 1 && strstr(outcome->output, "MALLOC_TOP_PAD_=plenty"));
}

enum { ROUNDS = 50 };

/* Fills and frees `count` blocks in each round, at the top of the heap. */
static size_t faults_in_a_loop(size_t size, size_t count) {
    static void *blocks[4000];
    size_t warm = 0;
    for (int round = -5; round < ROUNDS; round++) {
        if (round == 0)
            warm = page_faults();
        for (size_t i = 0; i < count; i++)
            blocks[i] = memset(malloc(size), 1, size);
        for (size_t i = 0; i < count; i++)
            free(blocks[i]);
    }
    return page_faults() - warm;
}

/* The harness runs scenarios only on mymalloc, so this one comes before it. */
__attribute__((constructor)) static void count_faults_on_any_allocator(void) {
    size_t size, count;
    if (sscanf(getenv("LOOP") ?: "", "%zu %zu", &size, &count) == 2) {
        CHECK(mallopt(M_TRIM_THRESHOLD, 128 * KIB) == 1);
        size_t faults = faults_in_a_loop(size, count);
        dprintf(STDOUT_FILENO, "%zu %d", faults, mymalloc_stat != NULL);
        _exit(EXIT_SUCCESS);
    }
}

static size_t faults_of(const struct outcome *outcome, int on_mymalloc) {
    size_t faults;
    int served;
    expect_success(outcome);
    CHECK(sscanf(outcome->output, "%zu %d", &faults, &served) == 2 && served == on_mymalloc);
    return faults;
}

/* Both keep 128 KiB there. Below the top glibc returns nothing, and so cannot be compared with. */
TEST(a_low_trim_threshold_costs_about_as_many_faults_at_the_top_as_on_glibc) {
    static const char *const loops[] = {"100000 1", "3000 40", "3000 400"};
    skip_unless_glibc("a trim threshold to compare with");
    skip_if_emulated("the faults are the emulator's");
    for (size_t i = 0; i < COUNT(loops); i++) {
        set_context("size and count: %s", loops[i]);
        setenv("LOOP", loops[i], true);
        const char *unlinked = built_path("preloaded/glibc_settings");
        size_t on_glibc = faults_of(run_program(unlinked, "plain", "LD_PRELOAD", NULL), false);
        CHECK_THAT(faults_of(run_scenario("plain", NULL), true), <=, on_glibc * 3 / 2 + 2 * ROUNDS);
    }
}
