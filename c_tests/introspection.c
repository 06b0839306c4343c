/* glibc's calls that report on the heap or tune it. */
#include "harness.h"

#include <limits.h>

enum { BLOCKS = 100 };
#define TOTAL (BLOCKS * HEAP_SIZE)

static void *blocks[BLOCKS];

static void allocate_total(void) {
    for (size_t i = 0; i < BLOCKS; i++)
        blocks[i] = new_block(HEAP_SIZE);
}

static void free_total(void) {
    for (size_t i = 0; i < BLOCKS; i++)
        delete_block(blocks[i]);
}

static void check_about(size_t actual, size_t expected) {
    CHECK_THAT(actual, >=, expected);
    CHECK_THAT(actual, <=, expected + expected / 16);
}

TEST(mallinfo2_follows_the_heap) {
    struct mallinfo2 before = mallinfo2();
    allocate_total();
    struct mallinfo2 full = mallinfo2();
    check_about(full.uordblks - before.uordblks, TOTAL);
    CHECK_THAT(full.arena, >=, full.uordblks + full.fordblks);
    CHECK_THAT(full.keepcost, <=, full.fordblks);
    CHECK_THAT(full.usmblks, ==, 0);

    for (size_t i = 1; i < BLOCKS - 1; i += 2)
        free(blocks[i]);
    struct mallinfo2 holed = mallinfo2();
    size_t holes = BLOCKS / 2 - 1;
    check_about(full.uordblks - holed.uordblks, holes * HEAP_SIZE);
    check_about(holed.fordblks - full.fordblks, holes * HEAP_SIZE);
    CHECK_THAT(holed.ordblks, >=, holes);
}

TEST(mallinfo2_counts_small_objects) {
    enum { OBJECTS = 10000, SIZE = 504 };
    static void *objects[OBJECTS];
    size_t before = mallinfo2().uordblks;
    for (size_t i = 0; i < OBJECTS; i++)
        objects[i] = malloc(SIZE);
    check_about(mallinfo2().uordblks - before, OBJECTS * SIZE);
    for (size_t i = 0; i < OBJECTS; i++)
        if (i % 10)
            free(objects[i]);
    check_about(mallinfo2().uordblks - before, OBJECTS / 10 * SIZE);
}

TEST(mallinfo2_counts_mappings_apart) {
    struct mallinfo2 before = mallinfo2();
    void *block = malloc(MAPPED_SIZE);
    struct mallinfo2 during = mallinfo2();
    CHECK_THAT(during.hblks, ==, before.hblks + 1);
    check_about(during.hblkhd - before.hblkhd, MAPPED_SIZE);
    CHECK_THAT(during.uordblks, <, before.uordblks + MIB);
    free(block);
    CHECK_THAT(mallinfo2().hblks, ==, before.hblks);
    CHECK_THAT(mallinfo2().hblkhd, ==, before.hblkhd);
}

TEST(mallinfo_agrees_with_mallinfo2) {
    allocate_total();
    CHECK(malloc(MAPPED_SIZE));
    struct mallinfo2 wide = mallinfo2();
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wdeprecated-declarations"
    struct mallinfo narrow = mallinfo();
#pragma GCC diagnostic pop
    CHECK_THAT(narrow.arena, ==, wide.arena);
    CHECK_THAT(narrow.ordblks, ==, wide.ordblks);
    CHECK_THAT(narrow.hblks, ==, wide.hblks);
    CHECK_THAT(narrow.hblkhd, ==, wide.hblkhd);
    CHECK_THAT(narrow.uordblks, ==, wide.uordblks);
    CHECK_THAT(narrow.fordblks, ==, wide.fordblks);
    CHECK_THAT(narrow.keepcost, ==, wide.keepcost);
}

static size_t number_after(const char *text, const char *label) {
    const char *found = strstr(text, label);
    if (!found)
        FAIL("no '%s' in:\n%s", label, text);
    return strtoul(found + strcspn(found, "0123456789"), NULL, 10);
}

static void print_stats(void *unused) {
    (void)unused;
    void *mappings[] = {malloc(MAPPED_SIZE), malloc(MAPPED_SIZE)};
    free(mappings[0]);
    free(mappings[1]);
    allocate_total();
    close(STDOUT_FILENO);
    malloc_stats();
}

TEST(malloc_stats_prints_to_standard_error) {
    const struct outcome *outcome = run_forked(print_stats, NULL);
    expect_success(outcome);
    size_t in_use = number_after(outcome->output, "in use bytes");
    check_about(in_use, TOTAL);
    CHECK_THAT(number_after(outcome->output, "system bytes"), >=, in_use);
    CHECK_THAT(number_after(outcome->output, "max mmap regions"), ==, 2);
    check_about(number_after(outcome->output, "max mmap bytes"), 2 * MAPPED_SIZE);
}

TEST(malloc_info_writes_xml) {
    allocate_total();
    char *text;
    size_t length;
    FILE *stream = open_memstream(&text, &length);
    /* With its buffer full, the stream allocates while malloc_info writes. */
    fprintf(stream, "%*s", BUFSIZ, "");
    CHECK(malloc_info(0, stream) == 0);
    CHECK(fclose(stream) == 0);
    const char *xml = text + BUFSIZ;
    CHECK(strstr(xml, "<malloc version=\"") == xml);
    CHECK(strstr(xml, "</malloc>\n") == text + length - strlen("</malloc>\n"));
    size_t from_the_system = number_after(xml, "<system type=\"current\"");
    CHECK_THAT(from_the_system, >=, TOTAL);
    CHECK_THAT(from_the_system, <=, 2 * TOTAL);
}

TEST(malloc_info_rejects_options) {
    errno = 0;
    CHECK(malloc_info(1, stdout) == -1);
    CHECK_THAT(errno, ==, EINVAL);
}

TEST(malloc_trim_says_whether_it_released_memory) {
    CHECK(mallopt(M_TRIM_THRESHOLD, INT_MAX) == 1);
    allocate_total();
    free_total();
    size_t before = resident_bytes();
    CHECK(malloc_trim(0) == 1);
    CHECK(malloc_trim(0) == 0);
    CHECK_THAT(resident_bytes(), <, before - TOTAL / 2);
}

TEST(malloc_trim_leaves_the_pad) {
    skip_if_emulated("the emulator limits the break");
    CHECK(mallopt(M_TRIM_THRESHOLD, INT_MAX) == 1);
    size_t start = heap_level();
    allocate_total();
    free_total();
    malloc_trim(SIZE_MAX);
    CHECK_THAT(heap_level() - start, >, TOTAL / 2);
    malloc_trim(MIB);
    CHECK_THAT(mallinfo2().keepcost, >=, MIB - page_size());
    CHECK_THAT(heap_level() - start, <, TOTAL / 2);
}

static size_t drop_after_freeing(size_t size) {
    CHECK(mallopt(M_MMAP_MAX, 0) == 1);
    void *block = malloc(size);
    size_t high = heap_level();
    CHECK(block);
    free(block);
    return high - heap_level();
}

TEST(mallopt_sets_the_trim_threshold) {
    CHECK(mallopt(M_TRIM_THRESHOLD, -1) == 1);
    CHECK_THAT(drop_after_freeing(200 * MIB), ==, 0);
    size_t high = heap_level();
    CHECK(mallopt(M_TRIM_THRESHOLD, 64 * KIB) == 1);
    free(opaque(malloc(MIB)));
    CHECK_THAT(high - heap_level(), >, 199 * MIB);
    CHECK_THAT(drop_after_freeing(2 * MIB), >, MIB);
}

TEST(mallopt_sets_the_top_pad) {
    skip_if_emulated("the emulator limits the break");
    CHECK(mallopt(M_TOP_PAD, 24 * MIB) == 1);
    size_t start = heap_level();
    allocate_total();
    CHECK_THAT(heap_level() - start, >=, 24 * MIB);
    free_total();
    CHECK_THAT(heap_level() - start, >=, 23 * MIB);
}

TEST(mallopt_sets_the_mapping_threshold_and_count) {
    CHECK(mallopt(M_MMAP_THRESHOLD, MIB) == 1 && mallopt(M_MMAP_MAX, 2) == 1);
    size_t before = mallinfo2().hblks;
    CHECK(malloc(MIB / 2));
    CHECK_THAT(mallinfo2().hblks, ==, before);
    CHECK(malloc(2 * MIB));
    CHECK_THAT(mallinfo2().hblks, ==, before + 1);
    CHECK(malloc(2 * MIB) && malloc(2 * MIB) && malloc(MAPPED_SIZE));
    CHECK_THAT(mallinfo2().hblks, ==, 2);
}

TEST(mallopt_survives_any_value) {
    static const int values[] = {INT_MIN, -1, 0, 1, 4097, INT_MAX};
    for (int parameter = -10; parameter <= 10; parameter++) {
        for (size_t i = 0; i < COUNT(values); i++) {
            set_context("mallopt(%d, %d)", parameter, values[i]);
            CHECK_THAT(mallopt(parameter, values[i]), <=, 1);
            churn(40);
        }
    }
}
