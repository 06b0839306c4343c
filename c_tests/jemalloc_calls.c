/* mallocx, mallctl and their relatives, as jemalloc's manual describes them. */
#include "harness.h"

#include "fixtures/compat.h"

#define IN_EVERY_MODE(name)                                                                        \
    static void name(void);                                                                        \
    TEST(name) {                                                                                   \
        name();                                                                                    \
    }                                                                                              \
    TEST_WITH(name##_under_full, "MYMALLOC_CHECK=full") {                                          \
        name();                                                                                    \
    }                                                                                              \
    TEST_WITH(name##_when_sampled, "MYMALLOC_CHECK=sampled MYMALLOC_CHECK_RATE=3") {               \
        name();                                                                                    \
    }                                                                                              \
    TEST_WITH(name##_in_a_profile, "MYMALLOC_PROFILE=/dev/null MYMALLOC_PROFILE_INTERVAL=4096") {  \
        name();                                                                                    \
    }                                                                                              \
    static void name(void)

static const size_t ALIGNMENTS[] = {1, 1, 8, 16, 32, 256, 2048, 4096, 65536};

IN_EVERY_MODE(every_promised_byte_is_usable) {
    uint64_t state = 1;
    for (size_t round = 0; round < 4000; round++) {
        size_t size = round % 1000 ? random_size(&state, 300 * KIB) : MAPPED_SIZE + round / 100;
        size_t alignment = ALIGNMENTS[round % COUNT(ALIGNMENTS)];
        int flags = MALLOCX_ALIGN(alignment) | (round % 2 ? MALLOCX_ZERO : 0) |
                    (round % 5 ? 0 : MALLOCX_TCACHE_NONE | MALLOCX_ARENA(3));
        set_context("%zu bytes, flags %#x", size, flags);
        void *block = mallocx(size, flags);
        size_t promised = nallocx(size, flags), real = sallocx(block, flags);
        CHECK(block && is_aligned(block, alignment));
        CHECK(size <= promised && promised <= real && real == malloc_usable_size(block));
        CHECK_THAT(promised, <=, size + size / 16 + 24 + (alignment > 1024 ? 1100 : alignment));
        CHECK(!(flags & MALLOCX_ZERO) || is_zero(block, real));
        memset(block, 0xa5, real);
        switch (round / 2 % 5) {
        case 0:
            free(block);
            break;
        case 1:
            dallocx(block, flags);
            break;
        default:
            sdallocx(block, (size_t[]){size, promised, real}[round % 3], flags);
        }
    }
}

IN_EVERY_MODE(resizing_keeps_contents_alignment_and_zeroes) {
    uint64_t state = 2;
    for (size_t round = 0; round < 200; round++) {
        size_t alignment = ALIGNMENTS[round % COUNT(ALIGNMENTS)], size = 1;
        int flags = MALLOCX_ALIGN(alignment) | (round % 2 ? MALLOCX_ZERO : 0);
        char *block = round % 3 ? mallocx(size, flags) : malloc(size);
        for (size_t step = 0; step < 12; step++) {
            size_t old = sallocx(block, 0);
            fill(block, old, step);
            size = step % 2 ? old + old / 3 + 1 : random_size(&state, 200 * KIB);
            set_context("from %zu to %zu bytes, flags %#x", old, size, flags);
            char *copy = memcpy(malloc(old), block, old);
            block = rallocx(block, size, flags);
            size_t real = sallocx(block, 0);
            CHECK(block && is_aligned(block, alignment) && real >= nallocx(size, flags));
            CHECK(memcmp(block, copy, old < size ? old : size) == 0);
            CHECK(!(flags & MALLOCX_ZERO) || real <= old || is_zero(block + old, real - old));
            free(copy);
        }
        sdallocx(block, size, flags);
    }
}

IN_EVERY_MODE(resizing_in_place_gives_the_real_size) {
    for (size_t size = 10; size < MIB; size *= 7) {
        void *block = malloc(size);
        fill(block, size, size);
        CHECK_THAT(xallocx(block, size, 0, 0), >=, size);
        size_t real = xallocx(block, 2 * size, size, 0);
        CHECK(real == sallocx(block, 0) && holds(block, size, size));
        memset(block, 1, real);
        sdallocx(block, real, 0);
    }
}

IN_EVERY_MODE(impossible_requests_fail) {
    void *block = mallocx(100, 0);
    fill(block, 100, 3);
    CHECK(!nallocx(SIZE_MAX, 0) && !nallocx(SIZE_MAX / 2 + 1, 0) && !nallocx(1, 63));
    CHECK(!mallocx(SIZE_MAX, 0) && !mallocx(SIZE_MAX / 4, MALLOCX_ZERO) && !mallocx(1, 63));
    CHECK(!rallocx(block, SIZE_MAX, 0) && !rallocx(block, SIZE_MAX / 4, MALLOCX_ZERO | 6));
    CHECK(holds(block, 100, 3));
    dallocx(block, 0);
}

static void free_twice(void *block) {
    dallocx(block, 0);
    sdallocx(block, 100, 0);
}

TEST(a_double_free_is_stopped) {
    expect_report(run_forked(free_twice, mallocx(100, 0)), "double free");
}

static void overflow(void *block) {
    ((char *)block)[100] = 1;
    dallocx(block, 0);
}

static void give_a_wrong_size(void *block) {
    sdallocx(block, 500, 0);
}

TEST_WITH(full_checking_knows_the_exact_size, "MYMALLOC_CHECK=full") {
    expect_report(run_forked(overflow, mallocx(100, 0)), "overflow");
    expect_report(run_forked(give_a_wrong_size, mallocx(100, 0)), "wrong size");
}

static uint64_t refresh(void) {
    uint64_t epoch = 1;
    size_t length = sizeof epoch;
    CHECK_THAT(mallctl("epoch", &epoch, &length, &epoch, length), ==, 0);
    return epoch;
}

static size_t total(const char *name) {
    size_t bytes, length = sizeof bytes;
    CHECK_THAT(mallctl(name, &bytes, &length, NULL, 0), ==, 0);
    return bytes;
}

IN_EVERY_MODE(totals_follow_the_heap_at_each_epoch) {
    uint64_t epoch = refresh();
    size_t before = total("stats.allocated");
    struct chain chain = new_chain(500, 8 * MIB);
    CHECK_THAT(total("stats.allocated"), ==, before);
    CHECK_THAT(refresh(), ==, epoch + 1);
    CHECK_THAT(total("stats.allocated"), ==, live_bytes());
    CHECK_THAT(total("stats.allocated"), >=, before + 8 * MIB);
    CHECK_THAT(total("stats.active"), >=, total("stats.allocated"));
    CHECK_THAT(total("stats.active") % total("arenas.page"), ==, 0);
    CHECK_THAT(total("stats.resident"), >, total("stats.active"));
    CHECK_THAT(total("stats.mapped"), >, total("stats.active"));
    CHECK_THAT(total("stats.metadata"), ==, mymalloc_stat(MYMALLOC_STAT_METADATA_BYTES));
    delete_chain(chain);
}

/* Frees too little for the allocator to return it unasked. */
static void expect_a_purge(void (*purge)(void)) {
    struct chain chain = new_chain(HEAP_SIZE, 3 * MIB);
    void *above = malloc(HEAP_SIZE);
    refresh();
    size_t resident = total("stats.resident");
    size_t returned = mymalloc_stat(MYMALLOC_STAT_RETURNED_BYTES);
    delete_chain(chain);
    purge();
    refresh();
    CHECK_THAT(mymalloc_stat(MYMALLOC_STAT_RETURNED_BYTES), >=, returned + 2 * MIB);
    CHECK_THAT(total("stats.resident") + 2 * MIB, <=, resident);
    CHECK_THAT(total("stats.retained"), >=, 2 * MIB);
    free(above);
}

static void purge_by_name(void) {
    CHECK_THAT(mallctl("arena.4096.purge", NULL, NULL, NULL, 0), ==, 0);
}

static void purge_by_mib(void) {
    unsigned arenas;
    size_t mib[5], length = sizeof arenas, parts = COUNT(mib);
    CHECK_THAT(mallctl("arenas.narenas", &arenas, &length, NULL, 0), ==, 0);
    CHECK_THAT(mallctlnametomib("arena.1.purge", mib, &parts), ==, 0);
    CHECK(parts == 3 && mib[1] == 1);
    mib[1] = arenas;
    CHECK_THAT(mallctlbymib(mib, 2, NULL, NULL, NULL, 0), ==, ENOENT);
    CHECK_THAT(mallctlbymib(mib, parts, NULL, NULL, NULL, 0), ==, 0);
}

TEST(purging_by_name_returns_memory) {
    expect_a_purge(purge_by_name);
}

TEST(purging_by_mib_returns_memory) {
    expect_a_purge(purge_by_mib);
}

TEST_WITH(flushing_empties_the_cache, "MYMALLOC_SLABS=1") {
    make_size_popular(20000);
    free(malloc(20000));
    size_t cached = mymalloc_stat(MYMALLOC_STAT_CACHED_BYTES);
    CHECK_THAT(mallctl("thread.tcache.flush", NULL, NULL, NULL, 0), ==, 0);
    CHECK_THAT(mymalloc_stat(MYMALLOC_STAT_CACHED_BYTES) + 20000, <=, cached);
}

TEST(a_mib_reads_what_its_name_does) {
    size_t mib[2], parts = COUNT(mib), bytes, length = sizeof bytes;
    CHECK_THAT(mallctlnametomib("stats.active", mib, &parts), ==, 0);
    CHECK_THAT(mallctlbymib(mib, parts, &bytes, &length, NULL, 0), ==, 0);
    CHECK_THAT(bytes, ==, total("stats.active"));
    parts = 1, mib[1] = 77;
    CHECK(mallctlnametomib("arena.0.decay", mib, &parts) == 0 && parts == 1 && mib[1] == 77);
}

TEST(there_is_a_version) {
    const char *version;
    size_t length = sizeof version;
    CHECK_THAT(mallctl("version", &version, &length, NULL, 0), ==, 0);
    CHECK(strstr(version, "mymalloc"));
}

TEST(bad_names_and_lengths_are_refused) {
    const char *unknown[] = {"",
                             "stats",
                             "stats.",
                             "stats.active.x",
                             "arena..purge",
                             "arena.#.purge",
                             "arena.4097.purge",
                             "arena.99999999999999999999999.purge",
                             "thread.allocatedp"};
    size_t value[2] = {0, 77}, length = sizeof *value, parts = COUNT(value);
    for (size_t i = 0; i < COUNT(unknown); i++) {
        set_context("%s", unknown[i]);
        CHECK_THAT(mallctl(unknown[i], value, &length, NULL, 0), ==, ENOENT);
        CHECK_THAT(mallctlnametomib(unknown[i], value, &parts), ==, ENOENT);
    }
    CHECK_THAT(mallctlbymib(value, 2, NULL, NULL, NULL, 0), ==, ENOENT);
    CHECK_THAT(mallctlbymib(NULL, 0, NULL, NULL, NULL, 0), ==, ENOENT);
    CHECK_THAT(mallctl("stats.active", NULL, NULL, value, length), ==, EPERM);
    CHECK_THAT(mallctl("arena.0.purge", value, &length, NULL, 0), ==, EPERM);
    CHECK_THAT(mallctl("epoch", NULL, NULL, value, 4), ==, EINVAL);
    length = sizeof value;
    CHECK_THAT(mallctl("stats.active", value, &length, NULL, 0), ==, EINVAL);
    CHECK(length == sizeof *value && value[0] == total("stats.active") && value[1] == 77);
    length = 1;
    CHECK(mallctl("stats.active", &value[1], &length, NULL, 0) == EINVAL && value[1] < 256);
}

static void append(void *text, const char *more) {
    strcat(text, more);
}

TEST(the_totals_can_be_printed) {
    char text[1000] = "", json[1000] = "", expected[100];
    malloc_stats_print(append, text, NULL);
    malloc_stats_print(append, json, "gJ");
    sprintf(expected, "\nallocated: %zu\n", total("stats.allocated"));
    CHECK(strstr(text, expected));
    sprintf(expected, "{\"jemalloc\":{\"stats\":{\"allocated\":%zu,", total("stats.allocated"));
    CHECK(strstr(json, expected) == json && strstr(json, "}}}\n"));
}
