/* The allocator's own threads leave the program's descriptors and signals to the program. */
#include "harness.h"
#include "intercept.h"

#include <fcntl.h>
#include <limits.h>
#include <linux/filter.h>
#include <sched.h>
#include <stdatomic.h>
#include <stddef.h>
#include <sys/inotify.h>
#include <sys/prctl.h>
#include <sys/stat.h>

static const struct outcome *with_helpers(const char *scenario, const char *snapshot) {
    skip_if_emulated("the emulator cannot start threads in the child of a threaded process");
    setenv("MYMALLOC_SNAPSHOT", snapshot, true);
    return run_scenario(scenario, "MYMALLOC_BACKGROUND_PURGE=1", "MYMALLOC_SNAPSHOT_SIGNAL=USR2",
                        NULL);
}

static bool has_snapshot(int number) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s.%d", getenv("MYMALLOC_SNAPSHOT"), number);
    return access(path, F_OK) == 0;
}

static void expect_the_lowest_descriptor(void) {
    close(STDIN_FILENO);
    CHECK_THAT(open("/dev/null", O_RDONLY), ==, STDIN_FILENO);
}

static void reopen_in_a_child(void *unused) {
    (void)unused;
    for (int i = 0; i < 500; i++)
        expect_the_lowest_descriptor();
}

/* Our threads start again under the filter. */
static void act_as_an_old_kernel(void) {
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ, SYS_close_range, 0, 1),
        BPF_STMT(BPF_RET, SECCOMP_RET_ERRNO | ENOSYS),
        BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog filter = {COUNT(rules), rules};
    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter, 0, 0) == 0);
}

/* The snapshot goes to a full pipe, so its writer stops with the file open. */
static void reopen_during_a_snapshot(void) {
    char path[PATH_MAX], event[sizeof(struct inotify_event) + NAME_MAX + 1];
    snprintf(path, sizeof path, "%s.1", getenv("MYMALLOC_SNAPSHOT"));
    CHECK(mkfifo(path, 0600) == 0);
    int pipe = open(path, O_RDWR | O_NONBLOCK), watcher = inotify_init();
    while (write(pipe, path, sizeof path) > 0)
        continue;
    CHECK(inotify_add_watch(watcher, path, IN_OPEN) >= 0);
    close(STDIN_FILENO);
    CHECK(raise(SIGUSR2) == 0 && read(watcher, event, sizeof event) > 0);
    CHECK_THAT(open("/dev/null", O_RDONLY), ==, STDIN_FILENO);
    _exit(EXIT_SUCCESS);
}

SCENARIO(reopens) {
    for (int child = 0; child < 50; child++)
        expect_silent_success(run_forked(reopen_in_a_child, NULL));
    reopen_during_a_snapshot();
}

SCENARIO(reopens_while_profiled) {
    for (int number = 1; number <= 10; number++)
        for (raise(SIGUSR2); !has_snapshot(number);)
            expect_the_lowest_descriptor();
    _exit(EXIT_SUCCESS);
}

SCENARIO(reopens_without_close_range) {
    act_as_an_old_kernel();
    reopen_during_a_snapshot();
}

TEST(open_gives_the_lowest_descriptor) {
    expect_silent_success(with_helpers("reopens", scratch_file()));
    setenv("MYMALLOC_PROFILE", scratch_file(), true);
    setenv("MYMALLOC_PROFILE_INTERVAL", "1", true);
    expect_silent_success(with_helpers("reopens_while_profiled", scratch_file()));
}

TEST(also_on_a_kernel_without_close_range) {
    skip_unless_calls_can_be_intercepted();
    if (unshare(CLONE_FILES) != 0)
        skip("the descriptor table cannot be unshared");
    expect_silent_success(with_helpers("reopens_without_close_range", scratch_file()));
}

SCENARIO(main_ends_first) {
    printf("flushed");
    pthread_exit(NULL);
}

/* The last thread to end is ours, and runs `exit`. */
TEST_WITH(exit_handlers_still_have_the_descriptors, "MYMALLOC_SLABS=1" MOSTLY_SLEEPS) {
    const struct outcome *outcome = with_helpers("main_ends_first", scratch_file());
    expect_success(outcome);
    CHECK(strcmp(outcome->output, "flushed") == 0);
}

SCENARIO(waits_for_a_complaint) {
    off_t before = lseek(STDERR_FILENO, 0, SEEK_CUR);
    for (raise(SIGUSR2); lseek(STDERR_FILENO, 0, SEEK_CUR) == before;)
        usleep(1000);
    _exit(EXIT_SUCCESS);
}

static void complain_into(void *log) {
    CHECK(dup2(open(log, O_WRONLY), STDERR_FILENO) == STDERR_FILENO);
    execl(program_path(), program_path(), "waits_for_a_complaint", NULL);
}

TEST(a_snapshot_that_fails_is_reported) {
    skip_if_emulated("the test calls exec itself");
    char *log = strdup(scratch_file());
    setenv("MYMALLOC_SNAPSHOT", "/dev/null/impossible", true);
    setenv("MYMALLOC_SNAPSHOT_SIGNAL", "USR2", true);
    expect_silent_success(run_forked(complain_into, log));
    CHECK(strstr(read_text(log), "mymalloc: cannot write /dev/null/impossible"));
}

static atomic_int handled_by;

static void note_thread(int signal) {
    (void)signal;
    handled_by = syscall(SYS_gettid);
}

static void block_and_send(int signal) {
    sigset_t only;
    sigemptyset(&only);
    sigaddset(&only, signal);
    CHECK(sigprocmask(SIG_BLOCK, &only, NULL) == 0 && kill(getpid(), signal) == 0);
}

SCENARIO(blocks_the_signal) {
    for (block_and_send(SIGUSR2); !has_snapshot(1);)
        usleep(1000);

    /* The old handler wakes our thread, which finds the program's signals pending. */
    void (*ours)(int) = signal(SIGUSR2, note_thread);
    signal(SIGUSR1, note_thread);
    block_and_send(SIGUSR1);
    block_and_send(SIGUSR2);
    for (ours(SIGUSR2); !has_snapshot(2);)
        usleep(1000);
    CHECK_THAT(handled_by, ==, 0);
}

TEST_WITH(a_blocked_signal_is_ours_only_while_the_handler_is, "MYMALLOC_SLABS=1" MOSTLY_SLEEPS) {
    expect_silent_success(with_helpers("blocks_the_signal", scratch_file()));
}

static void reopen_until_reported(void) {
    struct stat before, now;
    CHECK(stat(getenv("MYMALLOC_OUTPUT"), &before) == 0);
    do {
        expect_the_lowest_descriptor();
        CHECK(stat(getenv("MYMALLOC_OUTPUT"), &now) == 0);
    } while (now.st_mtim.tv_nsec == before.st_mtim.tv_nsec);
}

SCENARIO(reopens_between_periodic_reports) {
    for (int round = 0; round < 5; round++)
        reopen_until_reported();
}

TEST_WITH(periodic_reports_take_no_descriptor, "MYMALLOC_SLABS=1") {
    skip_if_emulated("an emulator may refuse a thread its own table of descriptors");
    setenv("MYMALLOC_OUTPUT", scratch_file(), true);
    expect_silent_success(run_scenario("reopens_between_periodic_reports", "MYMALLOC_STATS=json",
                                       "MYMALLOC_REPORT_EVERY=1ms", NULL));
}
