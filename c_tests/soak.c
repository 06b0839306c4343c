/* `make soak`: threads that come and go, trade blocks of mixed sizes and verify them, while the
 * main thread forks and checks the heap. Resident memory must level off, and stay within the Kept
 * bound. */
#include "exercise.h"

#include <stdatomic.h>
#include <time.h>

enum { THREADS = 12, SLOTS = 3000, PERIODS = 20, STEPS_PER_TURN = 2000 };

/* Sets of blocks that no thread holds just now. A thread swaps its own for one of them. */
static _Atomic(struct exercise *) idle_sets[THREADS];
static atomic_size_t steps;
static atomic_bool stopped;
/* Workers share the second lock for a turn. The first keeps them from starving the main thread. */
static pthread_mutex_t gate = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t working = PTHREAD_RWLOCK_INITIALIZER;

static void start_turn(void) {
    pthread_mutex_lock(&gate);
    pthread_rwlock_rdlock(&working);
    pthread_mutex_unlock(&gate);
}

static void check_kept_between_turns(void) {
    pthread_mutex_lock(&gate);
    pthread_rwlock_wrlock(&working);
    CHECK_KEPT();
    pthread_rwlock_unlock(&working);
    pthread_mutex_unlock(&gate);
}

static struct exercise *new_set(size_t index) {
    static const size_t limits[] = {128, KIB, KIB, 32 * KIB, 256 * KIB, 8 * MIB};
    size_t limit = limits[index % COUNT(limits)];
    size_t slots = limit <= 32 * KIB ? SLOTS : 32 * MIB / limit;
    struct exercise *set = malloc(sizeof *set);
    *set = (struct exercise){.slots = calloc(slots, sizeof(struct slot)),
                             .slot_count = slots,
                             .random = index,
                             .size_limit = limit};
    return set;
}

static void *work_a_while(void *argument) {
    struct exercise *set = argument;
    for (uint64_t turns = 1 + next_random(&set->random) % 20; turns && !stopped; turns--) {
        size_t count = set->slot_count < SLOTS ? set->slot_count : STEPS_PER_TURN;
        start_turn();
        exercise_steps(set, count);
        steps += count;
        if (next_random(&set->random) % 100 == 0)
            exercise_finish(set);
        pthread_rwlock_unlock(&working);
        set = atomic_exchange(&idle_sets[next_random(&set->random) % THREADS], set);
    }
    return set;
}

static void *replace_workers(void *set) {
    while (!stopped)
        set = join_thread(start_thread(work_a_while, set));
    exercise_finish(set);
    return NULL;
}

static void *finish_idle_set(void *index) {
    exercise_steps(idle_sets[(size_t)index], 20);
    exercise_finish(idle_sets[(size_t)index]);
    return NULL;
}

static void finish_idle_sets(void *unused) {
    (void)unused;
    run_threads(THREADS, finish_idle_set);
    CHECK_HEAP();
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

/* Returns the mean resident size. */
static size_t supervise_until(double end) {
    size_t total = 0, samples = 0;
    do {
        usleep(100000);
        total += resident_bytes();
        CHECK_HEAP();
        free(realloc(new_block(2 * MIB), MAPPED_SIZE));
        if (samples++ % 10 == 0) {
            expect_silent_success(run_forked(finish_idle_sets, NULL));
            check_kept_between_turns();
        }
    } while (now() < end);
    return total / samples;
}

TEST(soak) {
    const char *policy = getenv("MYMALLOC_POLICY"), *seconds = getenv("SOAK_SECONDS");
    CHECK(policy && seconds && atof(seconds) > 0);
    pthread_t threads[THREADS];
    for (size_t i = 0; i < THREADS; i++)
        idle_sets[i] = new_set(i);
    for (size_t i = 0; i < THREADS; i++)
        threads[i] = start_thread(replace_workers, new_set(THREADS + i));

    size_t quarters[4] = {0};
    double start = now();
    for (size_t period = 0; period < PERIODS; period++) {
        size_t resident = supervise_until(start + atof(seconds) * (double)(period + 1) / PERIODS);
        quarters[period * COUNT(quarters) / PERIODS] += resident / (PERIODS / COUNT(quarters));
        printf("%-9s %5.0f s %12zu steps %5zu MiB live %5zu MiB resident\n", policy, now() - start,
               (size_t)steps, live_bytes() / MIB, resident / MIB);
        fflush(stdout);
    }
    stopped = true;
    for (size_t i = 0; i < THREADS; i++)
        join_thread(threads[i]);
    finish_idle_sets(NULL);

    CHECK_THAT(live_bytes(), <, 4 * MIB);
    CHECK_KEPT();
    /* The first quarter is the warm-up. */
    CHECK_THAT(quarters[3], <, quarters[1] + quarters[1] / 8);
    printf("%-9s passed: %zu MiB resident in the second quarter, %zu MiB in the last\n", policy,
           quarters[1] / MIB, quarters[3] / MIB);
}
