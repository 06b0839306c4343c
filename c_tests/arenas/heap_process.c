/* Explicit heaps and the process around them: its memory, its threads and its own free. */

#include <linux/seccomp.h>
#include <pthread.h>
#include <signal.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common.h"

enum { MIB = 1 << 20, THREADS = 4 };

static int wait_for(pid_t child) {
    int status;
    REQUIRE(child > 0 && waitpid(child, &status, 0) == child);
    return status;
}

/* Unlike statm, this file leaves out an emulator's own memory. */
static size_t mapped_bytes(void) {
    size_t bytes = 0;
    FILE *maps = fopen("/proc/self/maps", "r");
    REQUIRE(maps);
    for (size_t start, end; fscanf(maps, "%zx-%zx%*[^\n]", &start, &end) == 2;) {
        bytes += end - start;
    }
    REQUIRE(feof(maps) && fclose(maps) == 0);
    return bytes;
}

static void fill_and_empty(unsigned char *buffer, size_t size, mymalloc_policy policy) {
    mymalloc_heap *heap = mymalloc_heap_create_in(buffer, size, policy);
    REQUIRE((unsigned char *)heap >= buffer && (unsigned char *)heap < buffer + size);
    size_t whole = mymalloc_heap_stat(heap, MYMALLOC_STAT_LARGEST_FREE);
    REQUIRE(whole > size * 3 / 4);
    REQUIRE(size - whole - mymalloc_heap_stat(heap, MYMALLOC_STAT_METADATA_BYTES) < 80);

    void **chain = NULL;
    for (void **block; (block = mymalloc_heap_calloc(heap, 3, sizeof *block)); chain = block) {
        REQUIRE((unsigned char *)block > buffer && (unsigned char *)(block + 3) <= buffer + size);
        *block = chain;
    }
    REQUIRE(mymalloc_heap_stat(heap, MYMALLOC_STAT_FREE_BYTES) == 0);
    REQUIRE(mymalloc_heap_realloc(heap, chain, 100) == NULL);
    for (void **next; chain; chain = next) {
        next = *chain;
        REQUIRE(mymalloc_heap_free(heap, chain) == MYMALLOC_OK);
    }
    REQUIRE(mymalloc_heap_alloc(heap, whole));
    mymalloc_heap_destroy(heap);
}

/* Where seccomp is to be had, any system call but read, write and exit kills the child. */
static void test_buffer_heaps_make_no_system_call(void) {
    static unsigned char buffer[MIB];
    pid_t child = fork();
    if (child == 0) {
        if (prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT) != 0) {
            fputs("no strict seccomp here: system calls are not watched\n", stderr);
        }
        for (size_t offset = 0; offset < 32; offset++) {
            fill_and_empty(buffer + offset, 4096, offset / 16);
            fill_and_empty(buffer + offset, MIB - 32, offset / 16);
        }
        syscall(SYS_exit, 0);
    }
    REQUIRE(wait_for(child) == 0);
}

static void test_ten_thousand_heaps_give_their_memory_back(void) {
    static mymalloc_heap *heaps[10000];
    static char *blocks[LENGTH(heaps)];
    size_t before = mapped_bytes();
    for (size_t i = 0; i < LENGTH(heaps); i++) {
        heaps[i] = mymalloc_heap_create(i % 2);
        REQUIRE((blocks[i] = mymalloc_heap_alloc(heaps[i], 100)));
        memset(blocks[i], (int)i, 100);
        REQUIRE(i % 1000 != 0 || mymalloc_heap_alloc(heaps[i], 50 * MIB));
    }
    REQUIRE(mapped_bytes() > before + 500 * MIB);
    for (size_t i = 0; i < LENGTH(heaps); i++) {
        REQUIRE(is_filled(blocks[i], (int)i, 100));
        REQUIRE(i == 0 || mymalloc_heap_free(heaps[i], blocks[i - 1]) == MYMALLOC_FOREIGN_POINTER);
        mymalloc_heap_destroy(heaps[i]);
    }
    REQUIRE(mapped_bytes() < before + 8 * MIB);
}

static void *swap_blocks(void *heap) {
    static unsigned char *slots[64];
    for (size_t i = 0; i < 50000; i++) {
        unsigned char size = (unsigned char)(i % 255 + 1);
        unsigned char *block = mymalloc_heap_alloc(heap, size);
        REQUIRE(block && memset(block, size, size));
        block = __atomic_exchange_n(&slots[i % LENGTH(slots)], block, __ATOMIC_ACQ_REL);
        REQUIRE(!block || is_filled(block, block[0], block[0]));
        REQUIRE(mymalloc_heap_free(heap, block) == MYMALLOC_OK);
    }
    return NULL;
}

static void *destroy(void *heap) {
    REQUIRE(mymalloc_heap_check(heap) == MYMALLOC_OK);
    REQUIRE(mymalloc_heap_stat(heap, MYMALLOC_STAT_LIVE_BLOCKS) == 64);
    mymalloc_heap_destroy(heap);
    return NULL;
}

static void test_threads(void) {
    mymalloc_heap *heap = mymalloc_heap_create(MYMALLOC_BEST_FIT);
    pthread_t threads[THREADS];
    swap_blocks(heap);
    for (int i = 0; i < THREADS; i++) {
        REQUIRE(pthread_create(&threads[i], NULL, swap_blocks, heap) == 0);
    }
    swap_blocks(heap);
    for (int i = 0; i < THREADS; i++) {
        REQUIRE(pthread_join(threads[i], NULL) == 0);
    }
    REQUIRE(pthread_create(&threads[0], NULL, destroy, heap) == 0);
    REQUIRE(pthread_join(threads[0], NULL) == 0);
}

static void require_plain_free_aborts(mymalloc_heap *heap, const char *mistake) {
    void *block = mymalloc_heap_alloc(heap, 100);
    int ends[2];
    REQUIRE(block && pipe(ends) == 0);
    pid_t child = fork();
    if (child == 0) {
        setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
        dup2(ends[1], STDERR_FILENO);
        free(block);
        _exit(0);
    }
    int status = wait_for(child);
    char report[256] = "";
    REQUIRE(WIFSIGNALED(status) && WTERMSIG(status) == SIGABRT && close(ends[1]) == 0);
    REQUIRE(read(ends[0], report, sizeof report - 1) > 0 && strstr(report, mistake));
    REQUIRE(close(ends[0]) == 0);
    mymalloc_heap_destroy(heap);
}

static void test_plain_free_is_caught(void) {
    char on_stack[4096];
    require_plain_free_aborts(mymalloc_heap_create(MYMALLOC_FIRST_FIT), "foreign pointer");
    require_plain_free_aborts(mymalloc_heap_create_in(on_stack, sizeof on_stack, MYMALLOC_BEST_FIT),
                              "foreign pointer");
    for (size_t size = 4096; size <= 64 * MIB; size *= 4) {
        void *buffer = malloc(size);
        require_plain_free_aborts(mymalloc_heap_create_in(buffer, size, MYMALLOC_FIRST_FIT),
                                  "interior pointer");
        free(buffer);
    }
}

int main(void) {
    test_buffer_heaps_make_no_system_call();
    test_ten_thousand_heaps_give_their_memory_back();
    test_threads();
    test_plain_free_is_caught();
    return 0;
}
