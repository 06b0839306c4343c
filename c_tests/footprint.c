/* What the allocator costs a process that hardly uses it. */
#include "harness.h"

#include <sys/resource.h>

SCENARIO(trivial) {
    free(new_block(SMALL_SIZE));
}

TEST(a_program_starts_under_a_small_data_limit) {
    skip_if_emulated("the limit would apply to the emulator");
    CHECK(setrlimit(RLIMIT_DATA, &(struct rlimit){8000 * KIB, 8000 * KIB}) == 0);
    expect_silent_success(run_scenario("trivial", NULL));
}

/* The harness runs scenarios only on mymalloc, so this one comes before it. */
__attribute__((constructor)) static void show_data_size_on_any_allocator(void) {
    if (getenv("SHOW_DATA_SIZE")) {
        test_trivial();
        dprintf(STDOUT_FILENO, "%zu %d", status_number("VmData:") * KIB, mymalloc_stat != NULL);
        _exit(EXIT_SUCCESS);
    }
}

/* Private writable mappings are what the kernel commits. */
static size_t data_size_of(const struct outcome *outcome, int on_mymalloc) {
    size_t size;
    int served;
    expect_success(outcome);
    CHECK(sscanf(outcome->output, "%zu %d", &size, &served) == 2 && served == on_mymalloc);
    return size;
}

TEST(a_trivial_process_commits_little_more_than_on_glibc) {
    skip_unless_glibc("an allocator to compare with");
    skip_if_emulated("the mappings are the emulator's");
    setenv("SHOW_DATA_SIZE", "1", true);
    const char *unlinked = built_path("preloaded/footprint");
    size_t on_glibc = data_size_of(run_program(unlinked, "trivial", "LD_PRELOAD", NULL), false);
    CHECK_THAT(data_size_of(run_scenario("trivial", NULL), true), <=, on_glibc + MIB);
}
