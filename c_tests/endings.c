/* While reports are due, a program ends as it would without them. */
#include "harness.h"

#include <dlfcn.h>
#include <fcntl.h>
#include <sched.h>
#include <sys/auxv.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/wait.h>

#define REPORTING "MYMALLOC_STATS=1 MYMALLOC_SLABS=1 MYMALLOC_OUTPUT=/dev/null"

typedef void (*handler)(int);

static void expect_end_by(int signal, const struct outcome *outcome) {
    if (!WIFSIGNALED(outcome->status) || WTERMSIG(outcome->status) != signal)
        FAIL("status %#x, and not signal %d, after:\n%s", outcome->status, signal, outcome->output);
}

static void expect_report_and_end(const char *scenario) {
    const struct outcome *outcome = run_scenario(scenario, "MYMALLOC_STATS=1", NULL);
    expect_end_by(SIGTERM, outcome);
    CHECK(strstr(outcome->output, " at exit"));
}

SCENARIO(restores_the_action) {
    handler (*set)(int, handler) = dlsym(RTLD_DEFAULT, getenv("FUNCTION"));
    CHECK(set(SIGTERM, SIG_IGN) == SIG_DFL && set(SIGTERM, SIG_DFL) == SIG_IGN);
    raise(SIGTERM);
}

SCENARIO(restores_the_whole_action) {
    typeof(sigaction) *set = dlsym(RTLD_DEFAULT, "__sigaction");
    struct sigaction old;
    CHECK(set(SIGTERM, &(struct sigaction){.sa_handler = SIG_IGN}, &old) == 0);
    CHECK(old.sa_handler == SIG_DFL && set(SIGTERM, &old, NULL) == 0);
    raise(SIGTERM);
}

TEST_WITH(every_name_shows_and_restores_the_default, "MYMALLOC_SLABS=1") {
    const char *names[] = {"signal", "bsd_signal",  "__sysv_signal",
                           "sigset", "sysv_signal", "ssignal"};
    for (size_t i = 0; i < COUNT(names) - (ON_GLIBC ? 0 : 2); i++) {
        set_context("%s", names[i]);
        setenv("FUNCTION", names[i], true);
        expect_report_and_end("restores_the_action");
    }
    if (ON_GLIBC)
        expect_report_and_end("restores_the_whole_action");
}

static void clean_up(int number) {
    sigset_t all;
    sigfillset(&all);
    signal(SIGTERM, SIG_DFL);
    sigprocmask(SIG_UNBLOCK, &all, NULL);
    raise(SIGTERM);
    _exit(write(STDOUT_FILENO, "survived", 8) + number);
}

/* It spends nearly all of its time under a lock. */
static void interrupt_the_allocator(void *on_alarm) {
    signal(SIGALRM, on_alarm);
    setitimer(ITIMER_REAL, &(struct itimerval){.it_value.tv_usec = 2000}, NULL);
    for (;;)
        free(opaque(malloc(200000)));
}

static void raise_in_handlers(int times) {
    while (times--) {
        const struct outcome *outcome = run_forked(interrupt_the_allocator, clean_up);
        expect_end_by(SIGTERM, outcome);
        CHECK(!strstr(outcome->output, "survived"));
    }
}

TEST_WITH(raise_does_not_return_to_a_handler, REPORTING) {
    raise_in_handlers(30);
}

TEST_WITH(nor_beside_a_thread_of_ours, REPORTING " MYMALLOC_REPORT_EVERY=1s" MOSTLY_SLEEPS) {
    skip_if_emulated("the emulator cannot start threads in the child of a threaded process");
    raise_in_handlers(8);
}

/* Nothing but the signal from the parent ends this handler's wait. */
static void wait_and_exit(int number) {
    sigset_t none;
    sigemptyset(&none);
    kill(getppid(), SIGUSR1);
    sigsuspend(&none);
    _exit(number);
}

TEST_WITH(a_program_cannot_outrun_the_signal, REPORTING) {
    sigset_t ready;
    CHECK(sigemptyset(&ready) == 0 && sigaddset(&ready, SIGUSR1) == 0);
    CHECK(sigprocmask(SIG_BLOCK, &ready, NULL) == 0);
    for (int round = 0, status; round < 8; round++) {
        pid_t child = fork();
        if (child == 0)
            interrupt_the_allocator(wait_and_exit);
        CHECK(sigwait(&ready, &status) == 0 && kill(child, SIGTERM) == 0);
        CHECK(waitpid(child, &status, 0) == child);
        CHECK_THAT(status, ==, SIGTERM);
    }
}

static void *kill_and_go_on(void *unused) {
    kill(getpid(), SIGTERM);
    abort();
    return unused;
}

SCENARIO(a_thread_kills_the_process) {
    join_thread(start_thread(kill_and_go_on, NULL));
}

TEST_WITH(kill_does_not_return_to_any_thread, "MYMALLOC_SLABS=1") {
    for (int round = 0; round < 5; round++)
        expect_report_and_end("a_thread_kills_the_process");
}

static void be_the_first_process(void *unused) {
    if (unshare(CLONE_NEWPID) != 0 && unshare(CLONE_NEWUSER | CLONE_NEWPID) != 0)
        _exit(77);
    pid_t first = fork();
    if (first == 0) {
        CHECK(raise(SIGTERM) == 0);
        pid_t second = fork();
        if (second == 0)
            raise(SIGTERM);
        int status;
        exit(waitpid(second, &status, 0) != second || status != SIGTERM || unused);
    }
    wait_for_success(first);
}

TEST_WITH(the_first_process_of_a_namespace_ignores_the_signal, REPORTING) {
    skip_if_emulated("the emulator has threads of its own");
    const struct outcome *outcome = run_forked(be_the_first_process, NULL);
    if (WEXITSTATUS(outcome->status) == 77)
        skip("namespaces are not available");
    expect_silent_success(outcome);
}

/* Room for so many of the kernel's signal frames, and little else. */
static void use_a_small_alternate_stack(size_t frames) {
    size_t size = frames * (getauxval(AT_MINSIGSTKSZ) ?: (size_t)MINSIGSTKSZ) + 3 * KIB;
    char *pages = map_pages(256 * KIB);
    CHECK(mprotect(pages, 128 * KIB, PROT_NONE) == 0);
    CHECK(sigaltstack(&(stack_t){.ss_sp = pages + 128 * KIB, .ss_size = size}, NULL) == 0);
}

static void run_on_a_small_stack(handler run, size_t frames) {
    use_a_small_alternate_stack(frames);
    CHECK(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = run, .sa_flags = SA_ONSTACK},
                    NULL) == 0);
    raise(SIGUSR1);
}

static void terminate(int number) {
    raise(SIGTERM);
    _exit(number);
}

SCENARIO(is_stopped_on_a_small_stack) {
    run_on_a_small_stack(terminate, 2);
}

static void exit_well(int number) {
    exit(number != SIGUSR1);
}

/* The loader saves as much as a signal frame while it binds `exit`. */
SCENARIO(exits_on_a_small_stack) {
    run_on_a_small_stack(exit_well, 2);
}

TEST_WITH(reports_need_no_room_on_the_stack, "MYMALLOC_SLABS=1") {
    setenv("MYMALLOC_PROFILE", scratch_file(), true);
    setenv("MYMALLOC_SNAPSHOT", scratch_file(), true);
    expect_report_and_end("is_stopped_on_a_small_stack");
    const struct outcome *outcome =
        run_scenario("exits_on_a_small_stack", "MYMALLOC_STATS=1", NULL);
    expect_success(outcome);
    CHECK(strstr(outcome->output, " at exit"));
}

static void report_to_a_pipe(void *scenario) {
    int ends[2];
    CHECK(pipe2(ends, O_NONBLOCK) == 0 && dup2(ends[1], STDERR_FILENO) >= 0);
    while (write(ends[1], ends, 1) == 1)
        continue;
    CHECK(fcntl(ends[1], F_SETFL, 0) == 0);
    if (strcmp(scenario, "exits") == 0)
        close(ends[0]);
    setenv("MYMALLOC_STATS", "1", true);
    execl(program_path(), program_path(), scenario, NULL);
    _exit(EXIT_FAILURE);
}

SCENARIO(exits) {}

SCENARIO(is_stopped) {
    raise(SIGTERM);
}

TEST_WITH(a_closed_or_full_pipe_does_not_change_the_status, "MYMALLOC_SLABS=1" MOSTLY_SLEEPS) {
    skip_if_emulated("the test calls exec itself");
    expect_success(run_forked(report_to_a_pipe, "exits"));
    expect_end_by(SIGTERM, run_forked(report_to_a_pipe, "is_stopped"));
}

static pid_t stopper;

static void *stop_the_process(void *unused) {
    __atomic_store_n(&stopper, (pid_t)syscall(SYS_gettid), __ATOMIC_SEQ_CST);
    raise(SIGTERM);
    return unused;
}

static bool is_writing(pid_t thread) {
    char path[64], call[16] = "";
    snprintf(path, sizeof path, "/proc/self/task/%d/syscall", thread);
    int file = open(path, O_RDONLY);
    bool is_read = file >= 0 && read(file, call, sizeof call - 1) > 0;
    close(file);
    return is_read && (atol(call) == SYS_write || atol(call) == SYS_writev);
}

SCENARIO(runs_another_program_while_it_is_stopped) {
    start_thread(stop_the_process, NULL);
    while (!is_writing(__atomic_load_n(&stopper, __ATOMIC_SEQ_CST)))
        sched_yield();
    execle("/bin/sh", "sh", "-c", "", NULL, (char *[]){NULL});
}

TEST_WITH(exec_does_not_save_a_process_from_its_signal, "MYMALLOC_SLABS=1" MOSTLY_SLEEPS) {
    skip_if_emulated("the test calls exec itself");
    expect_end_by(SIGTERM,
                  run_forked(report_to_a_pipe, "runs_another_program_while_it_is_stopped"));
}
