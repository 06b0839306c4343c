/* Threads allocate under locks of libc that fork takes after the handlers. One is stopped just
 * there, and another forks. */
#include "harness.h"

#include <semaphore.h>
#include <stdatomic.h>

static void wait_until_asleep(void) {
    while (!strstr(read_text("/proc/self/stat"), ") S "))
        usleep(1000);
}

static sem_t is_locked;
static atomic_bool is_forking;

static void note_the_fork(void) {
    is_forking = true;
}

static void allocate_once_the_fork_sleeps(void) {
    sem_post(&is_locked);
    while (!is_forking)
        usleep(1000);
    wait_until_asleep();
    free(opaque(malloc(MAPPED_SIZE)));
}

static void fork_while(void *(*work)(void *)) {
    skip_if_emulated("the emulator makes up /proc/self/stat");
    CHECK(sem_init(&is_locked, 0, 0) == 0 && pthread_atfork(note_the_fork, NULL, NULL) == 0);
    pthread_t thread = start_thread(work, NULL);
    sem_wait(&is_locked);
    pid_t child = fork();
    if (child == 0)
        _exit(EXIT_SUCCESS);
    wait_for_success(child);
    join_thread(thread);
}

static ssize_t write_slowly(void *unused, const char *text, size_t size) {
    (void)unused, (void)text;
    if (size)
        allocate_once_the_fork_sleeps();
    return (ssize_t)size;
}

static void *flush_everything(void *unused) {
    FILE *stream = fopencookie(NULL, "w", (cookie_io_functions_t){.write = write_slowly});
    CHECK(fputs("text", stream) >= 0 && fflush(NULL) == 0);
    return unused;
}

TEST(fork_waits_for_a_flush_of_all_streams) {
    fork_while(flush_everything);
}

static void *flush_all_streams(void *unused) {
    sem_post(&is_locked);
    CHECK(fflush(NULL) == 0);
    return unused;
}

/* musl 1.2.3 cannot join the first thread of a forked child. */
static void *flush_and_end_the_process(void *unused) {
    (void)unused;
    while (!strstr(read_text("/proc/self/stat"), ") Z "))
        usleep(1000);
    _exit(fflush(NULL));
}

static void *sleep_for_ever(void *unused) {
    while (pause())
        ;
    return unused;
}

TEST(a_child_can_flush_after_its_first_thread_has_ended) {
    skip_if_emulated("the emulator makes up /proc/self/stat");
    start_thread(sleep_for_ever, NULL);
    pid_t child = fork();
    if (child == 0) {
        start_thread(flush_and_end_the_process, NULL);
        pthread_exit(NULL);
    }
    wait_for_success(child);
}

TEST(a_flush_that_waits_for_standard_output_holds_up_no_fork) {
    if (ON_GLIBC)
        skip("glibc itself waits for standard output under the list of streams");
    CHECK(sem_init(&is_locked, 0, 0) == 0);
    flockfile(stdout);
    pthread_t thread = start_thread(flush_all_streams, NULL);
    sem_wait(&is_locked);
    usleep(50000);
    pid_t child = fork();
    if (child == 0)
        _exit(EXIT_SUCCESS);
    funlockfile(stdout);
    wait_for_success(child);
    join_thread(thread);
}

static bool allocates_in_a_destructor;

__attribute__((destructor)) static void end(void) {
    if (allocates_in_a_destructor)
        allocate_once_the_fork_sleeps();
}

static void *leave(void *unused) {
    allocates_in_a_destructor = !unused;
    exit(EXIT_SUCCESS);
}

TEST(a_fork_does_not_hold_up_destructors) {
    fork_while(leave);
}

#ifdef __GLIBC__

/* This program's own malloc and realloc stop the thread inside glibc. */
#include <gnu/libc-version.h>

void _IO_list_lock(void);
void _IO_list_unlock(void);
void *__libc_malloc(size_t size);
void *__libc_realloc(void *block, size_t size);

static _Thread_local bool stops_in_malloc, stops_in_realloc, holds_the_streams;
static sem_t may_start, stopped;
static atomic_bool resumed, forked, forked_too_soon;

static void wait_until_the_fork_sleeps(void) {
    while (!resumed)
        usleep(1000);
    wait_until_asleep();
}

/* Goes on once the fork has either happened or had to wait, and then needs the allocator's lock. */
static void stop(bool *wanted) {
    if (!*wanted)
        return;
    *wanted = false;
    if (holds_the_streams)
        _IO_list_unlock();
    else
        sem_post(&stopped);
    wait_until_the_fork_sleeps();
    forked_too_soon = forked;
    free(__libc_malloc(MAPPED_SIZE));
}

void *malloc(size_t size) {
    stop(&stops_in_malloc);
    return __libc_malloc(size);
}

void *realloc(void *block, size_t size) {
    if (block)
        stop(&stops_in_realloc);
    return __libc_realloc(block, size);
}

/* The last handler before ours. No lock of glibc's is held here, from 2.36 on. */
static void let_the_thread_stop(void) {
    sem_post(&may_start);
    sem_wait(&stopped);
    resumed = true;
}

static void fork_while_stopped_in(void *(*work)(void *)) {
    skip_if_emulated("the emulator makes up /proc/self/stat");
    CHECK(sem_init(&may_start, 0, 0) == 0 && sem_init(&stopped, 0, 0) == 0);
    pthread_t thread = start_thread(work, NULL);
    CHECK(pthread_atfork(let_the_thread_stop, NULL, NULL) == 0);
    pid_t child = fork();
    if (child == 0)
        _exit(pthread_atfork(NULL, NULL, NULL));
    forked = true;
    wait_for_success(child);
    join_thread(thread);
    CHECK(!forked_too_soon);
}

/* With eight streams open, popen has to grow its list of those that the shell must not get. */
static void *open_many_pipes(void *unused) {
    FILE *pipes[32];
    size_t count = 0;
    sem_wait(&may_start);
    for (stops_in_realloc = true; stops_in_realloc; count++)
        CHECK(count < COUNT(pipes) && (pipes[count] = popen("exit 0", "r")));
    while (count)
        CHECK(pclose(pipes[--count]) == 0);
    return unused;
}

TEST(fork_waits_for_popen) {
    fork_while_stopped_in(open_many_pipes);
}

/* glibc's list has room for 48 before it allocates. It is unlocked only while a handler runs, so
 * ours is held up meanwhile, at the list of streams. */
static void *register_many_handlers(void *unused) {
    sem_wait(&may_start);
    _IO_list_lock();
    holds_the_streams = true;
    sem_post(&stopped);
    wait_until_the_fork_sleeps();
    for (stops_in_malloc = true; stops_in_malloc;)
        CHECK(pthread_atfork(NULL, NULL, NULL) == 0);
    return unused;
}

TEST(fork_waits_for_a_registration) {
    if (strverscmp(gnu_get_libc_version(), "2.36") < 0)
        skip("this glibc registers no handler during a fork");
    fork_while_stopped_in(register_many_handlers);
}

static void *register_one_handler(void *unused) {
    sem_wait(&may_start);
    CHECK(pthread_atfork(NULL, NULL, NULL) == 0);
    return unused;
}

/* It runs before the allocator's. If the other thread is late, the test passes with no meeting. */
static void let_it_register(void) {
    sem_post(&may_start);
    usleep(50000);
}

/* An older glibc makes that registration wait for the fork. */
TEST(but_not_for_one_that_waits_for_the_fork) {
    CHECK(sem_init(&may_start, 0, 0) == 0 && pthread_atfork(let_it_register, NULL, NULL) == 0);
    pthread_t thread = start_thread(register_one_handler, NULL);
    pid_t child = fork();
    if (child == 0)
        _exit(pthread_atfork(NULL, NULL, NULL) != 0);
    wait_for_success(child);
    join_thread(thread);
}

#else

TEST(fork_waits_for_popen_and_registrations) {
    skip_unless_glibc("calls of malloc under the locks of popen and pthread_atfork");
}

#endif
