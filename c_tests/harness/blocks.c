#include "harness.h"

#define GOLDEN_RATIO 0x9e3779b97f4a7c15u

void *opaque(const void *pointer) {
    return (void *)pointer;
}

size_t opaque_size(size_t size) {
    return size;
}

bool is_aligned(const void *pointer, size_t alignment) {
    return pointer && (uintptr_t)pointer % alignment == 0;
}

bool is_all(const void *block, size_t size, unsigned char value) {
    const unsigned char *bytes = block;
    return size == 0 || (bytes[0] == value && memcmp(bytes, bytes + 1, size - 1) == 0);
}

bool is_zero(const void *block, size_t size) {
    return is_all(block, size, 0);
}

bool overlap(const void *first, size_t first_size, const void *second, size_t second_size) {
    uintptr_t a = (uintptr_t)first, b = (uintptr_t)second;
    return a < b + second_size && b < a + first_size;
}

/* Depends on the position, so that a copy to the wrong offset shows. */
static uint64_t pattern_word(uint64_t seed, size_t index) {
    return (seed * GOLDEN_RATIO + 1) ^ (index * GOLDEN_RATIO);
}

void fill(void *block, size_t size, uint64_t seed) {
    uint64_t *words = block;
    size_t count = size / sizeof *words;
    for (size_t i = 0; i < count; i++)
        words[i] = pattern_word(seed, i);
    uint64_t last = pattern_word(seed, count);
    memcpy(words + count, &last, size % sizeof *words);
}

bool holds(const void *block, size_t size, uint64_t seed) {
    const uint64_t *words = block;
    size_t count = size / sizeof *words;
    uint64_t difference = 0;
    for (size_t i = 0; i < count; i++)
        difference |= words[i] ^ pattern_word(seed, i);
    uint64_t last = pattern_word(seed, count);
    return difference == 0 && memcmp(words + count, &last, size % sizeof *words) == 0;
}

void touch_pages(void *block, size_t size) {
    CHECK(block);
    volatile char *bytes = block;
    for (size_t offset = 0, step = page_size(); offset < size; offset += step)
        bytes[offset] = 1;
    bytes[size - 1] = 1;
}

void *new_block(size_t size) {
    if (size < sizeof size)
        size = sizeof size;
    size_t *block = malloc(size);
    CHECK(is_aligned(block, 16));
    *block = size;
    fill(block + 1, size - sizeof size, (uintptr_t)block + size);
    return block;
}

void delete_block(void *pointer) {
    size_t *block = pointer;
    if (!block)
        return;
    size_t size = *block;
    CHECK_THAT(size, >=, sizeof size);
    CHECK_THAT(size, <=, malloc_usable_size(block));
    CHECK(holds(block + 1, size - sizeof size, (uintptr_t)block + size));
    free(block);
}

uint64_t next_random(uint64_t *state) {
    *state = *state * 6364136223846793005u + 1442695040888963407u;
    return (*state ^ (*state >> 29)) * GOLDEN_RATIO >> 16;
}

size_t random_size(uint64_t *state, size_t limit) {
    size_t doublings = (size_t)(64 - __builtin_clzl(limit / 16 + 1));
    return 1 + next_random(state) % (limit >> next_random(state) % doublings);
}

void churn(size_t count) {
    void *blocks[32] = {0};
    uint64_t random = count;
    for (size_t i = 0; i < count; i++) {
        void **slot = &blocks[next_random(&random) % COUNT(blocks)];
        delete_block(*slot);
        *slot = new_block(random_size(&random, 64 * KIB));
    }
    for (size_t i = 0; i < COUNT(blocks); i++)
        delete_block(blocks[i]);
}

void make_size_popular(size_t size) {
    for (int i = 0; i < 1000; i++)
        free(malloc(size));
}

static void free_mapping(void *block) {
    CHECK(block);
    CHECK_THAT(mallinfo2().hblkhd, >=, ALWAYS_MAPPED_SIZE);
    free(block);
}

/* It holds one mapping at a time, so that two threads can run it at once. */
void use_every_route(void) {
    churn(500);
    delete_chain(new_chain(SMALL_SIZE, MIB));
    void *hole = new_block(2 * MIB), *above = new_block(2 * MIB);
    delete_block(hole);
    malloc_trim(0);
    delete_block(above);
    free_mapping(realloc(calloc(1, ALWAYS_MAPPED_SIZE), ALWAYS_MAPPED_SIZE + 8 * MIB));
    free_mapping(memalign(MIB, ALWAYS_MAPPED_SIZE));
    malloc_trim(0);
    CHECK_HEAP();
}

struct chain new_chain(size_t block_size, size_t total) {
    struct chain chain = {0};
    void **link = &chain.first;
    for (; chain.bytes < total && (*link = malloc(block_size)); chain.bytes += block_size) {
        link = *link;
        memset(link, 0, block_size);
    }
    return chain;
}

void delete_chain(struct chain chain) {
    for (void **block = chain.first, **next; block; block = next) {
        next = *block;
        free(block);
    }
}
