/* MYMALLOC_ variables are read as people type them. Each is judged by what the allocator does. */
#include "harness.h"

#include <sys/auxv.h>

static const char *observed_policy(void) {
    void *blocks[] = {malloc(MIB / 2), malloc(MIB / 2), malloc(MIB / 4), malloc(MIB / 2)};
    free(opaque(blocks[0]));
    free(opaque(blocks[2]));
    void *chosen = malloc(MIB / 4);
    CHECK(chosen == blocks[0] || chosen == blocks[2]);
    return chosen == blocks[0] ? "first-fit" : "best-fit";
}

/* With a header, a block's usable size is 8 short of a multiple of 16. */
static bool observed_slabs(void) {
    make_size_popular(SMALL_SIZE);
    return malloc_usable_size(malloc(SMALL_SIZE)) % 16 == 0;
}

/* The limit in MiB, to a multiple of 64, or 0 if there is none under 2 GiB. */
static size_t observed_limit(void) {
    size_t granted = 0;
    for (size_t step = 1024; step >= 64; step /= 2) {
        void *block = malloc((granted + step + 1) * MIB);
        granted += block ? step : 0;
        free(block);
    }
    return (granted + 64) % 2048;
}

SCENARIO(observe) {
    const char *policy = observed_policy();
    bool slabs = observed_slabs();
    printf("policy=%s slabs=%d limit=%zu secure=%lu\n", policy, slabs, observed_limit(),
           getauxval(AT_SECURE));
}

static void expect_effect(const char *name, const char *value, const char *effect) {
    char setting[100];
    snprintf(setting, sizeof setting, "%s=%s", name, value);
    set_context("'%s'", setting);
    const struct outcome *outcome = run_scenario("observe", setting, NULL);
    expect_success(outcome);
    if (count_lines(outcome->output) != 1 || !strstr(outcome->output, effect))
        FAIL("expected only '%s', but got:\n%s", effect, outcome->output);
}

#define EXPECT_EFFECT(name, effect, ...)                                                           \
    for (const char **value = (const char *[]){__VA_ARGS__, NULL}; *value; value++)                \
    expect_effect(name, *value, effect)

TEST(policies) {
    EXPECT_EFFECT("MYMALLOC_POLICY", "policy=best-fit", "best-fit", "best_fit", "BestFit", "best",
                  "BF", "  best-fit\t");
    EXPECT_EFFECT("MYMALLOC_POLICY", "policy=first-fit", "first-fit", "FIRST_FIT", "firstfit",
                  " first ", "ff");
}

TEST(switches) {
    EXPECT_EFFECT("MYMALLOC_SLABS", "slabs=1", "1", "on", "TRUE", " Yes ", "");
    EXPECT_EFFECT("MYMALLOC_SLABS", "slabs=0", "0", "Off", "false", " no");
}

TEST(sizes) {
    EXPECT_EFFECT("MYMALLOC_LIMIT", "limit=512 ", "512M", "512MB", "512 MiB", " 512m ", "524288k",
                  "536870912", "0.5G", "512Mi", "\"512M\"", "'0.5Gi'");
    EXPECT_EFFECT("MYMALLOC_LIMIT", "limit=1536 ", "1.5g");
    EXPECT_EFFECT("MYMALLOC_LIMIT", "limit=0 ", "", "1T", "none", "unlimited", "0", "infinity");
}

TEST(the_kernels_words_for_huge_pages) {
    EXPECT_EFFECT("MYMALLOC_HUGE_PAGES", "secure=0", "never", "always", "madvise");
}

static void unset_options(void) {
    unsetenv("MYMALLOC_POLICY");
    unsetenv("MYMALLOC_SLABS");
}

TEST(a_bad_setting_gets_one_line_and_the_default) {
    static const char *const cases[][3] = {
        /* setting, what the line names, something that it offers */
        {"MYMALLOC_POLICY=worst-fit", "MYMALLOC_POLICY", "best-fit"},
        {"MYMALLOC_POLICY=best\nfit!", "MYMALLOC_POLICY", "first-fit"},
        {"MYMALLOC_SLABS=2", "MYMALLOC_SLABS", "0"},
        {"MYMALLOC_STATS=xml", "MYMALLOC_STATS", "json"},
        {"MYMALLOC_ON_ERROR=ignore", "MYMALLOC_ON_ERROR", "warn"},
        {"MYMALLOC_HUGE_PAGES=\xff", "MYMALLOC_HUGE_PAGES", "auto"},
        {"MYMALLOC_BACKGROUND_PURGE=maybe", "MYMALLOC_BACKGROUND_PURGE", "1"},
        {"MYMALLOC_LIMIT=-1", "MYMALLOC_LIMIT", "size"},
        {"MYMALLOC_LIMIT=64 bananas", "MYMALLOC_LIMIT", "size"},
        {"MYMALLOC_LIMIT=99999999999999999999G", "MYMALLOC_LIMIT", "size"},
        {"MYMALLOC_REPORT_EVERY=often", "MYMALLOC_REPORT_EVERY", "10s"},
        {"MYMALLOC_PROFILE_AT=noon", "MYMALLOC_PROFILE_AT", "peak"},
        {"MYMALLOC_POLICE=best-fit", "MYMALLOC_POLICE", "POLICY"},
    };
    unset_options();
    char *defaults = strdup(run_scenario("observe", NULL)->output);
    for (size_t i = 0; i < COUNT(cases); i++) {
        const struct outcome *outcome = run_scenario("observe", cases[i][0], NULL);
        const char *text = outcome->output;
        set_context("%s gave:\n%.150s", cases[i][0], text);
        expect_success(outcome);
        CHECK(strstr(text, "mymalloc:") == text && count_lines(text) == 2);
        CHECK(strstr(text, cases[i][1]) && strstr(text, cases[i][2]));
        CHECK(strcmp(strchr(text, '\n') + 1, defaults) == 0);
    }
}

TEST(very_long_settings) {
    static const char *const names[] = {"MYMALLOC_POLICY=", "MYMALLOC_OUTPUT=", "MYMALLOC_"};
    static char setting[10000];
    for (size_t i = 0; i < COUNT(names); i++) {
        set_context("%s", names[i]);
        memset(setting, 'X', sizeof setting);
        memcpy(setting, names[i], strlen(names[i]));
        strcpy(setting + sizeof setting - sizeof "=1", "=1");
        const struct outcome *outcome = run_scenario("observe", setting, NULL);
        expect_success(outcome);
        CHECK_THAT(count_lines(outcome->output), ==, 2);
    }
}

/* The kernel treats an exec with differing real and effective groups as it does a setgid file. The
 * loader then ignores LD_PRELOAD, so this runs the linked program. */
TEST(all_are_ignored_in_privileged_programs) {
    skip_if_emulated("the shell that starts the emulator drops privileges");
    const char *program = built_path("linked/options"), *log = scratch_file();
    if (setegid(getgid() + 1) != 0)
        skip("needs the right to change groups");
    unset_options();
    unsetenv("LD_PRELOAD");
    char *defaults = strdup(run_program(program, "observe", NULL)->output);
    CHECK(strstr(defaults, "slabs=1 limit=0 secure=1"));

    setenv("MYMALLOC_OUTPUT", log, true);
    setenv("MYMALLOC_SNAPSHOT", log, true);
    setenv("MYMALLOC_PROFILE", log, true);
    setenv("MYMALLOC_REPORT_DIR", log, true);
    setenv("MYMALLOC_POLICY", strstr(defaults, "best-fit") ? "first-fit" : "best-fit", true);
    const struct outcome *outcome =
        run_program(program, "observe", "MYMALLOC_SLABS=0", "MYMALLOC_LIMIT=64M",
                    "MYMALLOC_STATS=1", "MYMALLOC_UNKNOWN=1", NULL);
    expect_success(outcome);
    CHECK(strcmp(outcome->output, defaults) == 0);
    CHECK(*read_text(log) == '\0');
}
