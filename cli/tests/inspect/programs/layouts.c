/* Builds the heap layout that its argument names. */
#include <assert.h>
#include <errno.h>
#include <mymalloc.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

enum { BLOCKS = 1000, BLOCK_SIZE = 140000, OBJECTS = 1 << 20 };

static void *blocks[OBJECTS];

static void fill(int count, size_t size) {
    for (int i = 0; i < count; i++) {
        blocks[i] = memset(malloc(size), 'S', size);
    }
}

static void free_all_but_every(int step, int count) {
    for (int i = 0; i < count; i++) {
        if (i % step != step - 1) {
            free(blocks[i]);
        }
    }
}

static void holes(void) {
    fill(BLOCKS, BLOCK_SIZE);
    free_all_but_every(4, BLOCKS);
}

static void sparse_slabs(void) {
    fill(OBJECTS, 48);
    free_all_but_every(16, OBJECTS);
}

static void peak(void) {
    fill(BLOCKS, BLOCK_SIZE);
    free_all_but_every(BLOCKS + 1, BLOCKS);
}

static void million(void) { fill(OBJECTS, 24); }

static void children(void) {
    for (int i = 0; i < 2; i++) {
        if (fork() == 0) {
            exit(0);
        }
        wait(NULL);
    }
}

static void moves(void) { assert(chdir("/") == 0); }

static void fill_and_announce(void) {
    fill(BLOCKS, BLOCK_SIZE);
    dprintf(STDOUT_FILENO, "%d\n", getpid());
}

/* Waits in one system call, which must survive the signal, until its input closes. */
static void idle(void) {
    char byte;
    fill_and_announce();
    assert(read(STDIN_FILENO, &byte, 1) == 0);
}

/* Spends nearly all of its time in the allocator, until its input closes. */
static void busy(void) {
    struct pollfd input = {.fd = STDIN_FILENO};
    fill_and_announce();
    while (poll(&input, 1, 0) <= 0) {
        for (int i = 0; i < BLOCKS; i++) {
            free(blocks[i]);
            blocks[i] = malloc(BLOCK_SIZE);
        }
    }
}

static void idle_in_child(void) {
    int status;
    if (fork() == 0) {
        idle();
    } else {
        assert(wait(&status) > 0 && status == 0);
    }
}

static void main_thread_ends(void) { pthread_exit(NULL); }

static void leave(int number) { exit(number != SIGALRM); }

/* Not allowed by POSIX, but common. */
static void exits_in_handler(void) {
    signal(SIGALRM, leave);
    ualarm(20000, 0);
    for (;;) {
        free(malloc(BLOCK_SIZE));
    }
}

static void explicit_heap(void) {
    static char buffer[(3 << 20) + (48 << 10)];
    mymalloc_heap *heap = mymalloc_heap_create_in(buffer, sizeof buffer, MYMALLOC_BEST_FIT);
    void *first = mymalloc_heap_alloc(heap, 1 << 20);
    assert(mymalloc_heap_alloc(heap, 1 << 20));
    assert(mymalloc_heap_free(heap, first) == MYMALLOC_OK);
    assert(mymalloc_heap_snapshot(heap, "explicit") == MYMALLOC_OK);
    assert(mymalloc_heap_snapshot(NULL, "explicit") == MYMALLOC_INVALID_ARGUMENT);
}

static void calls(void) {
    fill(BLOCKS, BLOCK_SIZE);
    assert(mymalloc_snapshot("process") == MYMALLOC_OK);
    assert(mymalloc_snapshot(NULL) == MYMALLOC_INVALID_ARGUMENT);
    assert(mymalloc_snapshot("absent/file") == MYMALLOC_IO_ERROR && errno == ENOENT);
    assert(mymalloc_snapshot("/dev/full") == MYMALLOC_IO_ERROR && errno == ENOSPC);
    explicit_heap();
    puts(mymalloc_status_text(mymalloc_profile("profile")));
}

int main(int argc, char **argv) {
    static const struct {
        const char *name;
        void (*build)(void);
    } layouts[] = {
        {"holes", holes},
        {"sparse-slabs", sparse_slabs},
        {"peak", peak},
        {"million", million},
        {"children", children},
        {"moves", moves},
        {"idle", idle},
        {"busy", busy},
        {"daemon", idle_in_child},
        {"main-thread-ends", main_thread_ends},
        {"exits-in-handler", exits_in_handler},
        {"calls", calls},
    };
    for (size_t i = 0; argc == 2 && i < sizeof layouts / sizeof *layouts; i++) {
        if (strcmp(argv[1], layouts[i].name) == 0) {
            layouts[i].build();
            return 0;
        }
    }
    return 2;
}
