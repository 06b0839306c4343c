/* Every brk, mmap, mremap and madvise fails in turn: the answer is NULL or a sound block. */
#include "harness.h"
#include "intercept.h"

#include <linux/filter.h>
#include <stdatomic.h>
#include <stddef.h>
#include <sys/prctl.h>

/* Shared with the child that makes the calls. */
static struct plan {
    int system_call;
    size_t first_failure;
    bool keeps_failing; /* with every other memory call, from then on */
    atomic_size_t seen;
    atomic_bool over;
} *plan;

static int fail_as_planned(const struct seccomp_data *call) {
    bool moves_break = call->nr == SYS_brk && call->args[0];
    bool for_memory =
        moves_break || call->nr == SYS_mmap || call->nr == SYS_mremap || call->nr == SYS_madvise;
    if (!for_memory || plan->over)
        return 0;
    bool fails = call->nr == plan->system_call && ++plan->seen == plan->first_failure;
    if (!fails && !(plan->keeps_failing && plan->seen >= plan->first_failure))
        return 0;
    return call->nr == SYS_madvise ? EAGAIN : ENOMEM;
}

/* Only the start of a large block is used, since each failure costs a run of the whole script. */
#define USED (128 * KIB)

static struct held {
    void *block;
    size_t used;
} held[8];

static void keep(struct held *slot, void *block, size_t size) {
    if (!block) {
        CHECK_THAT(errno, ==, ENOMEM);
        CHECK_THAT(plan->seen, >=, plan->first_failure);
        return;
    }
    *slot = (struct held){block, size < USED ? size : USED};
    CHECK_THAT(malloc_usable_size(block), >=, size);
    ((char *)block)[size - 1] = 1;
    fill(block, slot->used, (uintptr_t)slot);
}

static void release(struct held *slot) {
    CHECK(!slot->block || holds(slot->block, slot->used, (uintptr_t)slot));
    errno = EDOM;
    free(slot->block);
    CHECK_THAT(errno, ==, EDOM);
    *slot = (struct held){0};
}

static void resize(struct held *slot, size_t size) {
    void *block = realloc(slot->block, size);
    CHECK(!block || !slot->block ||
          holds(block, size < slot->used ? size : slot->used, (uintptr_t)slot));
    keep(slot, block, size);
}

static void get_zeroed(struct held *slot, size_t size) {
    char *block = calloc(1, size);
    CHECK(!block || (is_zero(block, size < USED ? size : USED) && block[size - 1] == 0));
    keep(slot, block, size);
}

static void follow_script(void) {
    resize(&held[0], SMALL_SIZE);
    resize(&held[1], MIB);
    resize(&held[2], 3 * MIB);
    delete_chain(new_chain(500, 512 * KIB));
    keep(&held[3], memalign(MIB, MAPPED_SIZE), MAPPED_SIZE);
    get_zeroed(&held[4], MAPPED_SIZE);
    resize(&held[4], 3 * MAPPED_SIZE);
    resize(&held[4], MAPPED_SIZE - MIB);
    CHECK_HEAP();

    release(&held[1]);
    malloc_trim(0);
    get_zeroed(&held[1], MIB);
    resize(&held[1], 5 * MIB);
    resize(&held[1], 9 * MIB);
    resize(&held[4], 1000);
    resize(&held[5], 20 * MIB);
    release(&held[5]);
    malloc_trim(0);
    get_zeroed(&held[5], 20 * MIB);
    CHECK_HEAP();

    for (size_t i = 0; i < COUNT(held); i++)
        release(&held[i]);
    malloc_trim(0);
}

static void run_with_failure(void *unused) {
    (void)unused;
    intercept_system_calls(fail_as_planned);
    follow_script();
    plan->over = true;
    CHECK_HEAP();
    churn(50);
    void *block = calloc(1, MIB);
    CHECK(block && is_zero(block, MIB) && malloc(MAPPED_SIZE));
    CHECK_HEAP();
}

static void fail_each_in_turn(int system_call) {
    skip_unless_calls_can_be_intercepted();
    plan = map_pages(sizeof *plan);
    for (int keeps_failing = 0; keeps_failing < 2; keeps_failing++) {
        size_t turn = 0;
        do {
            *plan = (struct plan){system_call, ++turn, keeps_failing, 0, false};
            set_context("call %zu fails%s", turn, keeps_failing ? ", and all after it" : "");
            expect_silent_success(run_forked(run_with_failure, NULL));
        } while (plan->seen >= turn);
        CHECK_THAT(turn, >, 1);
    }
}

TEST(brk) {
    skip_unless_glibc("a break that can be shared");
    fail_each_in_turn(SYS_brk);
}

TEST(mmap) {
    fail_each_in_turn(SYS_mmap);
}

TEST(mmap_with_the_break_blocked) {
    block_the_break();
    fail_each_in_turn(SYS_mmap);
}

TEST(mremap) {
    fail_each_in_turn(SYS_mremap);
}

TEST(madvise) {
    fail_each_in_turn(SYS_madvise);
}

/* madvise stops at the first locked page, so part of the range is cleared and part is not. */
TEST(calloc_is_zero_after_a_purge_failed_on_locked_pages) {
    for (size_t offset = 0; offset < 2 * MIB; offset += 700 * KIB) {
        set_context("locked from byte %zu", offset);
        char *block = memset(malloc(2 * MIB), 0xff, 2 * MIB);
        CHECK(malloc(2 * MIB));
        if (mlock(block + offset, 32 * KIB) != 0)
            skip("pages cannot be locked");
        free(opaque(block));
        malloc_trim(0);
        char *zeroed = calloc(1, 2 * MIB);
        CHECK(overlap(zeroed, 2 * MIB, block + offset, 32 * KIB));
        CHECK(is_zero(zeroed, 2 * MIB));
    }
}

/* From now on the call reports success and does nothing, as under some emulators. */
static void ignore_call(int number) {
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ, number, 0, 1),
        BPF_STMT(BPF_RET, SECCOMP_RET_ERRNO),
        BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW),
    };
    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    if (prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){COUNT(rules), rules}) != 0)
        skip("seccomp filters are not available");
}

SCENARIO(recycles) {
    void *blocks[100];
    for (int round = 0; round < 2; round++) {
        for (size_t i = 0; i < COUNT(blocks); i++) {
            CHECK((blocks[i] = calloc(1, 60000)) && is_zero(blocks[i], 60000));
            memset(blocks[i], 0xff, 60000);
        }
        CHECK(malloc(MIB));
        for (size_t i = 0; i < COUNT(blocks); i++)
            free(blocks[i]);
        malloc_trim(0);
    }
}

TEST(calloc_is_zero_where_purging_does_nothing) {
    ignore_call(SYS_madvise);
    expect_silent_success(run_scenario("recycles", NULL));
}

TEST(calloc_is_zero_when_purging_stops_working) {
    test_recycles();
    ignore_call(SYS_madvise);
    test_recycles();
    /* By now the allocator has noticed. */
    test_recycles();
}
