/* Does the steps that its argument lists, as a service might. */
#define _GNU_SOURCE
#include <assert.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#define STEP __attribute__((noinline, noclone)) static void

enum { MIB = 1 << 20, OBJECTS = 100000 };

static void *blocks[OBJECTS];

STEP keep(void) { blocks[0] = memset(malloc(8 * MIB), 1, 8 * MIB); }

STEP spike(void) {
    for (int i = 0; i < 32; i++) {
        blocks[i] = memset(malloc(2 * MIB), 1, 2 * MIB);
    }
    for (int i = 0; i < 32; i++) {
        free(blocks[i]);
    }
}

STEP halve(void) {
    for (int i = 0; i < OBJECTS; i++) {
        blocks[i] = memset(malloc(96), 1, 96);
    }
    for (int i = 0; i < OBJECTS; i += 2) {
        free(blocks[i]);
    }
}

STEP map(void) {
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE;
    assert(mmap(NULL, 32 * MIB, PROT_READ | PROT_WRITE, flags, -1, 0) != MAP_FAILED);
}

/* Tells the test its id, and waits for a line. */
STEP pause_for_test(void) {
    char byte;
    dprintf(STDOUT_FILENO, "%d\n", getpid());
    assert(read(STDIN_FILENO, &byte, 1) >= 0);
}

/* Spends nearly all of its time under the allocator's locks. */
static void *churn(void *unused) {
    for (;;) {
        free(malloc(200000));
    }
    return unused;
}

STEP busy(void) {
    dprintf(STDOUT_FILENO, "%d\n", getpid());
    churn(NULL);
}

STEP thread(void) { assert(pthread_create(&(pthread_t){0}, NULL, churn, NULL) == 0); }

/* The child goes on with the steps, and ends after its parent. */
STEP orphan(void) {
    pid_t parent = getpid();
    if (fork() != 0) {
        exit(0);
    }
    while (getppid() == parent) {
        usleep(1000);
    }
}

STEP daemonise(void) {
    orphan();
    assert(setsid() > 0);
}

STEP worker(void) {
    if (fork() == 0) {
        keep();
        _exit(0);
    }
    assert(wait(NULL) > 0);
}

STEP burst(void) {
    for (int i = 0; i < 5; i++) {
        assert(raise(SIGRTMIN + 1) == 0);
    }
}

STEP fill_disk(void) {
    signal(SIGXFSZ, SIG_IGN);
    assert(setrlimit(RLIMIT_FSIZE, &(struct rlimit){10, 10}) == 0);
}

static void on_signal(int number) { (void)number; }

/* Takes SIGINT only if nobody else has, as Python does, and later gives it back. */
STEP borrow_signal(void) {
    struct sigaction old;
    assert(sigaction(SIGINT, NULL, &old) == 0 && old.sa_handler == SIG_DFL);
    assert(signal(SIGINT, on_signal) == SIG_DFL && raise(SIGINT) == 0);
    assert(sigaction(SIGINT, &old, NULL) == 0);
}

static struct sigaction displaced;

static void pass_on(int number) {
    if (displaced.sa_handler != SIG_DFL) {
        displaced.sa_handler(number);
    }
}

/* Calls the handler that was there before its own, as Rust's signal-hook does. */
STEP chain(void) {
    assert(sigaction(SIGTERM, &(struct sigaction){.sa_handler = pass_on}, &displaced) == 0);
    assert(raise(SIGTERM) == 0);
}

int main(int argc, char **argv) {
    static const struct {
        const char *name;
        void (*take)(void);
    } steps[] = {
        {"keep", keep},           {"spike", spike},          {"halve", halve},
        {"map", map},             {"pause", pause_for_test}, {"busy", busy},
        {"thread", thread},       {"orphan", orphan},        {"daemon", daemonise},
        {"worker", worker},       {"burst", burst},          {"chain", chain},
        {"full-disk", fill_disk}, {"borrow", borrow_signal},
    };
    assert(argc == 2);
    for (char *name = strtok(argv[1], " "); name; name = strtok(NULL, " ")) {
        size_t i = 0;
        while (strcmp(name, steps[i].name) != 0) {
            assert(++i < sizeof steps / sizeof *steps);
        }
        steps[i].take();
    }
}
