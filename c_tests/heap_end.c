/* A heap's end moves with its arena unlocked, and the kernel may refuse to move it. */
#include "harness.h"
#include "intercept.h"

#include <sched.h>
#include <stdatomic.h>

static atomic_size_t moves, visits;
static atomic_bool is_over;

static void *visit_the_heap_at_each_move(void *block) {
    for (; !is_over; sched_yield()) {
        if (visits < moves || !visits) {
            free(block);
            block = malloc(HEAP_SIZE);
            visits++;
        }
    }
    return block;
}

/* If the heap were locked, this would wait until the runner gives up. With 0, brk only asks. */
static int wait_for_a_visit(const struct seccomp_data *call) {
    if (call->nr == SYS_brk && call->args[0] && !is_over)
        for (moves++; visits < moves;)
            sched_yield();
    return 0;
}

TEST_WITH(other_threads_use_the_heap_while_the_break_moves, "MYMALLOC_HUGE_PAGES=0") {
    skip_unless_glibc("the break");
    skip_unless_calls_can_be_intercepted();
    stop_clock();
    pthread_t visitor = start_thread(visit_the_heap_at_each_move, malloc(HEAP_SIZE));
    for (moves = 1; !visits;)
        sched_yield();
    intercept_system_calls(wait_for_a_visit);
    void *block = malloc(2 * MIB);
    CHECK_THAT(moves, ==, 2);
    CHECK(realloc(block, 8 * MIB) == block);
    CHECK_THAT(moves, ==, 3);
    free(block);
    malloc_trim(0);
    CHECK_THAT(moves, ==, 4);
    is_over = true;
    free(join_thread(visitor));
}

static int refuse_brk(const struct seccomp_data *call) {
    return call->nr == SYS_brk ? ENOMEM : 0;
}

TEST(an_end_that_the_kernel_will_not_take_stays_in_the_heap) {
    skip_unless_glibc("the break");
    skip_unless_calls_can_be_intercepted();
    char *block = memset(malloc(8 * MIB), 1, 8 * MIB);
    size_t level = heap_level(), bytes = mallinfo2().arena;
    intercept_system_calls(refuse_brk);
    free(block);
    malloc_trim(0);
    CHECK_THAT(heap_level(), ==, level);
    CHECK_THAT(mallinfo2().arena, ==, bytes);
    char *again = calloc(1, 8 * MIB);
    CHECK(overlap(again, 8 * MIB, opaque(block), MIB) && is_zero(again, 8 * MIB));
}

static int refuse_munmap(const struct seccomp_data *call) {
    return call->nr == SYS_munmap ? ENOMEM : 0;
}

/* The mapping lies below the break, and so comes first. */
TEST(a_mapped_end_that_stays_does_not_hold_up_the_break) {
    skip_unless_glibc("the break");
    skip_unless_calls_can_be_intercepted();
    void *wall = block_the_break(), *mapped = malloc(8 * MIB);
    CHECK(munmap(wall, page_size()) == 0);
    size_t level = heap_level();
    void *on_the_break = malloc(16 * MIB);
    CHECK_THAT(heap_level(), >, level + 7 * MIB);
    intercept_system_calls(refuse_munmap);
    free(mapped);
    free(on_the_break);
    malloc_trim(0);
    CHECK_THAT(heap_level(), <, level + MIB);
}
