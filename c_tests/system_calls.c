/* The allocator makes no system call that docs/safety.md does not list. */
#include "harness.h"
#include "intercept.h"

#include <libgen.h>
#include <link.h>
#include <stdatomic.h>

static const char *const NAMES[] = {
#include "system_call_names.h"
};

static bool listed[COUNT(NAMES)];
static uintptr_t code_start, code_end;
/* While the test makes no call of its own, those that come through libc are the allocator's too. */
static atomic_bool only_the_allocator_runs;
static atomic_size_t calls_seen;

/* The list is the first column of the table under the heading. */
static void read_the_list(void) {
    const char *text = strstr(read_text(SOURCE_DIR "/docs/safety.md"), "\n## System calls\n");
    CHECK(text && (text = strstr(text, "\n|")));
    for (; text[1] == '|'; text = strchr(text + 1, '\n')) {
        size_t cell = strcspn(text + 2, "|");
        for (size_t number = 0; number < COUNT(NAMES); number++) {
            char quoted[64];
            int length = snprintf(quoted, sizeof quoted, "`%s`", NAMES[number] ?: "");
            listed[number] |= memmem(text + 2, cell, quoted, (size_t)length) != NULL;
        }
    }
}

static int find_the_code(struct dl_phdr_info *object, size_t size, void *unused) {
    (void)size, (void)unused;
    for (size_t i = 0; i < object->dlpi_phnum; i++) {
        uintptr_t start = object->dlpi_addr + object->dlpi_phdr[i].p_vaddr;
        if ((uintptr_t)mymalloc_stat - start < object->dlpi_phdr[i].p_memsz) {
            code_start = start;
            code_end = start + object->dlpi_phdr[i].p_memsz;
        }
    }
    return 0;
}

static int hold_to_the_list(const struct seccomp_data *call) {
    bool direct = call->instruction_pointer >= code_start && call->instruction_pointer < code_end;
    if (!direct && (!only_the_allocator_runs || call->nr == SYS_exit_group))
        return 0;
    calls_seen += direct;
    if ((size_t)call->nr >= COUNT(NAMES))
        FAIL("docs/safety.md does not list system call %d", call->nr);
    if (!listed[call->nr])
        FAIL("docs/safety.md does not list %s", NAMES[call->nr]);
    return 0;
}

BEFORE_CONSTRUCTORS(start_watching) {
    if (strcmp(test, "watched") != 0)
        return;
    read_the_list();
    dl_iterate_phdr(find_the_code, NULL);
    intercept_system_calls(hold_to_the_list);
}

static void *work(void *unused) {
    use_every_route();
    delete_chain(new_chain(1000, 8 * MIB));
    pass_time(2 * TICK_MS);
    return unused;
}

static void work_alone(void *unused) {
    only_the_allocator_runs = true;
    work(unused);
    if (warn_mode())
        free(opaque(listed));
    only_the_allocator_runs = false;
}

/* The kernel refuses to take a locked page back, and the allocator then asks why. */
static void free_a_locked_page(void) {
    char *block = new_block(2 * MIB);
    if (mlock(block + MIB, 1) == 0) {
        free(block);
        malloc_trim(0);
    }
}

SCENARIO(watched) {
    stop_clock();
    work_alone(NULL);
    free_a_locked_page();
    on_other_thread(work_alone, NULL);
    run_threads(2, work);
    expect_success(run_forked(work_alone, NULL));
    block_the_break();
    work_alone(NULL);
    CHECK_THAT(calls_seen, >, 0);
    only_the_allocator_runs = true;
}

TEST(by_default) {
    skip_unless_calls_can_be_intercepted();
    expect_silent_success(run_scenario("watched", NULL));
}

TEST(with_reports_on_standard_error) {
    skip_unless_calls_can_be_intercepted();
    expect_success(run_scenario("watched", "MYMALLOC_STATS=1", "MYMALLOC_ON_ERROR=warn",
                                "MYMALLOC_HUGE_PAGES=1", "MYMALLOC_UNKNOWN=1", NULL));
}

TEST(with_reports_in_a_file) {
    skip_unless_calls_can_be_intercepted();
    CHECK(chdir(dirname(strdupa(scratch_file()))) == 0);
    setenv("MYMALLOC_OUTPUT", "report-%p", true);
    expect_silent_success(
        run_scenario("watched", "MYMALLOC_STATS=json", "MYMALLOC_ON_ERROR=warn", NULL));
}

TEST(with_a_snapshot_and_a_profile) {
    skip_unless_calls_can_be_intercepted();
    setenv("MYMALLOC_SNAPSHOT", scratch_file(), true);
    setenv("MYMALLOC_PROFILE", scratch_file(), true);
    expect_silent_success(run_scenario("watched", NULL));
    expect_silent_success(run_scenario("watched", "MYMALLOC_SNAPSHOT_AT=peak", NULL));
}
