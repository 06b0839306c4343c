/* The compact arena's C calls. Placement and format are property-tested in src/compact. */

#include <string.h>

#include "common.h"

static mymalloc_compact arena;
static unsigned char buffer[16384];

static void test_arguments(void) {
    REQUIRE(sizeof arena <= 128);
    REQUIRE(mymalloc_compact_alloc(&arena, 1) == NULL);
    REQUIRE(mymalloc_compact_free(&arena, buffer) == MYMALLOC_FOREIGN_POINTER);
    REQUIRE(mymalloc_compact_alloc(NULL, 1) == NULL);
    REQUIRE(mymalloc_compact_free(NULL, buffer) == MYMALLOC_INVALID_ARGUMENT);

    REQUIRE(mymalloc_compact_init(&arena, buffer, 16383) == MYMALLOC_OK);
    REQUIRE(mymalloc_compact_init(NULL, buffer, 100) == MYMALLOC_INVALID_ARGUMENT);
    REQUIRE(mymalloc_compact_init(&arena, NULL, 100) == MYMALLOC_INVALID_ARGUMENT);
    REQUIRE(mymalloc_compact_init(&arena, buffer, 1) == MYMALLOC_BUFFER_TOO_SMALL);
    REQUIRE(mymalloc_compact_init(&arena, buffer, 16384) == MYMALLOC_BUFFER_TOO_LARGE);

    REQUIRE(mymalloc_compact_free(&arena, NULL) == MYMALLOC_OK);
    REQUIRE(mymalloc_compact_alloc(&arena, 0) == NULL);
    REQUIRE(mymalloc_compact_alloc(&arena, SIZE_MAX) == NULL);
    REQUIRE(mymalloc_compact_alloc(&arena, 16382) == NULL);
    REQUIRE(mymalloc_compact_alloc(&arena, 16381) == buffer + 2);
}

static void require_refused(void *ptr, mymalloc_status mistake) {
    static unsigned char buffer_before[sizeof buffer];
    mymalloc_compact arena_before = arena;
    memcpy(buffer_before, buffer, sizeof buffer);
    REQUIRE(mymalloc_compact_free(&arena, ptr) == mistake);
    REQUIRE(memcmp(&arena_before, &arena, sizeof arena) == 0);
    REQUIRE(memcmp(buffer_before, buffer, sizeof buffer) == 0);
}

static void test_mistakes(void) {
    REQUIRE(mymalloc_compact_init(&arena, buffer + 1, 4096) == MYMALLOC_OK);
    unsigned char *freed = mymalloc_compact_alloc(&arena, 28);
    unsigned char *kept = mymalloc_compact_alloc(&arena, 2000);
    REQUIRE(freed[-1] == 0x75 && kept[-2] == 0x4b && kept[-1] == 0x1f);
    memset(kept, freed[-1], 2000);
    REQUIRE(mymalloc_compact_free(&arena, freed) == MYMALLOC_OK);

    require_refused(freed, MYMALLOC_DOUBLE_FREE);
    require_refused(kept + 1, MYMALLOC_INTERIOR_POINTER);
    require_refused(buffer, MYMALLOC_FOREIGN_POINTER);
    require_refused(buffer + 1 + 4096, MYMALLOC_FOREIGN_POINTER);
    kept[-2] = 0;
    require_refused(kept, MYMALLOC_CORRUPTED);
}

int main(void) {
    test_arguments();
    test_mistakes();
    return 0;
}
