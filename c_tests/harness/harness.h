/* What the test programs share. `PROGRAM --list` names a program's tests, and `PROGRAM NAME` runs
 * one: it exits with 0 for a pass and 77 for a skip. Every run ends with a proof that mymalloc
 * served it and a check of the heap. */
#ifndef HARNESS_H
#define HARNESS_H

#include <errno.h>
#include <malloc.h>
#include <pthread.h>
#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "c_library.h"
#include "mymalloc.h"

#ifdef __cplusplus
extern "C" {
#endif

/* Weak, so that the same object file links without the library and finds it preloaded. */
void free_sized(void *block, size_t size) __THROW;
void free_aligned_sized(void *block, size_t alignment, size_t size) __THROW;
#pragma weak free_sized
#pragma weak free_aligned_sized
#pragma weak mymalloc_stat
#pragma weak mymalloc_check
#pragma weak mymalloc_snapshot
#pragma weak mymalloc_profile

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)
#define COUNT(array) (sizeof(array) / sizeof((array)[0]))

/* A size for each way in which a request can be served by default. */
#define SMALL_SIZE ((size_t)48)
#define HEAP_SIZE ((size_t)140000)
#define MAPPED_SIZE (40 * MIB)
/* The heap takes over the size of a mapping that was freed, if Kept has room for it. It has none
 * for this while less than 480 MiB are in use. */
#define ALWAYS_MAPPED_SIZE (300 * MIB)
/* Slabs end here. Threads cache heap blocks up to the second size. */
#define LARGEST_SLAB_SIZE KIB
#define LARGEST_CACHED_SIZE (128 * KIB + 8)

/* main.c: defining tests and judging results */

struct test {
    const char *name;
    const char *environment; /* NULL for a scenario */
    void (*run)(void);
    struct test *next;
};
void register_test(struct test *test);

/* A test for which the runner sets `environment`: NAME=VALUE words. */
#define TEST_WITH(name, environment)                                                               \
    static void test_##name(void);                                                                 \
    __attribute__((constructor)) static void register_##name(void) {                               \
        static struct test test = {#name, environment, test_##name, NULL};                         \
        register_test(&test);                                                                      \
    }                                                                                              \
    static void test_##name(void)
#define TEST(name) TEST_WITH(name, "")
/* A word for `environment`: the runner starts other tests while this one waits for the clock. */
#define MOSTLY_SLEEPS " TEST_SLEEPS=1"
/* Likewise: a costly test runs in two of the eight ways, which differ in every setting. */
#define TWO_WAYS " TEST_TWO_WAYS=1"
/* Not listed: a test starts it as a new process with run_scenario. */
#define SCENARIO(name) TEST_WITH(name, NULL)
/* Defines `run`, which is called before any library's constructor, with the test's name. On
 * musl, fixtures/libearly.c calls it. */
#define BEFORE_CONSTRUCTORS(run)                                                                   \
    static void run(const char *test);                                                             \
    void before_constructors(int argc, char **argv) {                                              \
        run(argc == 2 ? argv[1] : "");                                                             \
    }                                                                                              \
    __attribute__((section(".preinit_array"), used)) static void (*entry_##run)(int, char **) =    \
        ON_GLIBC ? before_constructors : NULL;                                                     \
    static void run(const char *test)
/* One test for each value of MYMALLOC_ON_ERROR. */
#define IN_BOTH_MODES(name, body)                                                                  \
    TEST(name##_aborts) {                                                                          \
        body;                                                                                      \
    }                                                                                              \
    TEST_WITH(name##_warns, "MYMALLOC_ON_ERROR=warn") {                                            \
        body;                                                                                      \
    }

__attribute__((noreturn, format(printf, 3, 4))) void fail_at(const char *file, int line,
                                                             const char *format, ...);
#define FAIL(...) fail_at(__FILE__, __LINE__, __VA_ARGS__)
#define CHECK(condition) ((condition) ? (void)0 : FAIL("%s", #condition))
/* Compares two unsigned values, and shows both on failure. */
#define CHECK_THAT(left, relation, right)                                                          \
    do {                                                                                           \
        size_t left_ = (size_t)(left), right_ = (size_t)(right);                                   \
        if (!(left_ relation right_))                                                              \
            FAIL("%s %s %s: %zu against %zu", #left, #relation, #right, left_, right_);            \
    } while (0)
#define CHECK_REFUSED(call, error)                                                                 \
    do {                                                                                           \
        errno = 0;                                                                                 \
        CHECK((call) == NULL);                                                                     \
        CHECK_THAT(errno, ==, error);                                                              \
    } while (0)
#define CHECK_HEAP() CHECK_THAT(mymalloc_check(), ==, MYMALLOC_OK)

/* Says what a loop is at; a failure shows it. */
__attribute__((format(printf, 1, 2))) void set_context(const char *format, ...);
__attribute__((noreturn)) void skip(const char *reason);
void skip_if_emulated(const char *reason);
/* For a test of something that musl does not have. */
void skip_unless_glibc(const char *feature);
bool emulated(void);
bool slabs_enabled(void);
bool warn_mode(void);
size_t live_bytes(void);
size_t heap_bytes(void);
size_t returned_bytes(void);
/* The Kept bound, for a process whose other threads are waiting. It counts all that is not live, so
 * the blocks must have been written, and few may share a page with free memory. */
#define CHECK_KEPT() CHECK_THAT(unused_bytes(), <=, kept_bound())
size_t unused_bytes(void);
size_t kept_bound(void);

/* blocks.c: blocks whose contents can be verified */

/* These keep a value from the compiler, which would reason about a deliberate mistake. */
void *opaque(const void *pointer);
size_t opaque_size(size_t size);

bool is_aligned(const void *pointer, size_t alignment);
bool is_all(const void *block, size_t size, unsigned char value);
bool is_zero(const void *block, size_t size);
bool overlap(const void *first, size_t first_size, const void *second, size_t second_size);
void fill(void *block, size_t size, uint64_t seed);
bool holds(const void *block, size_t size, uint64_t seed);
void touch_pages(void *block, size_t size);

/* A block that records its own size and contents, so that any thread can verify and free it. */
void *new_block(size_t size);
void delete_block(void *block);

uint64_t next_random(uint64_t *state);
/* From 1 to `limit`, with each power of two about as likely as any other. */
size_t random_size(uint64_t *state, size_t limit);
/* Allocates, verifies and frees `count` blocks of mixed sizes. */
void churn(size_t count);
/* Takes every route through the allocator once, its system calls included. */
void use_every_route(void);
/* Touched blocks, each holding the next one's address: `total` bytes of them, or all there are. */
struct chain {
    void *first;
    size_t bytes;
};
struct chain new_chain(size_t block_size, size_t total);
void delete_chain(struct chain chain);
/* Asks for `size` so often that it is cached from now on, if it ever is. */
void make_size_popular(size_t size);

/* hoard.c: written blocks of one size, which can be freed in any order */

struct hoard {
    void **blocks;
    size_t count;
};
struct hoard new_hoard(size_t block_size, size_t total);
void shuffle_hoard(struct hoard hoard);
/* Frees all but one block in `spacing`. */
void thin_hoard(struct hoard hoard, size_t spacing);
void delete_hoard(struct hoard hoard);

/* clock.c: the allocator's clock, which is the real one until a test stops it */

/* Memory that goes unused for a whole tick is returned. */
#define TICK_MS 2000
void stop_clock(void);
/* Stops it, and advances it in small steps, making calls until the allocator has seen each. */
void pass_time_with(size_t ms, void (*call)(void));
void pass_time(size_t ms);

/* held.c */

/* The unmapped parts of huge pages, which the process is charged for. Skips unless it is root. */
size_t hidden_bytes(void);

/* threads.c */

pthread_t start_thread(void *(*run)(void *), void *argument);
void *join_thread(pthread_t thread);
/* Runs `count` threads, each given its index, to their end. */
void run_threads(size_t count, void *(*run)(void *));
/* Runs a job on one long-lived thread, started by the first call, and waits for it. */
void on_other_thread(void (*job)(void *), void *argument);
/* Background threads that allocate and pass blocks to each other until stopped. */
void start_load(void);
void stop_load(void);

/* child.c: other processes */

struct outcome {
    int status;         /* as from waitpid */
    char output[16384]; /* standard output and standard error */
};
/* The result of each is valid until the next call. */
const struct outcome *run_forked(void (*run)(void *), void *argument);
/* Settings follow, NAME=VALUE to set and NAME to unset, then NULL. */
__attribute__((sentinel)) const struct outcome *run_program(const char *path, const char *argument,
                                                            ...);
#define run_scenario(...) run_program(program_path(), __VA_ARGS__)
void expect_success(const struct outcome *outcome);
void expect_silent_success(const struct outcome *outcome);
/* One report with a line that matches the extended regular expression, then SIGABRT unless in warn mode. */
void expect_report(const struct outcome *outcome, const char *pattern);
void wait_for_success(pid_t child);
size_t count_lines(const char *text);
/* The lines that are not indented. */
size_t count_reports(const char *text);

/* system.c: what the kernel says, read without allocating */

size_t page_size(void);
size_t resident_bytes(void);
size_t peak_resident_bytes(void);
/* The resident bytes without files and `map_pages`. */
size_t anonymous_bytes(void);
size_t status_number(const char *field); /* of /proc/self/status, such as "VmSize:" */
size_t mapping_count(void);
/* An old glibc's libraries each have an inaccessible gap of 2 MiB. */
size_t library_gap_bytes(void);
size_t page_faults(void);
size_t resident_in(const void *block, size_t size);
void *map_pages(size_t size);
/* Rises and falls with the heap's end: the break, or on musl the sum of the private mappings. */
size_t heap_level(void);
/* Maps a page just above the break, so that it cannot grow, and returns it. */
void *block_the_break(void);
/* The text is valid until the next call. */
const char *read_text(const char *path);
const char *program_path(void);
const char *library_path(void);
/* The path of a build product, such as "fixtures/libtls.so", valid until the next call. */
const char *built_path(const char *name);
/* A new empty file, whose path is valid until the next call. The runner removes it. */
const char *scratch_file(void);
bool defined_by_mymalloc(const char *symbol);

#ifdef __cplusplus
}
#endif
#endif
