/* The break is shared: the program may move it, or a mapping may block it. */
#include "harness.h"

struct claim {
    char *start;
    size_t size;
};

/* The pattern is one byte, since the memory has no alignment. */
static struct claim claim_from_the_break(size_t size) {
    skip_unless_glibc("a break that can be shared");
    struct claim claim = {sbrk((intptr_t)size), size};
    CHECK(claim.start != (void *)-1);
    memset(claim.start, 0xa5, size);
    return claim;
}

static void check_claim(struct claim claim) {
    CHECK(claim.start + claim.size <= (char *)sbrk(0));
    for (size_t i = 0; i < claim.size; i++)
        CHECK(claim.start[i] == (char)0xa5);
}

static void fill_and_release(size_t total) {
    void *blocks[total / (HEAP_SIZE + SMALL_SIZE) * 2];
    for (size_t i = 0; i < COUNT(blocks); i++)
        blocks[i] = new_block(i % 2 ? HEAP_SIZE : SMALL_SIZE);
    CHECK_HEAP();
    for (size_t i = 0; i < COUNT(blocks); i++)
        delete_block(blocks[i]);
    malloc_trim(0);
}

TEST(the_program_moves_it_by_odd_amounts) {
    skip_if_emulated("the emulator limits the break");
    static const size_t amounts[] = {1, 7, 8, 13, 16, 4095, 4096, 4097, 100001, 3};
    struct claim claims[3 * COUNT(amounts)];
    void *blocks[COUNT(claims)];
    for (size_t i = 0; i < COUNT(claims); i++) {
        claims[i] = claim_from_the_break(amounts[i % COUNT(amounts)]);
        blocks[i] = new_block(700 * KIB + i);
        churn(50 + i);
    }
    CHECK_HEAP();
    for (size_t i = 0; i < COUNT(claims); i++)
        delete_block(blocks[i]);
    fill_and_release(24 * MIB);
    for (size_t i = 0; i < COUNT(claims); i++)
        check_claim(claims[i]);
}

TEST(trimming_spares_the_programs_memory_on_top) {
    skip_if_emulated("the emulator limits the break");
    void *block = new_block(16 * MIB);
    struct claim claim = claim_from_the_break(33);
    delete_block(block);
    malloc_trim(0);
    check_claim(claim);
}

TEST(the_program_gives_back_dirty_memory) {
    skip_if_emulated("the emulator limits the break");
    for (size_t size = 5; size < 100000; size *= 3) {
        set_context("%zu bytes", size);
        claim_from_the_break(11);
        claim_from_the_break(size);
        CHECK(sbrk(-(intptr_t)size) != (void *)-1);
        /* The kernel keeps the old bytes in the rest of the last page. */
        void *block = calloc(1, 2 * MIB);
        CHECK(block && is_zero(block, 2 * MIB));
    }
}

TEST(a_mapping_blocks_it) {
    void *before = new_block(HEAP_SIZE);
    void *wall = block_the_break();
    fill(wall, page_size(), 1);
    fill_and_release(32 * MIB);
    CHECK(holds(wall, page_size(), 1));

    CHECK(munmap(wall, page_size()) == 0);
    fill_and_release(40 * MIB);
    delete_block(before);
}

TEST(a_mapping_blocks_it_from_the_start) {
    void *wall = block_the_break();
    fill(wall, page_size(), 1);
    churn(2000);
    fill_and_release(8 * MIB);
    CHECK(holds(wall, page_size(), 1));
}

TEST(memory_mapped_in_its_place_comes_back) {
    block_the_break();
    size_t before = resident_bytes();
    fill_and_release(48 * MIB);
    CHECK_THAT(resident_bytes(), <, before + 8 * MIB);
}

static void do_nothing(void) {}

/* musl keeps its list of exit handlers with its own allocator, whose records lie on the break. It
 * sets the break from memory, and would unmap a heap that had grown there in the meantime. */
TEST(libcs_own_use_of_it_spares_the_heap) {
    void *blocks[40];
    for (size_t i = 0; i < COUNT(blocks); i++) {
        blocks[i] = new_block(HEAP_SIZE);
        for (int handlers = 0; handlers < 5000; handlers++)
            CHECK(atexit(do_nothing) == 0);
    }
    for (size_t i = 0; i < COUNT(blocks); i++)
        delete_block(blocks[i]);
}
