/* Stray writes over headers and free-list links are reported, and ordinary data never is. */
#include "harness.h"

#define CORRUPTED(call) "^mymalloc: " call "\\(0x[0-9a-f]+\\): heap corrupted"

enum damage { ZEROES, TEXT, ALL_ONES, IN_USE_BIT, SHORTER, LONGER, OVER_THE_NEXT, DAMAGES };

/* A row of neighbouring blocks, of which the tests harm the second. */
static size_t *row[5];
static size_t size;
static _Alignas(16) size_t outside_the_heap[HEAP_SIZE];

/* A sweep can open a hole among the first blocks, which then stay where they are. */
static void allocate_row(void) {
    bool is_in_heap = size >= HEAP_SIZE || !slabs_enabled();
    for (size_t i = 0; i < COUNT(row); i++) {
        row[i] = opaque(malloc(size));
        if (i && is_in_heap &&
            (char *)row[i] != (char *)row[i - 1] + malloc_usable_size(row[i - 1]) + 8) {
            row[0] = row[i];
            i = 0;
        }
        fill(row[i], size, i);
    }
}

static void damage_header(size_t *block, enum damage damage) {
    size_t header = block[-1];
    const size_t values[DAMAGES] = {
        [ZEROES] = 0,
        [TEXT] = 0x4141414141414141,
        [ALL_ONES] = SIZE_MAX,
        [IN_USE_BIT] = header ^ 1,
        [SHORTER] = header - 32,
        [LONGER] = header + 32,
        [OVER_THE_NEXT] = header + (header & ~(size_t)15),
    };
    block[-1] = values[damage];
}

/* The last blocks of the row are still in use, so nothing may be handed out over them. */
static void allocate_soundly(void) {
    for (int i = 0; i < 8; i++) {
        char *block = malloc(size);
        CHECK(block && !overlap(block, size, outside_the_heap, sizeof outside_the_heap));
        memset(block, 0xff, size);
    }
    for (size_t i = 2; i < COUNT(row); i++)
        CHECK(!row[i] || holds(row[i], size, i));
    CHECK(is_zero(outside_the_heap, sizeof outside_the_heap));
}

static void free_with_damaged_header(void *damage) {
    allocate_row();
    damage_header(row[1], (enum damage)(size_t)damage);
    CHECK_THAT(mymalloc_check(), ==, MYMALLOC_CORRUPTED);
    free(row[1]);
    allocate_soundly();
}

static void realloc_with_damaged_header(void *damage) {
    allocate_row();
    damage_header(row[1], (enum damage)(size_t)damage);
    CHECK(realloc(row[1], 2 * size) == NULL);
    allocate_soundly();
}

static void reuse_with_damaged_header(void *damage) {
    allocate_row();
    free(opaque(row[1]));
    damage_header(row[1], (enum damage)(size_t)damage);
    CHECK_THAT(mymalloc_check(), ==, MYMALLOC_CORRUPTED);
    allocate_soundly();
}

enum target { OUTSIDE, LIVE_BLOCK, UNMAPPED, TARGETS };

/* The list's links and the seal, then the links of the index by size that only best-fit keeps. */
static size_t link_variants(void) {
    return TARGETS * (strcmp(getenv("MYMALLOC_POLICY"), "best-fit") == 0 ? 3 : 2);
}

static void free_two_and_damage_a_link(size_t variant) {
    allocate_row();
    const size_t targets[TARGETS] = {
        [OUTSIDE] = (size_t)&outside_the_heap[1],
        [LIVE_BLOCK] = (size_t)&row[2][-1],
        [UNMAPPED] = 0x4141414141414148,
    };
    free(row[3]);
    row[3] = NULL;
    free(opaque(row[1]));
    row[1][variant / TARGETS] = targets[variant % TARGETS];
    CHECK_THAT(mymalloc_check(), ==, MYMALLOC_CORRUPTED);
}

static void reuse_with_damaged_link(void *variant) {
    free_two_and_damage_a_link((size_t)variant);
    allocate_soundly();
    CHECK_HEAP();
}

static void merge_with_damaged_link(void *variant) {
    free_two_and_damage_a_link((size_t)variant);
    free(row[0]);
    allocate_soundly();
    CHECK_HEAP();
}

static void try_variants(void (*mistake)(void *), size_t variants, const char *pattern) {
    /* Without slabs, small blocks have headers and links too. */
    const size_t sizes[] = {HEAP_SIZE, slabs_enabled() ? 300000 : 100};
    for (size_t i = 0; i < COUNT(sizes); i++) {
        size = sizes[i];
        for (size_t variant = 0; variant < variants; variant++) {
            set_context("size %zu, variant %zu", size, variant);
            expect_report(run_forked(mistake, (void *)variant), pattern);
        }
    }
}

#define VARIANTS(mistake, count, call)                                                             \
    IN_BOTH_MODES(mistake, try_variants(mistake, count, CORRUPTED(call)))

VARIANTS(free_with_damaged_header, DAMAGES, "free")
VARIANTS(realloc_with_damaged_header, DAMAGES, "realloc")
VARIANTS(reuse_with_damaged_header, DAMAGES, "malloc")
VARIANTS(reuse_with_damaged_link, link_variants(), "malloc")
VARIANTS(merge_with_damaged_link, link_variants(), "(free|malloc)")

static void free_mapping_with_damaged_header(void *unused) {
    (void)unused;
    size_t *block = opaque(malloc(MAPPED_SIZE));
    damage_header(block, LONGER);
    /* Looking must not hide the damage from the next look, or from free. */
    CHECK_THAT(mymalloc_check(), ==, MYMALLOC_CORRUPTED);
    CHECK_THAT(mymalloc_check(), ==, MYMALLOC_CORRUPTED);
    free(block);
    CHECK_HEAP();
}

IN_BOTH_MODES(free_mapping_with_damaged_header,
              expect_report(run_forked(free_mapping_with_damaged_header, NULL), CORRUPTED("free")))

TEST_WITH(writing_to_freed_slab_objects_is_harmless, "MYMALLOC_SLABS=1") {
    size_t *objects[64];
    for (size = 16; size <= KIB; size *= 2) {
        for (size_t i = 0; i < COUNT(objects); i++)
            objects[i] = malloc(size);
        for (size_t i = 0; i < COUNT(objects); i += 2) {
            if (i % 4)
                free(opaque(objects[i]));
            else
                on_other_thread(free, objects[i]);
            for (size_t word = 0; word < size / sizeof(size_t); word++)
                objects[i][word] = (size_t)outside_the_heap;
        }
        for (size_t i = 0; i < 10000; i++)
            CHECK(!overlap(malloc(size), size, outside_the_heap, sizeof outside_the_heap));
    }
}

/* The bytes most likely to fool a check are those that the allocator itself left in this very block
 * when it was free. */
TEST(a_block_may_hold_what_it_held_when_free) {
    static char image[HEAP_SIZE];
    for (size = 8; size <= HEAP_SIZE; size += 8 + size / 2) {
        set_context("size %zu", size);
        allocate_row();
        free(opaque(row[1]));
        memcpy(image, row[1], size);
        size_t tries = 0;
        while (malloc(size) != row[1])
            CHECK_THAT(++tries, <, 100000);
        memcpy(row[1], image, size);
        free(row[0]);
        free(row[2]);
        CHECK_HEAP();
        CHECK(memcmp(row[1], image, size) == 0);
        free(row[1]);
    }
}

TEST(blocks_may_hold_headers_and_pointers) {
    size_t *blocks[200] = {0};
    uint64_t random = 1;
    for (int step = 0; step < 20000; step++) {
        size_t **slot = &blocks[next_random(&random) % COUNT(blocks)];
        size_t former = (size_t)*slot;
        free(*slot);
        size_t *block = *slot = malloc(random_size(&random, 8 * KIB));
        size_t usable = malloc_usable_size(block), self = (size_t)block;
        const size_t words[] = {0,          SIZE_MAX, 32,       33,     usable + 8,
                                usable + 9, self,     self - 8, former, former - 8};
        size_t word = words[next_random(&random) % COUNT(words)];
        for (size_t i = 0; i < usable / sizeof word; i++)
            block[i] = word;
    }
}
