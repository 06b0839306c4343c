/* A program can give up privileges and change namespaces, and our threads go along. */
#include "harness.h"

#include <dirent.h>
#include <fcntl.h>
#include <grp.h>
#include <limits.h>
#include <linux/capability.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <linux/securebits.h>
#include <sched.h>
#include <stddef.h>
#include <sys/fsuid.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#define ONCE "MYMALLOC_SLABS=1"

enum { NOBODY = 65534, WITH_OURS = 3 };

int capset(cap_user_header_t header, const struct __user_cap_data_struct *data);

static void with_our_threads(const char *scenario, const char *interval) {
    skip_if_emulated("the emulator has threads of its own");
    setenv("MYMALLOC_REPORT_EVERY", interval, true);
    expect_silent_success(run_scenario(scenario, "MYMALLOC_BACKGROUND_PURGE=1",
                                       "MYMALLOC_STATS=json", "MYMALLOC_OUTPUT=/dev/null", NULL));
}

static void skip_unless_root(void) {
    const char *line = strstr(read_text("/proc/self/status"), "CapEff:");
    unsigned needed = 1 << CAP_SETUID | 1 << CAP_SETGID | 1 << CAP_SETPCAP | 1 << CAP_KILL;
    if (getuid() != 0 || (strtoull(line + strlen("CapEff:"), NULL, 16) & needed) != needed)
        skip("only root has privileges to give up");
}

/* False if the thread has ended meanwhile. */
static bool describe(const char *thread, char *text) {
    static const char *const FIELDS[] = {"Uid", "Gid", "Groups", "Cap", "NoNewPrivs", "Seccomp"};
    char path[PATH_MAX], line[256];
    snprintf(path, sizeof path, "/proc/self/task/%s/status", thread);
    FILE *status = fopen(path, "r");
    for (*text = '\0'; status && fgets(line, sizeof line, status);)
        for (size_t i = 0; i < COUNT(FIELDS); i++)
            if (strncmp(line, FIELDS[i], strlen(FIELDS[i])) == 0)
                strcat(text, line);
    CHECK(!status || fclose(status) == 0);
    return *text;
}

static void expect_threads_like_this_one(size_t least) {
    char id[16], own[2048], other[2048];
    size_t count = 0;
    snprintf(id, sizeof id, "%d", getpid());
    CHECK(describe(id, own));
    DIR *threads = opendir("/proc/self/task");
    for (struct dirent *thread; (thread = readdir(threads));)
        if (*thread->d_name != '.' && describe(thread->d_name, other) && ++count)
            if (strcmp(own, other) != 0)
                FAIL("the program has\n%sbut another thread has\n%s", own, other);
    closedir(threads);
    CHECK_THAT(count, >=, least);
}

#define STEP(call)                                                                                 \
    (set_context(#call), CHECK((call) != -1), expect_threads_like_this_one(WITH_OURS))

static struct __user_cap_header_struct header = {_LINUX_CAPABILITY_VERSION_3, 0};

static struct __user_cap_data_struct *only(unsigned capabilities) {
    static struct __user_cap_data_struct data[2];
    data[0] = (struct __user_cap_data_struct){capabilities, capabilities, capabilities};
    return data;
}

/* In the order of setpriv, which changes its group only after its user. */
SCENARIO(gives_up_everything) {
    unsigned kept = 1 << CAP_SETGID | 1 << CAP_KILL;
    STEP(setfsgid(NOBODY));
    STEP(setfsuid(NOBODY));
    STEP(seteuid(NOBODY));
    STEP(setreuid(0, 0));
    STEP(prctl(PR_CAPBSET_DROP, CAP_CHOWN, 0, 0, 0));
    STEP(prctl(PR_SET_SECUREBITS, SECBIT_NOROOT, 0, 0, 0));
    STEP(prctl(PR_SET_KEEPCAPS, 1, 0, 0, 0));
    STEP(setresuid(NOBODY, NOBODY, NOBODY));
    STEP(capset(&header, only(kept)));
    STEP(initgroups("root", 5));
    STEP(setgroups(0, NULL));
    STEP(setegid(1));
    STEP(setregid(2, 2));
    STEP(syscall(SYS_setresgid, 3, 3, 3));
    STEP(setgid(NOBODY));
    STEP(prctl(PR_CAP_AMBIENT, PR_CAP_AMBIENT_RAISE, CAP_KILL, 0, 0));
    STEP(prctl(PR_CAP_AMBIENT, PR_CAP_AMBIENT_CLEAR_ALL, 0, 0, 0));
    STEP(syscall(SYS_capset, &header, only(0)));
    STEP(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
    CHECK(setuid(0) == -1 && errno == EPERM);
    expect_threads_like_this_one(WITH_OURS);
}

TEST_WITH(no_thread_keeps_what_the_program_gave_up, ONCE) {
    skip_unless_root();
    with_our_threads("gives_up_everything", "1ms");
}

static void enter_a_user_namespace(void *unused) {
    (void)unused;
    CHECK(unshare(CLONE_NEWUSER | CLONE_NEWNS) == 0);
}

SCENARIO(changes_namespaces) {
    STEP(unshare(CLONE_NEWUSER | CLONE_NEWNS));
    int mounts = open("/proc/self/ns/mnt", O_RDONLY);
    /* Each of these fails beside any other thread, even one that has just been joined. */
    for (int round = 0; round < 300; round++)
        CHECK(setns(mounts, CLONE_NEWNS) == 0 && unshare(CLONE_THREAD) == 0);
    STEP(syscall(SYS_setns, mounts, CLONE_NEWNS));
    STEP(unshare(CLONE_NEWPID));
}

TEST_WITH(calls_that_need_a_single_thread_work, ONCE) {
    if (run_forked(enter_a_user_namespace, NULL)->status != 0)
        skip("user namespaces are not available");
    with_our_threads("changes_namespaces", "1ms");
}

static const struct sock_fprog *filter_that_kills(int call) {
    static struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ, 0, 0, 1),
        BPF_STMT(BPF_RET, SECCOMP_RET_KILL_PROCESS),
        BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW),
    };
    static const struct sock_fprog program = {COUNT(rules), rules};
    rules[1].k = (unsigned)call;
    return &program;
}

SCENARIO(installs_filters) {
    STEP(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
    /* As libseccomp does, to learn what the kernel can do. */
    CHECK(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, 0, NULL) == -1 && errno == EFAULT);
    STEP(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, filter_that_kills(SYS_mincore), 0, 0));
    STEP(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, 0, filter_that_kills(SYS_reboot)));

    CHECK(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, 0, filter_that_kills(SYS_tgkill)) == 0);
    CHECK(prctl(PR_SET_KEEPCAPS, 0, 0, 0, 0) == 0);
    CHECK_THAT(status_number("Threads:"), ==, 1);
    pid_t child = fork();
    if (child == 0)
        _exit(status_number("Threads:") != 1);
    wait_for_success(child);
}

SCENARIO(enters_the_strict_mode) {
    CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT, 0, 0, 0) == 0);
    syscall(SYS_exit, EXIT_SUCCESS);
}

TEST_WITH(our_threads_live_under_a_filter_or_not_at_all, ONCE) {
    if (prctl(PR_GET_SECCOMP, 0, 0, 0, 0) < 0)
        skip("seccomp filters are not available");
    with_our_threads("installs_filters", "1ms");
    /* A process that has a filter cannot enter it. */
    if (status_number("Seccomp:") == 0)
        with_our_threads("enters_the_strict_mode", "1ms");
}

static void *change_for_ever(void *unused) {
    for (;;)
        CHECK(prctl(PR_SET_KEEPCAPS, 0, 0, 0, 0) == 0);
    return unused;
}

SCENARIO(changes_while_forking) {
    start_thread(change_for_ever, NULL);
    for (int round = 0; round < 50; round++) {
        CHECK(setgid(getgid()) == 0);
        pid_t child = fork();
        if (child == 0)
            _exit(setgid(getgid()) != 0 || status_number("Threads:") < WITH_OURS);
        wait_for_success(child);
        child = vfork();
        if (child == 0)
            _exit(prctl(PR_SET_KEEPCAPS, 0, 0, 0, 0));
        wait_for_success(child);
    }
}

TEST_WITH(threads_and_children_may_change_theirs_at_once, ONCE) {
    with_our_threads("changes_while_forking", "1ms");
}

SCENARIO(changes_until_reported) {
    for (struct stat report = {0}; report.st_size == 0; stat(getenv("MYMALLOC_OUTPUT"), &report))
        CHECK(setegid(getegid()) == 0);
}

TEST_WITH(frequent_changes_do_not_put_reports_off, ONCE) {
    skip_if_emulated("the emulator has threads of its own");
    setenv("MYMALLOC_OUTPUT", scratch_file(), true);
    expect_silent_success(run_scenario("changes_until_reported", "MYMALLOC_STATS=json",
                                       "MYMALLOC_REPORT_EVERY=50ms", NULL));
}
