/* A large or aligned block costs the pages that the program uses, and nothing once it is freed. */
#include "harness.h"

#include <sys/sysinfo.h>

/* The kernel refuses to copy a writable mapping that is larger than all of its memory. */
TEST(fork_works_after_a_peak_larger_than_the_machine) {
    if (strcmp(read_text("/proc/sys/vm/overcommit_memory"), "0\n") != 0)
        skip("the kernel's overcommit setting is not the default");
    struct sysinfo machine;
    CHECK(sysinfo(&machine) == 0);
    size_t count = (machine.totalram + machine.totalswap) * machine.mem_unit / (16 * MIB) * 5 / 4;
    size_t before = resident_bytes();
    void **blocks = map_pages(count * sizeof *blocks);
    for (size_t i = 0; i < count; i++) {
        CHECK((blocks[i] = malloc(16 * MIB)));
        /* At every step, so that a failure does not exhaust the machine. */
        CHECK_THAT(resident_bytes(), <, before + 256 * MIB + 2 * i * page_size());
    }
    for (size_t i = 0; i < count - 1; i++)
        free(blocks[i]);
    pid_t child = fork();
    if (child == 0)
        _exit(EXIT_SUCCESS);
    if (child < 0)
        FAIL("fork: %m, with %zu MiB of data mapped", status_number("VmData:") / KIB);
    wait_for_success(child);
}

TEST(a_huge_block_grows_without_a_second_copy) {
    size_t before = resident_bytes();
    /* A freed mapping invites the heap to take over its size. */
    free(opaque(malloc(125 * MIB)));
    void *block = malloc(100 * MIB);
    CHECK(block);
    fill(block, 100 * MIB, 1);
    /* Neighbours, so that it cannot grow where it lies. */
    CHECK(malloc(50 * MIB) && malloc(10 * MIB));
    CHECK((block = realloc(block, 200 * MIB)));
    CHECK(holds(block, 100 * MIB, 1));
    CHECK_THAT(peak_resident_bytes(), <, before + 130 * MIB);
}

TEST(the_gaps_between_aligned_blocks_stay_unbacked) {
    size_t size = 4 * page_size(), total = 64 * MIB, before = resident_bytes();
    for (size_t i = 0; i < total / size; i++) {
        void *block;
        CHECK_THAT(posix_memalign(&block, size, size), ==, 0);
        touch_pages(block, size);
    }
    CHECK_THAT(resident_bytes(), <, before + total * 7 / 4);
}

/* Data that was used in full says nothing about later buffers, even of the same size. */
TEST(buffers_after_dense_data_cost_only_their_used_start) {
    enum { BUFFERS = 2000 };
    new_chain(256 * KIB, 64 * MIB);
    size_t before = resident_bytes();
    for (int i = 0; i < BUFFERS; i++)
        touch_pages(malloc(256 * KIB), 1000);
    CHECK_THAT(resident_bytes(), <, before + BUFFERS * 4 * page_size());
}

TEST(a_sparse_table_that_is_made_again_stays_unbacked) {
    size_t before = resident_bytes();
    for (size_t i = 0; i < 20; i++) {
        char *table = calloc(100, MIB);
        CHECK(table && is_zero(table, 1));
        touch_pages(table + 5 * i * MIB, 1);
        free(table);
    }
    CHECK_THAT(peak_resident_bytes(), <, before + 32 * MIB);
}
