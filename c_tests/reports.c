/* Reports reach standard error or MYMALLOC_OUTPUT, and never a file of the program's. */
#include "harness.h"

#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <sys/resource.h>

static const char DATA[] = "the program's data\n";

static bool is_exit_report(const char *text) {
    return strncmp(text, "mymalloc", strlen("mymalloc")) == 0 && count_lines(text) > 1;
}

static void expect_exit_report(const struct outcome *outcome) {
    expect_success(outcome);
    if (!is_exit_report(outcome->output))
        FAIL("no report in:\n%s", outcome->output);
}

SCENARIO(plain) {
    churn(100);
}

SCENARIO(closes_standard_error) {
    churn(100);
    CHECK(fclose(stderr) == 0);
}

TEST(the_exit_report_is_off_by_default) {
    expect_silent_success(run_scenario("plain", NULL));
}

TEST(the_exit_report_reaches_standard_error) {
    expect_exit_report(run_scenario("plain", "MYMALLOC_STATS=1", NULL));
    expect_exit_report(run_scenario("closes_standard_error", "MYMALLOC_STATS=1", NULL));
}

TEST(the_exit_report_survives_a_low_limit_on_descriptors) {
    CHECK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){32, 32}) == 0);
    expect_exit_report(run_scenario("closes_standard_error", "MYMALLOC_STATS=1", NULL));
}

/* The daemon lives until the test closes the other end of standard input. */
SCENARIO(becomes_a_daemon) {
    pid_t child = fork();
    CHECK(child >= 0);
    if (child == 0) {
        char byte;
        close(STDOUT_FILENO);
        close(STDERR_FILENO);
        _exit(read(STDIN_FILENO, &byte, 1) != 0);
    }
}

/* run_scenario reads to the end of the pipe, as `$(...)` does, so a failure is a timeout. */
TEST(a_daemon_does_not_keep_standard_error_open) {
    int ends[2];
    CHECK(pipe2(ends, O_CLOEXEC) == 0 && dup2(ends[0], STDIN_FILENO) == STDIN_FILENO);
    expect_exit_report(run_scenario("becomes_a_daemon", "MYMALLOC_STATS=1", NULL));
}

SCENARIO(only_a_child_exits) {
    pid_t child = fork();
    if (child == 0)
        exit(EXIT_SUCCESS);
    wait_for_success(child);
    _exit(EXIT_SUCCESS);
}

TEST(a_forked_child_reports_too) {
    expect_exit_report(run_scenario("only_a_child_exits", "MYMALLOC_STATS=1", NULL));
}

static int write_data_file(void) {
    int file = open(getenv("DATA_FILE"), O_WRONLY | O_APPEND);
    CHECK_THAT(write(file, DATA, strlen(DATA)), ==, strlen(DATA));
    return file;
}

SCENARIO(opens_a_file_as_descriptor_2) {
    CHECK_THAT(write_data_file(), ==, STDERR_FILENO);
    churn(100);
}

SCENARIO(reuses_descriptor_2) {
    churn(100);
    close(STDERR_FILENO);
    test_opens_a_file_as_descriptor_2();
}

/* As a daemon may: this takes any copy that the allocator made for itself too. */
SCENARIO(reuses_every_descriptor) {
    churn(100);
    int file = write_data_file();
    for (int descriptor = STDERR_FILENO; descriptor < 1 << 15; descriptor++)
        if (fcntl(descriptor, F_GETFD) >= 0)
            CHECK(dup2(file, descriptor) == descriptor);
}

static size_t open_descriptors(void) {
    size_t count = 0;
    for (int descriptor = 0; descriptor < 1 << 15; descriptor++)
        count += fcntl(descriptor, F_GETFD) >= 0;
    return count;
}

SCENARIO(forks_after_reusing_every_descriptor) {
    test_reuses_every_descriptor();
    size_t count = open_descriptors();
    pid_t child = fork();
    if (child == 0)
        exit(open_descriptors() != count);
    wait_for_success(child);
}

SCENARIO(starts_without_standard_error) {
    CHECK(fcntl(STDERR_FILENO, F_SETFD, FD_CLOEXEC) == 0);
    execl(program_path(), program_path(), "opens_a_file_as_descriptor_2", NULL);
    FAIL("exec: %m");
}

static void check_data_file_after(const char *scenario) {
    set_context("%s", scenario);
    setenv("DATA_FILE", scratch_file(), true);
    expect_success(run_scenario(scenario, "MYMALLOC_STATS=1", NULL));
    const char *contents = read_text(getenv("DATA_FILE"));
    if (strcmp(contents, DATA) != 0)
        FAIL("the data file holds:\n%s", contents);
}

TEST(the_exit_report_stays_out_of_a_reused_descriptor) {
    check_data_file_after("reuses_descriptor_2");
    check_data_file_after("reuses_every_descriptor");
    check_data_file_after("forks_after_reusing_every_descriptor");

    setenv("MYMALLOC_OUTPUT", scratch_file(), true);
    check_data_file_after("reuses_every_descriptor");
    CHECK(is_exit_report(read_text(getenv("MYMALLOC_OUTPUT"))));
}

TEST(the_exit_report_stays_out_of_a_file_that_became_descriptor_2) {
    skip_if_emulated("the scenario calls exec itself");
    check_data_file_after("starts_without_standard_error");
}

SCENARIO(nobody_reads) {
    int ends[2];
    CHECK(pipe(ends) == 0 && close(ends[0]) == 0 && dup2(ends[1], STDERR_FILENO) >= 0);
    signal(SIGPIPE, SIG_IGN);
    errno = EDOM;
    free(opaque(DATA));
    CHECK_THAT(errno, ==, EDOM);
}

TEST(a_report_that_cannot_be_written_changes_nothing) {
    expect_success(run_scenario("nobody_reads", "MYMALLOC_ON_ERROR=warn", NULL));
    expect_success(run_scenario("nobody_reads", "MYMALLOC_ON_ERROR=warn",
                                "MYMALLOC_OUTPUT=/dev/null/impossible", NULL));
    expect_success(run_scenario("plain", "MYMALLOC_STATS=1", "MYMALLOC_OUTPUT=/dev/full", NULL));
}

SCENARIO(makes_two_mistakes) {
    printf("%d", getpid());
    free(opaque((void *)16));
    free(opaque((void *)32));
}

TEST(mistakes_go_to_the_file_named_with_the_pid) {
    const char *stem = scratch_file();
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s.%%p.log", stem);
    setenv("MYMALLOC_OUTPUT", path, true);
    const struct outcome *outcome =
        run_scenario("makes_two_mistakes", "MYMALLOC_ON_ERROR=warn", NULL);
    expect_success(outcome);
    CHECK_THAT(count_lines(outcome->output), ==, 0);

    snprintf(path, sizeof path, "%s.%d.log", stem, atoi(outcome->output));
    const char *log = read_text(path);
    CHECK_THAT(count_reports(log), ==, 2);
    CHECK(strstr(log, "mymalloc: free(0x10): foreign pointer") == log);
    CHECK(strstr(log, "\nmymalloc: free(0x20): foreign pointer"));
}

SCENARIO(changes_directory) {
    churn(100);
    CHECK(chdir("/proc") == 0);
}

TEST(a_relative_path_is_taken_from_where_the_program_started) {
    const char *path = scratch_file();
    CHECK(chdir(dirname(strdupa(path))) == 0);
    setenv("MYMALLOC_OUTPUT", strrchr(path, '/') + 1, true);
    expect_silent_success(run_scenario("changes_directory", "MYMALLOC_STATS=1", NULL));
    CHECK(is_exit_report(read_text(path)));
}
