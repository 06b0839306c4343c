/* `scenes NAME [ARGUMENT...]`: programs whose truth is known. */
#define _GNU_SOURCE
#include <assert.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "mymalloc.h"

#pragma weak mymalloc_profile
#pragma weak mymalloc_profile_start
#pragma weak mymalloc_profile_stop

enum { MIB = 1 << 20 };

static char **arguments;
static void *volatile sink;
static sem_t turns[2];

#define SITE(name)                                                                                 \
    __attribute__((noipa)) static void *name(size_t size) {                                        \
        sink = malloc(size);                                                                       \
        return sink ? memset(sink, 1, size) : NULL;                                                \
    }
SITE(first)
SITE(second)
SITE(third)
SITE(fourth)
SITE(shared)
SITE(leak)
SITE(temporary)

static void repeat(void *(*site)(size_t), int count, size_t size) {
    while (count-- > 0) {
        site(size);
    }
}

static void in_child(void (*work)(void), void (*end)(int)) {
    if (fork() == 0) {
        work();
        end(0);
    }
    assert(wait(NULL) > 0);
}

/* Tells the test its id, and waits for a line. */
static void pause_for_test(void) {
    char byte;
    dprintf(STDOUT_FILENO, "%d\n", getpid());
    assert(read(STDIN_FILENO, &byte, 1) >= 0);
}

static void use_four_sites(void) {
    void *(*sites[])(size_t) = {first, second, third, fourth};
    for (int i = 0; i < 4; i++) {
        repeat(sites[i], 128, 1024);
    }
}

/* Each site holds 25 MiB over all the workers, none of which allocates more than an interval. */
static void identical_workers(void) {
    shared(1);
    for (int i = 0; i < 200; i++) {
        in_child(use_four_sites, _exit);
    }
}

static void leak_8_mib(void) { leak(8 * MIB); }

static void preforked(void) {
    shared(20 * MIB);
    for (int i = 0; i < 4; i++) {
        in_child(leak_8_mib, exit);
    }
}

static void ends_at_once(void) {
    leak_8_mib();
    _exit(0);
}

/* The checker guards the large blocks, and keeps the freed ones in its quarantine. */
static void checked_blocks(void) {
    repeat(leak, 256, MIB / 8);
    repeat(first, 1 << 18, 32);
    for (int i = 0; i < 8000; i++) {
        free(temporary(1000));
    }
}

static void *load(const char *path) {
    void *library = dlopen(path, RTLD_NOW);
    assert(library);
    return library;
}

static void *call(void *library, const char *name) {
    void *(*work)(void) = dlsym(library, name);
    work();
    return work;
}

static void two_plugins(void) {
    void *tidy = load("./tidy.so"), *place = call(tidy, "tidy");
    dlclose(tidy);
    assert(call(load("./leaky.so"), "leaky") == place);
}

static void outlives_its_plugin(void) {
    void *gone = load("./leaky.so");
    char *block = ((char *(*)(void))dlsym(gone, "leaky"))();
    dlclose(gone);
    load("./tidy.so");
    free(block + 16);
}

/* The file that its argument names takes the library's place. */
static void replaced_plugin(void) {
    void *library = load("./leaky.so");
    pause_for_test();
    assert(rename(arguments[0], "leaky.so") == 0);
    call(library, "leaky");
    pause_for_test();
}

static void no_descriptors(void) {
    void *library = load("./leaky.so");
    struct rlimit limit;
    assert(getrlimit(RLIMIT_NOFILE, &limit) == 0);
    assert(setrlimit(RLIMIT_NOFILE, &(struct rlimit){0, limit.rlim_max}) == 0);
    call(library, "leaky");
    assert(setrlimit(RLIMIT_NOFILE, &limit) == 0);
}

/* It can no longer read the library, nor most of /proc/self. */
static void drops_root(void) {
    void *library = load("./leaky.so");
    assert(chmod("leaky.so", 0600) == 0 && setgid(65534) == 0 && setuid(65534) == 0);
    call(library, "leaky");
    first(8 * MIB);
}

/* Of 12 parts, a cache fills in the first 7 and a leak runs for the last 3, while requests come and
 * go. The profile `late.N` is written after each. */
static void late_leak(void) {
    static void *requests[4000];
    unsigned seed = 1;
    for (int step = 1; step <= 1200; step++) {
        char name[32];
        if (step <= 700) {
            shared(60000);
        } else if (step > 900) {
            leak(60000);
        }
        for (int i = 0; i < 20; i++) {
            void **request = &requests[rand_r(&seed) % 4000];
            free(*request);
            *request = temporary(5000);
        }
        snprintf(name, sizeof name, "late.%d", step / 100);
        assert(step % 100 != 0 || mymalloc_profile(name) == MYMALLOC_OK);
    }
}

__attribute__((noipa)) static void left(unsigned path, int depth);
__attribute__((noipa)) static void right(unsigned path, int depth);

__attribute__((noipa)) static void evaluate(unsigned path, int depth) {
    if (depth == 0) {
        free(temporary(64));
    } else {
        (path & 1 ? left : right)(path >> 1, depth - 1);
    }
    sink = NULL;
}

static void left(unsigned path, int depth) {
    evaluate(path, depth);
    sink = NULL;
}

static void right(unsigned path, int depth) {
    evaluate(path, depth);
    sink = NULL;
}

/* Allocates 4 MiB from 65,536 stacks, keeps none of it, and prints its peak in MiB. */
static void many_stacks(void) {
    char status[4096] = {0};
    leak(MIB);
    for (unsigned path = 0; path < 1 << 16; path++) {
        evaluate(path, 24);
    }
    assert(read(open("/proc/self/status", O_RDONLY), status, sizeof status - 1) > 0);
    printf("%d", atoi(strstr(status, "VmHWM:") + 6) / 1024);
}

/* It maps the memory itself, so that no report is written on the way up. */
static void die_in_a_spike(void) {
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE;
    assert(mmap(NULL, 64 * MIB, PROT_READ | PROT_WRITE, flags, -1, 0) != MAP_FAILED);
    raise(SIGKILL);
}

static void grow_and_die(void) {
    leak_8_mib();
    die_in_a_spike();
}

static void killed_child(void) { in_child(grow_and_die, exit); }

static void terminated(void) { raise(SIGTERM); }

static void replaces_itself(void) {
    repeat(first, 8, 4 * MIB);
    assert(execl("./missing", "missing", NULL) == -1);
    execl("./scenes", "scenes", "ends_at_once", "1", "2", "3", "4", "5", "a \"b\"", NULL);
    abort();
}

static void hits_the_limit(void) {
    while (leak(MIB)) {
    }
    raise(SIGKILL);
}

/* There is room for the move, but not for the headroom that realloc would like. */
static void fits_the_limit(void) {
    void *block = malloc(20 * MIB);
    assert(block && leak(MIB) && (sink = realloc(block, 21 * MIB)));
}

static void die(int unused) { raise(SIGKILL + unused); }

static void sets_a_title(void) {
    strcpy(program_invocation_name, "idle");
    in_child(pause_for_test, exit);
    in_child(pause_for_test, _exit);
    in_child(pause_for_test, die);
    pause_for_test();
}

static void *use_stack(void *unused) {
    char frame[MIB / 2];
    sink = memset(frame, 1, sizeof frame);
    sem_post(&turns[0]);
    sem_wait(&turns[1]);
    return unused;
}

/* 16 MiB in the stacks of threads, 32 MiB mapped, and 8 MiB shared. */
static void outside_malloc(void) {
    int access = PROT_READ | PROT_WRITE, flags = MAP_ANONYMOUS | MAP_POPULATE;
    for (int i = 0; i < 32; i++) {
        assert(pthread_create(&(pthread_t){0}, NULL, use_stack, NULL) == 0);
        sem_wait(&turns[0]);
        assert(mmap(NULL, MIB, access, flags | MAP_PRIVATE, -1, 0) != MAP_FAILED);
    }
    assert(mmap(NULL, 8 * MIB, access, flags | MAP_SHARED, -1, 0) != MAP_FAILED);
    pause_for_test();
}

static void *allocate_in_turns(void *unused) {
    void *(*sites[])(size_t) = {first, second, third, fourth};
    for (int i = 0; i < 4; i++) {
        sem_wait(&turns[0]);
        repeat(sites[i], 1 << 17, 64);
        sem_post(&turns[1]);
    }
    return unused;
}

static void give_turn(void) {
    sem_post(&turns[0]);
    sem_wait(&turns[1]);
}

/* Another thread allocates 8 MiB from each site. Only the second and the fourth are sampled. */
static void sampled_in_part(void) {
    assert(pthread_create(&(pthread_t){0}, NULL, allocate_in_turns, NULL) == 0);
    give_turn();
    assert(mymalloc_profile("none") == MYMALLOC_INVALID_ARGUMENT);
    assert(mymalloc_profile_stop() == MYMALLOC_INVALID_ARGUMENT);
    for (int round = 0; round < 2; round++) {
        assert(mymalloc_profile_start(32768) == MYMALLOC_OK);
        assert(mymalloc_profile_start(0) == MYMALLOC_INVALID_ARGUMENT);
        give_turn();
        free(temporary(MIB));
        assert(mymalloc_profile_stop() == MYMALLOC_OK);
        if (round == 0) {
            give_turn();
        }
        assert(mymalloc_profile(round == 0 ? "early" : "late") == MYMALLOC_OK);
    }
}

int main(int argc, char **argv) {
#define SCENE(name) {#name, name}
    static const struct {
        const char *name;
        void (*play)(void);
    } scenes[] = {
        SCENE(identical_workers), SCENE(preforked),       SCENE(ends_at_once),
        SCENE(checked_blocks),    SCENE(two_plugins),     SCENE(replaced_plugin),
        SCENE(no_descriptors),    SCENE(many_stacks),     SCENE(grow_and_die),
        SCENE(killed_child),      SCENE(terminated),      SCENE(replaces_itself),
        SCENE(hits_the_limit),    SCENE(sets_a_title),    SCENE(outside_malloc),
        SCENE(sampled_in_part),   SCENE(outlives_its_plugin),
        SCENE(drops_root),        SCENE(late_leak),
        SCENE(fits_the_limit),
    };
    assert(argc >= 2);
    arguments = argv + 2;
    sem_init(&turns[0], 0, 0);
    sem_init(&turns[1], 0, 0);
    size_t i = 0;
    while (strcmp(argv[1], scenes[i].name) != 0) {
        assert(++i < sizeof scenes / sizeof *scenes);
    }
    scenes[i].play();
}
