/* New processes, made while other threads allocate. */
#include "harness.h"

#include <spawn.h>
#include <sys/time.h>

enum { FORKS = 40 };

static int handler_calls;

static void allocating_handler(void) {
    handler_calls++;
    churn(20);
    free(realloc(new_block(HEAP_SIZE), MAPPED_SIZE));
}

static void register_handlers(void) {
    CHECK(pthread_atfork(allocating_handler, allocating_handler, allocating_handler) == 0);
}

BEFORE_CONSTRUCTORS(register_before_the_allocator) {
    if (strstr(test, "handlers"))
        register_handlers();
}

static void use_heap(void *unused) {
    (void)unused;
    churn(200);
    CHECK_HEAP();
}

static void fork_repeatedly(void (*child)(void *), void *argument) {
    start_load();
    for (int i = 0; i < FORKS; i++)
        expect_silent_success(run_forked(child, argument));
    stop_load();
}

TEST(the_child_allocates) {
    fork_repeatedly(use_heap, NULL);
}

TEST(handlers_allocate_before_and_after_ours) {
    register_handlers();
    fork_repeatedly(use_heap, NULL);
    CHECK_THAT(handler_calls, ==, 4 * FORKS);
}

static void *orphans[1000];

static void allocate_orphans(void *unused) {
    (void)unused;
    uint64_t random = 1;
    for (size_t i = 0; i < COUNT(orphans); i++)
        orphans[i] = new_block(random_size(&random, i % 8 ? KIB : 64 * KIB));
}

static void *free_orphans(void *first) {
    for (size_t i = (size_t)first; i < COUNT(orphans); i += 3)
        delete_block(orphans[i]);
    churn(100);
    return NULL;
}

static void adopt_orphans(void *unused) {
    run_threads(2, free_orphans);
    free_orphans((void *)2);
    use_heap(unused);
}

TEST(the_child_starts_threads_and_frees_for_vanished_ones) {
    skip_if_emulated("the emulator cannot start threads in the child of a threaded process");
    on_other_thread(allocate_orphans, NULL);
    fork_repeatedly(adopt_orphans, NULL);
}

static void *many_orphans[100000];

static void allocate_many(void *unused) {
    (void)unused;
    for (size_t i = 0; i < COUNT(many_orphans); i++)
        CHECK(many_orphans[i] = malloc(200));
}

static void reuse_many(void *unused) {
    size_t before = heap_bytes();
    for (size_t i = 0; i < COUNT(many_orphans); i++)
        free(many_orphans[i]);
    allocate_many(unused);
    CHECK_THAT(heap_bytes(), <, before + before / 4);
}

TEST(the_child_reuses_a_vanished_threads_memory) {
    on_other_thread(allocate_many, NULL);
    expect_silent_success(run_forked(reuse_many, NULL));
}

static void fork_again(void *depth) {
    use_heap(NULL);
    pid_t child = fork();
    if (child == 0) {
        (depth ? fork_again : use_heap)((void *)((size_t)depth - 1));
        exit(EXIT_SUCCESS);
    }
    wait_for_success(child);
}

static void *fork_from_thread(void *unused) {
    for (int i = 0; i < 5; i++)
        fork_again((void *)1);
    return unused;
}

TEST(several_threads_fork_at_once) {
    start_load();
    run_threads(3, fork_from_thread);
    stop_load();
}

static void *read_lines(void *stream) {
    for (int i = 0; i < 20000; i++) {
        char *line = NULL;
        size_t capacity = 0;
        flockfile(stream);
        rewind(stream);
        CHECK(getline(&line, &capacity, stream) > 0);
        funlockfile(stream);
        free(line);
        fflush(NULL);
    }
    return NULL;
}

/* getline allocates while it holds a stream's lock, fflush(NULL) waits for that lock while it holds
 * the list of streams, and fork takes that list after the handlers have run. */
TEST(other_threads_allocate_inside_stdio) {
    static char text[HEAP_SIZE];
    memset(text, 'x', sizeof text);
    FILE *stream = fmemopen(text, sizeof text, "r");
    pthread_t readers[] = {start_thread(read_lines, stream), start_thread(read_lines, stream)};
    for (int i = 0; i < FORKS; i++)
        expect_silent_success(run_forked(use_heap, NULL));
    for (size_t i = 0; i < COUNT(readers); i++)
        join_thread(readers[i]);
}

static char *const SHELL_EXITS[] = {"sh", "-c", "exit 0", NULL};
static char *const NO_ENVIRONMENT[] = {NULL};

static pid_t vfork_shell(void) {
    pid_t child = vfork();
    if (child == 0) {
        execve("/bin/sh", SHELL_EXITS, NO_ENVIRONMENT);
        _exit(EXIT_FAILURE);
    }
    return child;
}

TEST(vfork_and_posix_spawn) {
    start_load();
    for (int i = 0; i < 10; i++) {
        wait_for_success(vfork_shell());
        churn(50);
        pid_t child;
        CHECK(posix_spawn(&child, "/bin/sh", NULL, NULL, SHELL_EXITS, NO_ENVIRONMENT) == 0);
        wait_for_success(child);
    }
    stop_load();
}

static volatile sig_atomic_t forks_in_handler;

static void fork_and_wait(int signal) {
    pid_t child = fork();
    if (child == 0)
        _exit(signal != SIGPROF);
    wait_for_success(child);
    forks_in_handler++;
}

TEST(a_lone_thread_can_fork_in_a_signal_handler) {
    struct itimerval often = {{0, 2000}, {0, 2000}}, never = {{0, 0}, {0, 0}};
    CHECK(signal(SIGPROF, fork_and_wait) != SIG_ERR);
    CHECK(setitimer(ITIMER_PROF, &often, NULL) == 0);
    while (forks_in_handler < 30)
        free(opaque(malloc(HEAP_SIZE)));
    CHECK(setitimer(ITIMER_PROF, &never, NULL) == 0);
}
