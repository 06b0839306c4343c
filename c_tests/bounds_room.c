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
