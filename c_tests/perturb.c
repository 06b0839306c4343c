/* M_PERTURB, from a variable, a tunable or mallopt. */

#include <string.h>

#include "harness.h"

static void check_perturbed_realloc(unsigned char byte, size_t size, size_t new_size) {
    set_context("from %zu to %zu bytes", size, new_size);
    char *block = memset(malloc(size), 1, size), *neighbour = malloc(size);
    char *moved = realloc(opaque(block), new_size);
    CHECK(is_all(moved, size < new_size ? size : new_size, 1));
    CHECK(new_size < size || is_all(moved + size, new_size - size, (unsigned char)~byte));
    /* A very large block has gone back to the system. */
    CHECK(moved == block || size >= MIB || is_all(block + 32, size - 32, byte));
    free_sized(moved, new_size);
    free(neighbour);
}

static void check_perturbing(unsigned char byte) {
    for (size_t size = 70; size < MIB; size *= 5) {
        check_perturbed_realloc(byte, size, size + 1);
        check_perturbed_realloc(byte, size, size * 3);
        check_perturbed_realloc(byte, size, size / 5);
    }
    for (size_t size = 64; size < MIB; size *= 5) {
        char *block = malloc(size), *zeroed = calloc(1, size);
        CHECK(is_all(block, size, (unsigned char)~byte) && is_zero(zeroed, size));
        free(block);
        CHECK(is_all(block + 32, size - 32, byte));
    }
}

TEST_WITH(the_variable_perturbs, "MALLOC_PERTURB_=165") {
    check_perturbing(165);
}

TEST_WITH(the_new_part_of_a_mapping_is_perturbed, "MALLOC_PERTURB_=165 MALLOC_MMAP_THRESHOLD_=1M") {
    check_perturbed_realloc(165, 2 * MIB + 1, 5 * MIB);
}

TEST_WITH(a_perturbed_block_grows_where_a_copy_has_no_room,
          "MALLOC_PERTURB_=165 MALLOC_MMAP_THRESHOLD_=1M MYMALLOC_LIMIT=24M") {
    char *block = realloc(memset(malloc(12 * MIB), 1, 12 * MIB), 16 * MIB);
    CHECK(block && is_all(block, 12 * MIB, 1) && is_all(block + 12 * MIB, 4 * MIB, 0x5a));
}

TEST_WITH(the_tunable_perturbs, "GLIBC_TUNABLES=glibc.malloc.perturb=0x42") {
    check_perturbing(0x42);
}

TEST(mallopt_perturbs_from_then_on) {
    churn(1000);
    CHECK(mallopt(M_PERTURB, 0x117) == 1);
    check_perturbing(0x17);
    CHECK(mallopt(M_PERTURB, 0) == 1);
    char *block = memset(malloc(64), 1, 64), *neighbour = malloc(64);
    free(block);
    CHECK(neighbour && is_all(block + 32, 32, 1));
}
