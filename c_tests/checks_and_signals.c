/* With guard pages in use, SIGSEGV is still the program's. */

#include <dlfcn.h>
#include <setjmp.h>
#include <signal.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

#include "harness.h"

#define FULL "MYMALLOC_CHECK=full"

static sigjmp_buf recovery;
static void *fault_address;

static void recover(int number, siginfo_t *info, void *context) {
    fault_address = info->si_addr;
    siglongjmp(recovery, number == SIGSEGV && context);
}

static void set_handler(int flags) {
    struct sigaction action = {.sa_sigaction = recover, .sa_flags = SA_SIGINFO | flags};
    CHECK(sigaction(SIGSEGV, &action, NULL) == 0);
}

static void (*current_handler(void))(int) {
    struct sigaction action;
    CHECK(sigaction(SIGSEGV, NULL, &action) == 0);
    return action.sa_handler;
}

static void fault(void *address) {
    *(volatile char *)opaque(address) = 1;
}

static void send_it(void *unused) {
    kill(getpid(), SIGSEGV + (unused != NULL));
}

static void read_freed(void *unused) {
    volatile char *block = malloc(10);
    free((char *)block);
    exit(*(volatile char *)opaque((char *)block) + (unused != NULL));
}

static void expect_plain_crash(void (*run)(void *), void *argument) {
    const struct outcome *outcome = run_forked(run, argument);
    CHECK(WIFSIGNALED(outcome->status) && WTERMSIG(outcome->status) == SIGSEGV);
    CHECK(emulated() || outcome->output[0] == 0);
}

TEST_WITH(other_faults_get_the_default_action, FULL) {
    void *own = valloc(page_size());
    CHECK(current_handler() == SIG_DFL && mprotect(own, page_size(), PROT_READ) == 0);
    expect_plain_crash(fault, NULL);
    expect_plain_crash(fault, own);
    expect_plain_crash(fault, (void *)((uintptr_t)1 << 62));
    expect_plain_crash(send_it, NULL);
}

TEST_WITH(the_programs_handler_gets_its_faults_and_not_ours, FULL) {
    skip_if_emulated("the emulator reports signals itself");
    free(malloc(1));
    set_handler(0);
    for (volatile int round = 0; round < 3; round++)
        if (!sigsetjmp(recovery, true)) {
            fault((char *)8 + round);
            FAIL("no fault");
        }
    CHECK(fault_address == (char *)10);
    expect_report(run_forked(read_freed, NULL), "use after free");
    CHECK(signal(SIGSEGV, SIG_DFL) == (void *)recover && current_handler() == SIG_DFL);
    expect_report(run_forked(read_freed, NULL), "use after free");
}

TEST_WITH(a_handler_for_one_time_is_reset, FULL) {
    free(malloc(1));
    set_handler(SA_RESETHAND);
    if (!sigsetjmp(recovery, true))
        fault(NULL);
    CHECK(current_handler() == SIG_DFL);
    expect_plain_crash(fault, NULL);
}

static int recurse(int depth) {
    volatile char frame[1000] = {0};
    return depth < 0 ? 0 : recurse(depth + 1) + frame[depth % 1000];
}

TEST_WITH(a_stack_overflow_reaches_the_alternate_stack, FULL) {
    skip_if_emulated("the emulator reports signals itself");
    size_t size = (getauxval(AT_MINSIGSTKSZ) ?: (size_t)MINSIGSTKSZ) + 2 * KIB;
    char *pages = map_pages(64 * KIB);
    CHECK(mprotect(pages, page_size(), PROT_NONE) == 0);
    CHECK(sigaltstack(&(stack_t){.ss_sp = pages + page_size(), .ss_size = size}, NULL) == 0);
    free(malloc(1));
    set_handler(SA_ONSTACK);
    /* The loader would need more than that stack to bind the handler's call. */
    if (!sigsetjmp(recovery, true))
        siglongjmp(recovery, 1);
    if (!sigsetjmp(recovery, true))
        FAIL("the recursion ended with %d", recurse(opaque_size(0)));
    CHECK(fault_address);
    /* A report needs far more room than that stack has. */
    const struct outcome *outcome = run_forked(read_freed, NULL);
    CHECK_THAT(count_reports(outcome->output), ==, 1);
}

TEST_WITH(a_vforked_child_has_its_own_action, FULL) {
    skip_if_emulated("the emulator forks instead");
    free(malloc(1));
    set_handler(0);
    pid_t child = vfork();
    if (child == 0)
        _exit(signal(SIGSEGV, SIG_DFL) != (void *)recover);
    wait_for_success(child);
    CHECK(current_handler() == (void *)recover);
}

TEST_WITH(an_action_that_was_set_past_us_is_shown, FULL) {
    free(malloc(1));
    /* The kernel's structure: the handler, flags, a restorer and the mask. */
    void *action[4] = {(void *)_exit};
    CHECK(syscall(SYS_rt_sigaction, SIGSEGV, action, NULL, 8) == 0 && current_handler() == _exit);
}

TEST_WITH(every_name_of_signal_sets_the_programs_action, FULL) {
    const char *names[] = {"signal", "bsd_signal",  "__sysv_signal",
                           "sigset", "sysv_signal", "ssignal"};
    free(malloc(1));
    for (size_t i = 0; i < COUNT(names) - (ON_GLIBC ? 0 : 2); i++) {
        set_context("%s", names[i]);
        typeof(signal) *set = dlsym(RTLD_DEFAULT, names[i]);
        struct sigaction action;
        CHECK(set(SIGSEGV, _exit) == SIG_DFL && sigaction(SIGSEGV, NULL, &action) == 0);
        CHECK(!(action.sa_flags & SA_RESETHAND) == !(ON_GLIBC && strstr(names[i], "sysv")));
        expect_report(run_forked(read_freed, NULL), "use after free");
        CHECK_THAT(WEXITSTATUS(run_forked(fault, NULL)->status), ==, SIGSEGV);
        CHECK(set(SIGSEGV, SIG_DFL) == _exit);
    }
}

static void start_alarms(void (*handler)(int), long first_us, long every_us) {
    CHECK(signal(SIGALRM, handler) != SIG_ERR);
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){{0, every_us}, {0, first_us}}, NULL) == 0);
}

static void *allocate_for_ever(void *size) {
    for (;;)
        free(opaque(malloc((size_t)size)));
    return NULL;
}

static void look_at_the_action(int unused) {
    (void)unused;
    current_handler();
}

/* The handler interrupts a thread that holds a lock for which fork is waiting. */
static void fork_among_handlers(void *unused) {
    start_thread(allocate_for_ever, (void *)200000);
    sigset_t alarms;
    CHECK(sigemptyset(&alarms) == 0 && sigaddset(&alarms, SIGALRM) == 0);
    CHECK(pthread_sigmask(SIG_BLOCK, &alarms, NULL) == 0);
    start_alarms(look_at_the_action, 50, 50);
    for (int i = 0; i < 200; i++) {
        pid_t child = fork();
        if (child == 0)
            _exit(unused != NULL);
        wait_for_success(child);
    }
}

TEST_WITH(a_handler_may_call_sigaction_during_a_fork, "MYMALLOC_CHECK=sampled") {
    skip_if_emulated("the emulator is slower than the alarms");
    expect_silent_success(run_forked(fork_among_handlers, NULL));
}

static volatile sig_atomic_t exits;

/* A copy of the process exits from the handler, and this one goes on to the next alarm. */
static void exit_in_a_child(int number) {
    pid_t child = fork();
    if (child == 0)
        exit(number != SIGALRM);
    wait_for_success(child);
    if (++exits < 100)
        start_alarms(exit_in_a_child, 1000, 0);
}

/* The block of the interrupted call may have no record yet, or none any more. */
TEST_WITH(exit_in_a_handler_gets_no_report, FULL " MYMALLOC_CHECK_QUARANTINE=16K") {
    /* Few of the later blocks get guard pages then. */
    for (int i = 0; i < 6000; i++)
        free(opaque(malloc(1)));
    start_alarms(exit_in_a_child, 1000, 0);
    while (exits < 100)
        free(opaque(malloc(40)));
}

static void use_much_stack(int unused) {
    volatile char frame[300 * KIB];
    for (size_t i = sizeof frame; i-- > 0;)
        frame[i] = (char)unused;
}

static void write_below_the_stack(void *stack) {
    ((volatile char *)stack)[-1] = 1;
}

TEST_WITH(our_alternate_stack_has_room_for_the_programs_handlers_and_a_guard,
          "MYMALLOC_CHECK=full MYMALLOC_SUPERVISED=1") {
    stack_t stack;
    CHECK(sigaltstack(NULL, &stack) == 0 && stack.ss_size > 300 * KIB);
    const struct sigaction action = {.sa_handler = use_much_stack, .sa_flags = SA_ONSTACK};
    CHECK(sigaction(SIGUSR1, &action, NULL) == 0 && raise(SIGUSR1) == 0);
    int status = run_forked(write_below_the_stack, stack.ss_sp)->status;
    CHECK(WIFSIGNALED(status) && WTERMSIG(status) == SIGSEGV);
}
