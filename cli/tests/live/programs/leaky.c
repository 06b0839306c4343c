/* Keeps blocks in every place that a program can, and loses others. Its argument picks a scene. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <malloc.h>
#include <pthread.h>
#include <semaphore.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/personality.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#define APART __attribute__((noipa))
#define CHECK(condition) ((condition) ? (void)0 : (fprintf(stderr, "line %d\n", __LINE__), abort()))
#define HUGE_SIZE (40 << 20)

/* Has the compiler take the value for used, and make no call before it a jump. */
#define USE(value) __asm__ volatile("" : : "r"(value) : "memory")

APART void lose_plain(void) {
    for (int i = 0; i < 3; i++)
        USE(strcpy(calloc(1, 96), "a secret\033[2J"));
}

#ifndef PLUGIN
static void *volatile globals[8];
static __thread void *volatile own;
static sem_t started;

/* Overwrites what earlier calls have left on the stack. */
APART static void scrub(void) {
    char room[16 << 10];
    explicit_bzero(room, sizeof room);
}

static void start(void *(*run)(void *)) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, run, NULL) == 0 && sem_wait(&started) == 0);
}

static void *keep_asleep(void *unused) {
    void *volatile local = malloc(11);
    pthread_key_t key;
    CHECK(pthread_key_create(&key, NULL) == 0 && pthread_setspecific(key, malloc(12)) == 0);
    own = malloc(13);
    scrub();
    sem_post(&started);
    /* A debugger's stop makes this call fail. */
    struct epoll_event event;
    CHECK(epoll_wait(epoll_create1(0), &event, 1, -1) == 1 && local);
    return unused;
}

APART static size_t inverted_block(size_t size) {
    return ~(size_t)malloc(size);
}

static void *keep_in_registers(void *unused) {
    size_t general = inverted_block(14), vector = inverted_block(15);
    scrub();
    sem_post(&started);
#if defined(__x86_64__)
    __asm__ volatile("not %0; not %1; movq %1, %%xmm9; xor %1, %1;"
                     "1: mov %2, %%eax; syscall; jmp 1b"
                     : "+b"(general), "+d"(vector)
                     : "i"(SYS_pause));
#endif
    for (general = ~general, vector = ~vector;; pause())
        __asm__ volatile("" : "+r"(general), "+r"(vector));
    return unused;
}

APART static void keep(void) {
    globals[0] = malloc(0);
    globals[1] = (char *)malloc(1000) + 999;
    globals[2] = aligned_alloc(256, 256);
    void **huge = globals[3] = malloc(HUGE_SIZE);
    huge[HUGE_SIZE / sizeof *huge - 1] = malloc(1);
    /* Nothing aligns a block of this size under `strict`. */
    void *child = malloc(2);
    globals[4] = memcpy(malloc(11), &child, sizeof child);
    own = malloc(3);
    for (int rights = PROT_NONE; rights <= PROT_READ; rights++) {
        void **page = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        *page = malloc(4);
        CHECK(mprotect(page, 4096, rights) == 0);
    }
    char *code = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    child = malloc(7);
    memcpy(code + 3, &child, sizeof child);
    CHECK(mprotect(code, 4096, PROT_READ | PROT_EXEC) == 0);
    *(void **)sbrk(16) = malloc(5);
    CHECK(setenv("KEPT_BY", "libc", 1) == 0 && fopen("/dev/null", "r") && dlopen("libm.so.6", RTLD_NOW));
    sem_init(&started, 0, 0);
    start(keep_asleep);
    start(keep_in_registers);
}

APART static void keep_in_kernel(void) {
    int ends[2];
    struct epoll_event event = {.events = EPOLLIN, .data.ptr = malloc(6)};
    CHECK(pipe(ends) == 0 && epoll_ctl(epoll_create1(0), EPOLL_CTL_ADD, ends[0], &event) == 0);
}

APART static void *new_leaf(void) {
    void *leaf = calloc(1, 112);
    USE(leaf);
    return leaf;
}

APART static void lose_tree(void) {
    void *lower = new_leaf(), **root = calloc(1, 128);
    root[0] = lower, root[1] = new_leaf();
    USE(root);
}

APART static void lose_cycle(void) {
    void **ring[3];
    for (volatile int i = 0; i < 3; i++)
        ring[i] = calloc(1, 144);
    for (int i = 0; i < 3; i++)
        *ring[i] = ring[(i + 1) % 3];
    USE(ring[0]);
}

APART static void lose_by_freeing(void) {
    void *volatile *holder = malloc(400);
    holder[20] = calloc(1, 160);
    free((void *)holder);
}

APART static void lose_deep_in_stack(void) {
    void *volatile deep[8 << 10];
    deep[0] = calloc(1, 176);
    USE(deep);
}

static void *lose_in_thread(void *unused) {
    void *volatile local[64];
    own = local[0] = calloc(1, 192);
    USE(local);
    return unused;
}

APART static void lose_huge(void) {
    USE(malloc(HUGE_SIZE));
}

/* The pointer stays in memory that is used again, by `malloc` or by `realloc`. */
APART static void lose_in_reused(void) {
    for (volatile int i = 0; i < 2; i++) {
        void *volatile *holder = malloc(600);
        holder[50] = calloc(1, 208);
        free((void *)holder);
        globals[6 + i] = i ? realloc(malloc(8), 600) : malloc(600);
    }
}

APART static void lose(void) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, lose_in_thread, NULL) == 0 && pthread_join(thread, NULL) == 0);
    lose_plain(), lose_tree(), lose_cycle(), lose_by_freeing(), lose_deep_in_stack(), lose_huge();
}

static void *churn(void *unused) {
    void *volatile blocks[64] = {0};
    sem_post(&started);
    for (size_t i = 0;; i++) {
        free(blocks[i % 64]);
        blocks[i % 64] = malloc(i * 7919 % (i % 3 ? 1000 : 300000));
    }
    return unused;
}

static void *exit_in_thread(void *unused) {
    exit(unused != NULL);
}

APART static void lose_list(size_t length, size_t size) {
    void **head = NULL;
    for (size_t i = 0; i < length; i++) {
        void **node = malloc(size);
        node[0] = head, node[1] = NULL, head = node;
    }
    USE(head);
}

/* Through each kind of block, from a start of each alignment. */
static void resize(void) {
    static const size_t SIZES[] = {1, 17, 1000, 5000, 200000, 3 << 20, HUGE_SIZE, 70000, 10};
    for (size_t align = 8; align <= 8192; align *= 32) {
        char *block = aligned_alloc(align, 0);
        CHECK(block && (size_t)block % align == 0);
        for (size_t i = 0, old = 0; i < sizeof SIZES / sizeof *SIZES; old = SIZES[i++]) {
            CHECK((block = realloc(block, SIZES[i])) && malloc_usable_size(block) == SIZES[i]);
            CHECK(old == 0 || (block[0] == 1 && (SIZES[i] < old || block[old - 1] == 1)));
            CHECK(SIZES[i] < old || (block[old] | block[(old + SIZES[i]) / 2] | block[SIZES[i] - 1]) == 0);
            block[0] = block[SIZES[i] - 1] = 1;
        }
        free(block);
    }
}

static void in_child(void (*run)(void)) {
    if (fork() == 0)
        run(), scrub(), _exit(0);
    wait(NULL);
}

static void *ignore(void *unused) { return unused; }

APART static void lose_argument(void) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, ignore, malloc(56)) == 0 && pthread_join(thread, NULL) == 0);
}

/* It is mostly inside the allocator, and there inside libc. */
static void *clear_and_copy(void *unused) {
    sem_post(&started);
    for (void *moved = unused;;) {
        void *block = malloc(900);
        USE(block);
        free(block);
        moved = realloc(realloc(moved, 100), 900);
        USE(moved);
    }
    return NULL;
}

static void do_nothing(void) {}

static void forbid_ptrace(void) {
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_ptrace, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog filter = {sizeof rules / sizeof *rules, rules};
    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) == 0);
}

/* Plays each scene that is named, in order. */
/* A stale pointer whose low half is overwritten lands in a block of 40 MiB at one address in 100. */
static void fix_addresses(char **words) {
    if (!(personality(0xffffffff) & ADDR_NO_RANDOMIZE) && personality(ADDR_NO_RANDOMIZE) != -1)
        execv(words[0], words);
}

int main(int count, char **words) {
    fix_addresses(words);
    for (int i = 1; i < count; i++, scrub()) {
        const char *scene = words[i];
        pthread_t thread;
        if (!strcmp(scene, "keep")) {
            keep();
        } else if (!strcmp(scene, "kernel")) {
            keep_in_kernel();
        } else if (!strcmp(scene, "lose")) {
            lose();
        } else if (!strcmp(scene, "plain")) {
            lose_plain();
        } else if (!strcmp(scene, "reuse")) {
            lose_in_reused();
        } else if (!strcmp(scene, "resize")) {
            resize();
        } else if (!strcmp(scene, "double-free")) {
            globals[0] = malloc(100);
            free(globals[0]), free(globals[0]);
        } else if (!strcmp(scene, "list")) {
            lose_list(atol(words[i + 1]), atol(words[i + 2])), i += 2;
        } else if (!strcmp(scene, "churn")) {
            sem_init(&started, 0, 0), start(churn), start(churn);
        } else if (!strcmp(scene, "fork")) {
            in_child(lose_tree), in_child(lose_tree);
        } else if (!strcmp(scene, "argument")) {
            lose_argument();
        } else if (!strcmp(scene, "inside")) {
            sem_init(&started, 0, 0);
            for (int j = 0; j < 8; j++)
                start(clear_and_copy);
        } else if (!strcmp(scene, "share")) {
            void **shared = mmap(0, 4096, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
            *shared = malloc(40);
        } else if (!strcmp(scene, "child")) {
            in_child(do_nothing);
        } else if (!strcmp(scene, "plugin")) {
            void *plugin = dlopen(words[++i], RTLD_NOW);
            ((void (*)(void))dlsym(plugin, "lose_plain"))();
            CHECK(dlclose(plugin) == 0);
        } else if (!strcmp(scene, "return")) {
            void *volatile local[32];
            for (int j = 0; j < 32; j++)
                local[j] = j ? local[0] : malloc(224);
            return 0;
        } else if (!strcmp(scene, "exit")) {
            void *volatile local = malloc(224);
            exit(!local);
        } else if (!strcmp(scene, "exit-in-thread")) {
            void *volatile local = malloc(224);
            pthread_create(&thread, NULL, exit_in_thread, NULL);
            while (local)
                pause();
        } else if (!strcmp(scene, "vanish")) {
            syscall(SYS_exit_group, 0);
        } else if (!strcmp(scene, "no-files")) {
            CHECK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){0, 0}) == 0);
        } else if (!strcmp(scene, "private")) {
            CHECK(prctl(PR_SET_DUMPABLE, 0) == 0);
        } else if (!strcmp(scene, "no-ptrace")) {
            forbid_ptrace();
            execv(words[i + 1], words + i + 1);
            abort();
        } else {
            CHECK(!strcmp(scene, "wait"));
            prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
            char byte;
            CHECK(write(1, "ready\n", 6) == 6 && read(0, &byte, 1) == 0);
        }
    }
}
#endif
