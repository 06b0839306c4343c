/* Room: a request fails under a limit only if it would still fail with all free memory unmapped. */
#include "harness.h"

#include <sys/resource.h>

#define ROOM (96 * MIB)

static void limit_address_space(size_t room) {
    size_t limit = status_number("VmSize:") * KIB + room;
    CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){limit, limit}) == 0);
}

/* Together they never need more than 476 MiB. */
static void replace_large_buffers(void) {
    void *buffers[4] = {0};
    uint64_t random = 1;
    for (int round = 0; round < 1000; round++) {
        set_context("round %d", round);
        void **slot = &buffers[next_random(&random) % COUNT(buffers)];
        free(*slot);
        CHECK((*slot = malloc((33 + next_random(&random) % 87) * MIB)));
    }
    for (size_t i = 0; i < COUNT(buffers); i++)
        free(buffers[i]);
}

TEST_WITH(large_buffers_under_rlimit_as, TWO_WAYS) {
    limit_address_space(500 * MIB);
    replace_large_buffers();
}

TEST_WITH(large_buffers_under_our_limit, "MYMALLOC_LIMIT=500M" TWO_WAYS) {
    replace_large_buffers();
}

/* There is never room for a second copy, and at first not for the difference either. */
TEST_WITH(a_mapping_grows_by_what_holes_give_up, TWO_WAYS) {
    limit_address_space(200 * MIB);
    void *block = malloc(120 * MIB), *holes[5];
    fill(block, MIB, 1);
    for (size_t i = 0; i < COUNT(holes); i++)
        CHECK((holes[i] = malloc(10 * MIB)) && malloc(HEAP_SIZE));
    for (size_t i = 0; i < COUNT(holes); i++)
        free(holes[i]);
    CHECK((block = realloc(block, 170 * MIB)) && holds(block, MIB, 1));
}

/* The first earns huge pages for the others, and advice on a part must not stop `mremap`. */
TEST_WITH(a_mapping_with_huge_pages_grows_without_a_second_copy, TWO_WAYS) {
    for (int i = 0; i < 3; i++) {
        void *block = malloc(MAPPED_SIZE);
        touch_pages(block, MAPPED_SIZE);
        /* One stays, so that the last has another neighbour than the first. */
        if (i == 1)
            continue;
        size_t before = returned_bytes();
        CHECK((block = realloc(block, 2 * MAPPED_SIZE)));
        CHECK_THAT(returned_bytes() - before, <, MAPPED_SIZE);
        touch_pages(block, 2 * MAPPED_SIZE);
    }
}

/* Three blocks in four are freed. No hole fits the next request, but their whole pages would. */
static void use_the_room_in_holes(void *argument) {
    size_t size = (size_t)argument;
    struct hoard hoard = new_hoard(size, ROOM * 9 / 10);
    thin_hoard(hoard, 4);
    size_t in_holes = hoard.count / 4 * (3 * size - 2 * page_size());
    void *large = malloc(in_holes);
    touch_pages(large, in_holes);
    CHECK_HEAP();
    free(large);
    for (size_t i = 0; i < hoard.count; i++)
        if (!hoard.blocks[i])
            touch_pages(hoard.blocks[i] = malloc(size), size);
    CHECK_HEAP();
    delete_hoard(hoard);
}

static void use_holes_of_each_size(void) {
    for (size_t size = 2 * page_size(); size <= MIB; size *= 8) {
        set_context("holes of %zu bytes", 3 * size);
        expect_silent_success(run_forked(use_the_room_in_holes, (void *)size));
    }
}

TEST_WITH(many_small_holes_under_rlimit_as, TWO_WAYS) {
    limit_address_space(ROOM);
    use_holes_of_each_size();
}

TEST_WITH(many_small_holes_under_our_limit, "MYMALLOC_LIMIT=96M" TWO_WAYS) {
    use_holes_of_each_size();
}
