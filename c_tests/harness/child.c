#include "harness.h"

#include <regex.h>
#include <stdarg.h>
#include <sys/prctl.h>
#include <sys/wait.h>

static void read_output(int descriptor, struct outcome *outcome) {
    size_t length = 0;
    ssize_t got;
    while ((got = read(descriptor, outcome->output + length, sizeof outcome->output - length)) > 0)
        length += (size_t)got;
    if (length == sizeof outcome->output)
        FAIL("a child's output is too long:\n%.2000s", outcome->output);
    outcome->output[length] = '\0';

    char *emulator_note = strstr(outcome->output, "qemu: uncaught target signal");
    if (emulator_note)
        *emulator_note = '\0';
}

const struct outcome *run_forked(void (*run)(void *), void *argument) {
    static struct outcome outcome;
    int ends[2];
    CHECK(pipe(ends) == 0);
    pid_t child = fork();
    CHECK(child >= 0);
    if (child == 0) {
        /* A child that hangs must not outlive a test that the runner has ended. */
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        CHECK(dup2(ends[1], STDOUT_FILENO) >= 0 && dup2(ends[1], STDERR_FILENO) >= 0);
        close(ends[0]);
        close(ends[1]);
        run(argument);
        _exit(EXIT_SUCCESS);
    }
    close(ends[1]);
    read_output(ends[0], &outcome);
    close(ends[0]);
    CHECK(waitpid(child, &outcome.status, 0) == child);
    return &outcome;
}

struct launch {
    const char *path, *argument;
    va_list settings;
};

static void exec_emulated(const struct launch *launch) {
    /* LD_PRELOAD is meant for the guest, not for the emulator. */
    unsetenv("QEMU_SET_ENV");
    if (getenv("LD_PRELOAD")) {
        char *setting;
        CHECK(asprintf(&setting, "LD_PRELOAD=%s", getenv("LD_PRELOAD")) > 0);
        setenv("QEMU_SET_ENV", setting, true);
        unsetenv("LD_PRELOAD");
    }
    execl("/bin/sh", "sh", "-c", "exec $TEST_EMULATOR \"$0\" \"$1\"", launch->path,
          launch->argument, NULL);
}

static void exec_program(void *argument) {
    struct launch *launch = argument;
    for (char *setting; (setting = va_arg(launch->settings, char *));)
        CHECK(putenv(setting) == 0);
    if (emulated())
        exec_emulated(launch);
    else
        execl(launch->path, launch->path, launch->argument, NULL);
    FAIL("%s: %m", launch->path);
}

const struct outcome *run_program(const char *path, const char *argument, ...) {
    struct launch launch = {.path = path, .argument = argument};
    va_start(launch.settings, argument);
    const struct outcome *outcome = run_forked(exec_program, &launch);
    va_end(launch.settings);
    return outcome;
}

static void fail_with(const char *expected, const struct outcome *outcome) {
    bool killed = WIFSIGNALED(outcome->status);
    FAIL("expected %s\nbut the child ended with %s %d and wrote:\n%s", expected,
         killed ? "signal" : "status",
         killed ? WTERMSIG(outcome->status) : WEXITSTATUS(outcome->status), outcome->output);
}

void expect_success(const struct outcome *outcome) {
    if (outcome->status != 0)
        fail_with("success", outcome);
}

void expect_silent_success(const struct outcome *outcome) {
    if (outcome->status != 0 || *outcome->output)
        fail_with("success and no output", outcome);
}

size_t count_reports(const char *text) {
    size_t reports = 0;
    for (const char *line = text, *end; (end = strchr(line, '\n')); line = end + 1)
        reports += *line != ' ';
    return reports;
}

void expect_report(const struct outcome *outcome, const char *pattern) {
    regex_t regex;
    CHECK(regcomp(&regex, pattern, REG_EXTENDED | REG_NOSUB | REG_NEWLINE) == 0);
    if (count_reports(outcome->output) != 1 || regexec(&regex, outcome->output, 0, NULL, 0) != 0)
        fail_with(pattern, outcome);
    regfree(&regex);

    if (warn_mode())
        expect_success(outcome);
    else if (!WIFSIGNALED(outcome->status) || WTERMSIG(outcome->status) != SIGABRT)
        fail_with("SIGABRT", outcome);
}

void wait_for_success(pid_t child) {
    int status;
    CHECK(child > 0 && waitpid(child, &status, 0) == child);
    CHECK_THAT(status, ==, 0);
}

size_t count_lines(const char *text) {
    size_t lines = 0;
    for (; *text; text++)
        lines += *text == '\n';
    return lines;
}
