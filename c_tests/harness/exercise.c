#include "exercise.h"

static void verify(const struct slot *slot) {
    if (slot->block && !holds(slot->block, slot->size, slot->seed))
        FAIL("the %zu bytes at %p have changed", slot->size, slot->block);
}

static void release(struct slot *slot) {
    verify(slot);
    free(slot->block);
    *slot = (struct slot){0};
}

static void *allocate(struct exercise *exercise, size_t size) {
    switch (next_random(&exercise->random) % 8) {
    case 0: {
        void *block = calloc(1, size);
        CHECK(!block || is_zero(block, size));
        return block;
    }
    case 1: {
        size_t alignment = (size_t)32 << next_random(&exercise->random) % 9;
        void *block = memalign(alignment, size);
        CHECK(!block || is_aligned(block, alignment));
        return block;
    }
    default:
        return malloc(size);
    }
}

static void *resize(const struct slot *slot, size_t size) {
    void *block = realloc(slot->block, size);
    CHECK(!block || holds(block, size < slot->size ? size : slot->size, slot->seed));
    return block;
}

static void step(struct exercise *exercise) {
    uint64_t *random = &exercise->random;
    struct slot *slot = &exercise->slots[next_random(random) % exercise->slot_count];
    size_t size = random_size(random, exercise->size_limit);
    uint64_t choice = next_random(random) % 8;
    bool resizing = choice < 2;
    if (resizing)
        verify(slot);
    else
        release(slot);
    if (choice == 2)
        return;

    errno = 0;
    void *block = resizing ? resize(slot, size) : allocate(exercise, size);
    if (!block) {
        CHECK(exercise->may_run_out && errno == ENOMEM);
        exercise->refusals++;
        return;
    }
    CHECK(is_aligned(block, 16));
    CHECK_THAT(malloc_usable_size(block), >=, size);
    *slot = (struct slot){block, size, next_random(random)};
    fill(block, size, slot->seed);
}

void exercise_steps(struct exercise *exercise, size_t steps) {
    while (steps--)
        step(exercise);
}

void exercise_finish(struct exercise *exercise) {
    for (size_t i = 0; i < exercise->slot_count; i++)
        release(&exercise->slots[i]);
}
