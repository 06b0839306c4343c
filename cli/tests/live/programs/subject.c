// Programs to be asked from outside. Each prints a line once it is ready. None uses stdio, whose
// buffers would come and go.
#define _GNU_SOURCE
#include <errno.h>
#include <linux/futex.h>
#include <malloc.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>
#include <unwind.h>

#define REQUIRE(condition) ((condition) ? (void)0 : _exit(100 + __LINE__ % 100))
enum { KIB = 1 << 10, MIB = 1 << 20 };

static void ready(void) { REQUIRE(write(1, "ready\n", 6) == 6); }

static void wait_for_end_of_input(void) {
    char byte;
    REQUIRE(read(0, &byte, 1) == 0);
}

static void *filled(size_t size, int byte) { return memset(malloc(size), byte, size); }

static void *mapped(size_t size, int flags) {
    return memset(mmap(0, size, PROT_READ | PROT_WRITE, flags | MAP_ANONYMOUS, -1, 0), 1, size);
}

// Leaves slabs that are full, sparse, dissolved and gone, holes, and objects and blocks in the cache.
static void *churn(void *count) {
    void **blocks = calloc((size_t)count, sizeof *blocks);
    unsigned seed = 1;
    for (int round = 0; round < 2; round++) {
        for (size_t i = 0; i < (size_t)count; i++)
            if (!blocks[i]) blocks[i] = filled(1 + rand_r(&seed) % (i % 16 ? 200 : 9000), 0x81);
        for (size_t i = 0; i < (size_t)count; i++)
            if (i < (size_t)count / 2 ? i % 100 != 0 : rand_r(&seed) % 3 == 0) {
                free(blocks[i]);
                blocks[i] = 0;
            }
        if (round == 0) malloc_trim(0), count = (void *)((size_t)count / 8);
    }
    return 0;
}

static pthread_barrier_t started;

static void *use_stack(void *unused) {
    char room[2 * MIB];
    memset(room, 1, sizeof room);
    churn((void *)5000);
    pthread_barrier_wait(&started);
    for (;;) pause();
    return unused;
}

static void quiet(void) {
    pthread_t thread;
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, 4 * MIB);
    pthread_barrier_init(&started, 0, 2);
    pthread_create(&thread, &attributes, use_stack, 0);
    pthread_barrier_wait(&started);
    churn((void *)20000);
    for (int i = 0; i < 4096; i++) memcpy(filled(768, 'x'), "swordfish", 9);
    for (int i = 0; i < 25; i++) filled(200 * KIB, 0);
    REQUIRE(calloc(40, MIB));
    mapped(6 * MIB, MAP_PRIVATE);
    mapped(4 * MIB, MAP_SHARED);
}

// 16 MiB in holes that are still in memory.
static void leave_holes(void) {
    static void *blocks[256];
    for (int i = 0; i < 256; i++) blocks[i] = filled(128 * KIB + 16, 1);
    for (int i = 0; i < 256; i += 2) free(blocks[i]);
}

// A system call that also checks that it preserved the registers.
static long checked_call(long number, long a, long b, long c, long d) {
#ifdef __x86_64__
    register long r10 __asm__("r10") = d, r8 __asm__("r8") = 0, r9 __asm__("r9") = 9;
    register double xmm0 __asm__("xmm0") = 0.5, xmm1 __asm__("xmm1") = 1.5;
    long rdi = a, rsi = b, rdx = c;
    __asm__ volatile("syscall"
                     : "+a"(number), "+D"(rdi), "+S"(rsi), "+d"(rdx), "+r"(r10), "+r"(r8), "+r"(r9),
                       "+x"(xmm0), "+x"(xmm1)
                     :
                     : "rcx", "r11", "memory");
    REQUIRE(rdi == a && rsi == b && rdx == c && r10 == d && r8 == 0 && r9 == 9);
    REQUIRE(xmm0 == 0.5 && xmm1 == 1.5);
    return number;
#else
    return syscall(number, a, b, c, d, 0) < 0 ? -errno : 0;
#endif
}

static volatile sig_atomic_t was_signalled;
static void note_signal(int signal) { was_signalled = signal; }

// Makes one call, which nothing but SIGUSR1 may end.
static void sleep_in(const char *call) {
    sigaction(SIGUSR1, &(struct sigaction){.sa_handler = note_signal}, 0);
    struct timespec hour = {.tv_sec = 3600};
    struct epoll_event event;
    sigset_t none, mask;
    sigemptyset(&none);
    sigemptyset(&mask);
    sigaddset(&mask, SIGUSR2);
    sigprocmask(SIG_SETMASK, &mask, 0);
    int word = 0, epoll = epoll_create1(0);
    leave_holes();
    ready();
    long result = 0;
    if (!strcmp(call, "read")) result = checked_call(SYS_read, 0, (long)&word, 1, 0);
    if (!strcmp(call, "nanosleep")) result = checked_call(SYS_nanosleep, (long)&hour, 0, 0, 0);
    if (!strcmp(call, "futex")) result = checked_call(SYS_futex, (long)&word, FUTEX_WAIT, 0, 0);
    if (!strcmp(call, "epoll")) result = checked_call(SYS_epoll_pwait, epoll, (long)&event, 1, -1);
    if (!strcmp(call, "sigsuspend")) result = checked_call(SYS_rt_sigsuspend, (long)&none, 8, 0, 0);
    REQUIRE(result == -EINTR && was_signalled);
    sigprocmask(SIG_SETMASK, 0, &mask);
    REQUIRE(sigismember(&mask, SIGUSR2) && !sigismember(&mask, SIGTERM));
    churn((void *)1000);
}

static char *hole;

static void sleep_in_handler(int signal) {
    (void)signal;
    ready();
    wait_for_end_of_input();
    mprotect(hole, 2 * MIB, PROT_READ | PROT_WRITE);
}

// Goes to sleep inside malloc, with its arena locked.
static void hold_lock(void) {
    char *block = filled(3 * MIB, 1);
    filled(5 * MIB, 1);
    hole = (char *)(((size_t)block + 128 * KIB) & -(size_t)(64 * KIB));
    free(block);
    signal(SIGSEGV, sleep_in_handler);
    mprotect(hole, 2 * MIB, PROT_NONE);
    REQUIRE(malloc(MIB));
}

// These are exported, so that they keep their names.
#define SITE(name, count, size, use) \
    __attribute__((noipa)) void name(void) { \
        for (int i = 0; i < (count); i++) use(memset(malloc(size), 1, size)); \
    }
SITE(leak, 4, MIB, REQUIRE)
SITE(leak_small, 2 * MIB / 64, 64, REQUIRE)
SITE(temporary, 4, MIB, free)

// A sampled object is served as a heap block, which has 8 bytes more.
static int is_sampling(void) {
    int found = 0;
    for (int i = 0; i < 20000; i++) {
        void *object = malloc(1024);
        found |= i >= 1000 && malloc_usable_size(object) != 1024;
        free(object);
    }
    return found;
}

static _Unwind_Reason_Code stop_unwinding(struct _Unwind_Context *context, void *unused) {
    (void)context, (void)unused;
    return _URC_END_OF_STACK;
}

// Does what each letter of its input says, and replies with one. A worker replies for itself.
static void obey(void) {
    int workers[2];
    char letter;
    REQUIRE(pipe(workers) == 0);
    ready();
    while (read(0, &letter, 1) == 1) {
        if (letter == 'l') leak();
        if (letter == 's') leak_small();
        if (letter == 't') temporary();
        if (letter == 'm') mapped(6 * MIB, MAP_PRIVATE);
        if (letter == 'x') _Unwind_Backtrace(stop_unwinding, 0);
        if (letter == 'u') REQUIRE(setuid(65534) == 0);
        if (letter == '?') letter = is_sampling() ? 'y' : 'n';
        if (letter == 'f' && fork() == 0) {
            prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
            close(workers[1]);
            while (write(1, "f", 1) == 1 && read(workers[0], &letter, 1) == 1) leak();
            _exit(0);
        }
        if (letter != 'f') REQUIRE(write(letter == 'w' ? workers[1] : 1, &letter, 1) == 1);
    }
    close(workers[1]);
}

static atomic_int must_end;

static void *work(void *first_seed) {
    enum { SLOTS = 500 };
    unsigned char *blocks[SLOTS] = {0};
    unsigned seed = (size_t)first_seed, sizes[SLOTS];
    for (unsigned turn = 1; !must_end; turn++) {
        int slot = rand_r(&seed) % SLOTS;
        if (blocks[slot]) REQUIRE(blocks[slot][0] == slot % 256 && blocks[slot][sizes[slot]] == slot % 256);
        free(blocks[slot]);
        sizes[slot] = rand_r(&seed) % (turn % 64 ? 2000 : 300 * KIB);
        blocks[slot] = filled(sizes[slot] + 1, slot);
        if (turn % 5000 == 0) {
            int status, child = fork();
            if (child == 0) _exit(churn((void *)500) != 0);
            REQUIRE(waitpid(child, &status, 0) == child && status == 0);
        }
    }
    return 0;
}

static void busy(void) {
    pthread_t threads[3];
    for (int i = 0; i < 20; i++) filled(400 * KIB, 1);
    for (size_t i = 0; i < 3; i++) pthread_create(&threads[i], 0, work, (void *)(i + 1));
    obey();
    must_end = 1;
    for (int i = 0; i < 3; i++) pthread_join(threads[i], 0);
}

// Two workers share 8 MiB with their parent, and have 3 MiB each.
static void serve(void) {
    int done[2];
    char byte;
    filled(8 * MIB, 1);
    REQUIRE(pipe(done) == 0);
    for (int i = 0; i < 2; i++) {
        if (fork() == 0) {
            filled(3 * MIB, 1);
            REQUIRE(write(done[1], "", 1) == 1);
            wait_for_end_of_input();
            _exit(0);
        }
        REQUIRE(read(done[0], &byte, 1) == 1);
    }
}

int main(int count, char **arguments) {
    const char *mode = count > 1 ? arguments[1] : "";
    prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
    if (!strcmp(mode, "sleep")) return sleep_in(arguments[2]), 0;
    if (!strcmp(mode, "locked")) return hold_lock(), 0;
    if (!strcmp(mode, "busy")) return busy(), 0;
    if (!strcmp(mode, "obey")) return obey(), 0;
    if (!strcmp(mode, "quiet")) quiet();
    if (!strcmp(mode, "small")) churn((void *)300);
    if (!strcmp(mode, "server")) serve();
    if (!strcmp(mode, "private")) prctl(PR_SET_DUMPABLE, 0);
    ready();
    wait_for_end_of_input();
    while (wait(0) > 0) {}
}
