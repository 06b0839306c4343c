/* Makes known allocations, checks the live figures against them, and exits holding them. */
#include <assert.h>
#include <mymalloc.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#define MIB (1 << 20)
#define STAT(name) mymalloc_stat(MYMALLOC_STAT_##name)

enum { OBJECTS = 10000, OBJECT_SIZE = 96, BLOCKS = 100, BLOCK_SIZE = 140008 };

static void *objects[OBJECTS], *blocks[BLOCKS];

static void *count_threads(void *unused) {
    free(malloc(OBJECT_SIZE));
    assert(STAT(THREADS) == 2);
    return unused;
}

static void small_objects(void) {
    size_t live = STAT(LIVE_BYTES), count = STAT(LIVE_BLOCKS);
    for (int i = 0; i < OBJECTS; i++) {
        objects[i] = malloc(OBJECT_SIZE);
    }
    assert(STAT(LIVE_BYTES) - live == OBJECTS * OBJECT_SIZE);
    assert(STAT(LIVE_BLOCKS) - count == OBJECTS);
    size_t cached = STAT(CACHED_BYTES);
    for (int i = 0; i < OBJECTS; i += 2) {
        free(objects[i]);
    }
    assert(STAT(CACHED_BYTES) - cached == OBJECTS / 2 * OBJECT_SIZE);
}

static void holes(void) {
    for (int i = 0; i < BLOCKS; i++) {
        blocks[i] = malloc(BLOCK_SIZE);
    }
    size_t live = STAT(LIVE_BYTES), free_bytes = STAT(FREE_BYTES);
    for (int i = 0; i < BLOCKS; i += 2) {
        free(blocks[i]);
    }
    assert(live - STAT(LIVE_BYTES) == BLOCKS / 2 * BLOCK_SIZE);
    assert(STAT(FREE_BYTES) - free_bytes == BLOCKS / 2 * (BLOCK_SIZE + 8));
    assert(STAT(LARGEST_FREE) >= BLOCK_SIZE);
}

static void mapping(void) {
    size_t resident = STAT(RESIDENT_BYTES), returned = STAT(RETURNED_BYTES);
    size_t calls = STAT(SYSTEM_CALLS);
    void *block = malloc(300 * MIB);
    assert(STAT(MAPPED_BYTES) / MIB == 300 && STAT(SYSTEM_CALLS) > calls);
    assert(STAT(RESIDENT_BYTES) < resident + 4 * MIB);
    resident = STAT(RESIDENT_BYTES);
    memset(block, 1, 20 * MIB);
    assert(STAT(RESIDENT_BYTES) >= resident + 18 * MIB);
    free(block);
    assert(STAT(MAPPED_BYTES) == 0 && STAT(RETURNED_BYTES) >= returned + 300 * MIB);
    assert(STAT(PEAK_BYTES) >= 300 * MIB && STAT(PEAK_BYTES) <= 301 * MIB + STAT(HEAP_BYTES));
}

int main(void) {
    pthread_t thread;
    free(malloc(OBJECT_SIZE));
    pthread_create(&thread, NULL, count_threads, NULL);
    pthread_join(thread, NULL);
    assert(STAT(THREADS) == 1 && mymalloc_stat(-1) == 0);
    /* In this order the heap does not grow past sparse slabs, which would dissolve them. */
    holes();
    small_objects();
    mapping();
    return 0;
}
