/* The tc_ calls, whose blocks are as good as those of malloc and new. */
#include "harness.h"

#include "fixtures/compat.h"

static void exchange_blocks() {
    size_t before = live_bytes();
    void *block = tc_malloc(MIB);
    CHECK_THAT(live_bytes(), >=, before + MIB);
    fill(block, MIB, 1);
    block = tc_realloc(block, 2 * MIB);
    CHECK(holds(block, MIB, 1) && tc_malloc_size(block) == malloc_usable_size(block));
    free(block);

    tc_free_sized(memset(malloc(300), 1, 300), 300);
    block = tc_calloc(3, 100);
    CHECK(is_zero(block, 300));
    tc_cfree(block);
    CHECK_THAT(tc_nallocx(300, 0), ==, nallocx(300, 0));
    free(tc_malloc_skip_new_handler(10));
    tc_free(nullptr);

    CHECK_THAT(tc_posix_memalign(&block, 512, 10), ==, 0);
    void *wide[] = {block, tc_memalign(512, 10), tc_valloc(10), tc_pvalloc(10)};
    CHECK(is_aligned(wide[2], page_size()) && tc_malloc_size(wide[3]) >= page_size());
    for (void *each : wide) {
        CHECK(each && is_aligned(each, 512));
        tc_free(each);
    }

    operator delete(tc_new(10));
    operator delete[](tc_newarray(10));
    tc_delete(operator new(10));
    tc_deletearray_sized(operator new[](10), 10);
    tc_free(tc_new_nothrow(10, std::nothrow));
    block = tc_new_aligned(10, std::align_val_t(256));
    CHECK(is_aligned(block, 256));
    tc_delete_aligned(block, std::align_val_t(256));
}

TEST(blocks_pass_between_the_families) {
    exchange_blocks();
}

TEST_WITH(also_under_full_checking, "MYMALLOC_CHECK=full") {
    exchange_blocks();
}

static int handled;

static bool throws(void *(*call)()) {
    try {
        call();
    } catch (const std::bad_alloc &) {
        return true;
    }
    return false;
}

TEST(failures_are_those_of_malloc_and_new) {
    constexpr size_t HUGE_SIZE = SIZE_MAX / 4;
    void *block;
    CHECK_REFUSED(tc_malloc(HUGE_SIZE), ENOMEM);
    CHECK_REFUSED(tc_calloc(HUGE_SIZE, 8), ENOMEM);
    CHECK_REFUSED(tc_pvalloc(SIZE_MAX), ENOMEM);
    CHECK_THAT(tc_posix_memalign(&block, 24, 1), ==, EINVAL);
    CHECK_THAT(tc_posix_memalign(&block, 64, HUGE_SIZE), ==, ENOMEM);
    CHECK(!tc_new_nothrow(HUGE_SIZE, std::nothrow));
    CHECK(!tc_newarray_aligned_nothrow(HUGE_SIZE, std::align_val_t(64), std::nothrow));
    CHECK(throws([] { return tc_new_aligned(HUGE_SIZE, std::align_val_t(64)); }));
    std::set_new_handler([] { handled++, std::set_new_handler(nullptr); });
    CHECK(throws([] { return tc_newarray(HUGE_SIZE); }) && handled == 1);
}
