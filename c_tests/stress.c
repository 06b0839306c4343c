/* Seeded random use of the whole interface, with every block's contents verified. */
#include "exercise.h"

enum { ROUNDS = 10, THREADS = 4 };

static void stress(size_t slot_count, size_t size_limit, size_t steps) {
    size_t before = live_bytes();
    struct exercise exercise = {.slots = map_pages(slot_count * sizeof(struct slot)),
                                .slot_count = slot_count,
                                .random = size_limit,
                                .size_limit = size_limit};
    for (int round = 0; round < ROUNDS; round++) {
        set_context("round %d", round);
        exercise_steps(&exercise, steps / ROUNDS);
        if (round % 4 == 3)
            malloc_trim(0);
        CHECK_HEAP();
    }
    exercise_finish(&exercise);
    CHECK_THAT(live_bytes(), ==, before);
}

TEST(small_blocks) {
    stress(20000, KIB, 400000);
}

TEST(mixed_blocks) {
    stress(2000, 128 * KIB, 40000);
}

TEST(large_blocks) {
    stress(32, 8 * MIB, 1000);
}

TEST(blocks_in_their_own_mappings) {
    CHECK(mallopt(M_MMAP_THRESHOLD, 64 * KIB) == 1);
    stress(200, 512 * KIB, 4000);
}

static struct exercise exercises[THREADS];
static pthread_barrier_t round_ends;

/* Each round, a thread takes over the blocks that another one left. */
static void *stress_in_turn(void *index) {
    for (size_t round = 0; round < ROUNDS; round++) {
        exercise_steps(&exercises[((size_t)index + round) % THREADS], 2500);
        if (pthread_barrier_wait(&round_ends) == PTHREAD_BARRIER_SERIAL_THREAD)
            CHECK_HEAP();
    }
    return NULL;
}

TEST(threads_take_over_each_others_blocks) {
    static struct slot slots[THREADS][2000];
    for (size_t i = 0; i < THREADS; i++)
        exercises[i] = (struct exercise){.slots = slots[i],
                                         .slot_count = COUNT(slots[i]),
                                         .random = i,
                                         .size_limit = KIB << 2 * i};
    pthread_barrier_init(&round_ends, NULL, THREADS);
    run_threads(THREADS, stress_in_turn);
    run_threads(THREADS, stress_in_turn);
    for (size_t i = 0; i < THREADS; i++)
        exercise_finish(&exercises[i]);
}
