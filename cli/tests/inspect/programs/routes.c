/* Allocates 256 MiB of small objects in each function, by each way into the fast paths. */
#include <stdlib.h>

#define ROUTE __attribute__((noinline, noclone)) static void

enum { TOTAL = 256 << 20 };

/* The frequent size must not hide the rare one. */
ROUTE alternating_small(void) { free(malloc(64)); }

ROUTE alternating_large(void) { free(malloc(960)); }

ROUTE zeroed(void) {
    for (int i = 0; i < TOTAL / 256; i++) {
        free(calloc(1, 256));
    }
}

ROUTE aligned(void) {
    for (int i = 0; i < TOTAL / 256; i++) {
        free(aligned_alloc(64, 256));
    }
}

ROUTE grown(void *block) { free(realloc(block, 512)); }

/* Every few calls miss the cache. */
ROUTE kept(void) {
    for (int i = 0; i < TOTAL / 1024; i++) {
        if (!malloc(1024)) {
            abort();
        }
    }
}

ROUTE medium(void) {
    for (int i = 0; i < TOTAL / 4096; i++) {
        free(malloc(4096));
    }
}

int main(void) {
    for (int i = 0; i < TOTAL / 64; i++) {
        alternating_small();
        if (i % 15 == 0) {
            alternating_large();
        }
    }
    for (int i = 0; i < TOTAL / 512; i++) {
        grown(malloc(16));
    }
    zeroed();
    aligned();
    kept();
    medium();
}
