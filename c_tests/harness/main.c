#include "harness.h"

#include <stdarg.h>
#include <sys/resource.h>

enum { EXIT_SKIPPED = 77 };

static struct test *tests;
static char context[256];

void register_test(struct test *test) {
    struct test **end = &tests;
    while (*end)
        end = &(*end)->next;
    *end = test;
}

void set_context(const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(context, sizeof context, format, arguments);
    va_end(arguments);
}

/* Uses standard output, since some tests close standard error, and no heap, which may be broken. */
static void say(const char *text) {
    if (write(STDOUT_FILENO, text, strlen(text)) < 0)
        _exit(EXIT_FAILURE);
}

void fail_at(const char *file, int line, const char *format, ...) {
    static char text[4096];
    snprintf(text, sizeof text, "%s:%d: %s%s", file, line, context, *context ? ": " : "");
    say(text);
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    say(text);
    say("\n");
    _exit(EXIT_FAILURE);
}

void skip(const char *reason) {
    say(reason);
    _exit(EXIT_SKIPPED);
}

static bool setting_is(const char *name, const char *value) {
    const char *setting = getenv(name);
    return strcmp(setting ? setting : "", value) == 0;
}

bool emulated(void) {
    return !setting_is("TEST_EMULATOR", "");
}

void skip_if_emulated(const char *reason) {
    if (emulated())
        skip(reason);
}

void skip_unless_glibc(const char *feature) {
    if (!ON_GLIBC) {
        say("only glibc has ");
        skip(feature);
    }
}

bool slabs_enabled(void) {
    return !setting_is("MYMALLOC_SLABS", "0");
}

bool warn_mode(void) {
    return setting_is("MYMALLOC_ON_ERROR", "warn");
}

size_t live_bytes(void) {
    return mymalloc_stat(MYMALLOC_STAT_LIVE_BYTES);
}

size_t heap_bytes(void) {
    return mymalloc_stat(MYMALLOC_STAT_HEAP_BYTES);
}

size_t returned_bytes(void) {
    return mymalloc_stat(MYMALLOC_STAT_RETURNED_BYTES);
}

size_t unused_bytes(void) {
    size_t held = anonymous_bytes();
    size_t used = live_bytes() + mymalloc_stat(MYMALLOC_STAT_METADATA_BYTES);
    return held > used ? held - used : 0;
}

size_t kept_bound(void) {
    static size_t processors;
    if (!processors)
        processors = (size_t)sysconf(_SC_NPROCESSORS_CONF);
    return 64 * MIB + live_bytes() / 2 + processors * MIB;
}

static bool is_counted(void **block) {
    size_t before = live_bytes();
    *block = malloc(MIB);
    return live_bytes() >= before + MIB;
}

static void prove_that_mymalloc_serves(void) {
    void *first, *second = NULL;
    /* Under a limit the first may empty the checker's quarantine, which counted as live. */
    if (!is_counted(&first) && !is_counted(&second))
        FAIL("not running on mymalloc: its statistics miss a call to malloc");
    free(first);
    free(second);
}

static void run(const struct test *test) {
    if (!mymalloc_stat)
        FAIL("not running on mymalloc: the library is not loaded");
    CHECK(setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0}) == 0);
    test->run();
    /* Afterwards, so that a test can make the first allocation of its process. */
    set_context("after the test");
    prove_that_mymalloc_serves();
    CHECK_HEAP();
}

int main(int argc, char **argv) {
    const char *wanted = argc == 2 ? argv[1] : "";
    if (strcmp(wanted, "--list") == 0) {
        for (const struct test *test = tests; test; test = test->next)
            if (test->environment)
                printf("%s %s\n", test->name, test->environment);
        return EXIT_SUCCESS;
    }
    for (const struct test *test = tests; test; test = test->next) {
        if (strcmp(wanted, test->name) == 0) {
            run(test);
            return EXIT_SUCCESS;
        }
    }
    fprintf(stderr, "usage: %s --list | TEST\n", argv[0]);
    return 2;
}
