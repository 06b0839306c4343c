/* What cliff.c plays: a past, then rounds of up to three activities, each a way to get, use and
 * free blocks of some size. The order of the draws decides what each seed means. */
#ifndef CLIFF_PLAN_H
#define CLIFF_PLAN_H

#include "seeded.h"
#include <stdbool.h>
#include <stdio.h>
#include <sys/param.h>

enum { PAGE = 4096, MOST_ACTIVITIES = 3, MOST_WORKERS = 8, MOST_BLOCKS = 200000 };
enum { MOST_SURVIVORS = 4000, LEAST_SURVIVOR = 24, SURVIVOR_SPREAD = 1500 };
/* A worker hands blocks over when it has so many, or so many bytes of them. */
enum { HANDED_BLOCKS = 1024, HANDED_BYTES = 1 << 20 };
enum { PAUSED_MS = 3000 };

typedef enum { MALLOC, CALLOC, ALIGNED, DOUBLED, JUMPED, CREPT, SHRUNK } Call;
typedef enum { ALL, HEAD, TAIL, SCANNED, UNTOUCHED } Use;
typedef enum { OLDEST_FIRST, NEWEST_FIRST, SHUFFLED, REPLACED } Order;
typedef enum { NO_PAST, FULL_HEAP, HOLES, THREAD_BURST, BIG_FREE } Past;

typedef struct {
    size_t size, count;
    size_t spread;     /* the eighths of `size` that a block may have more */
    size_t pin_one_in; /* how often a small survivor follows a block; 0 for never */
    Call call;
    Use use;
    Order order;
} Activity;

/* Circumstances that are added to a plan. */
typedef struct {
    bool handover; /* another thread frees each worker's blocks */
    bool limit;    /* on the address space */
    size_t forks, pauses;
} Dimensions;

typedef struct {
    Past past;
    size_t workers, rounds, count;
    bool trims;
    Activity activities[MOST_ACTIVITIES];
    Dimensions with;
} Plan;

static inline size_t largest_size(const Activity *activity) {
    return activity->size + activity->size * activity->spread / 8;
}

static inline Activity draw_activity(size_t workers) {
    Activity activity = {.size = (size_t)16 << below(22)};
    bool is_odd = below(2);
    activity.size += is_odd * below(activity.size);
    activity.spread = PICK(0, 1, 8);
    size_t count = (64 * KIB << below(13)) / workers / activity.size;
    activity.count = MAX(1, MIN(count, MOST_BLOCKS / workers));
    activity.call = PICK(MALLOC, MALLOC, CALLOC, CALLOC, ALIGNED, DOUBLED, JUMPED, CREPT, SHRUNK);
    activity.use = PICK(ALL, ALL, ALL, HEAD, TAIL, activity.call == CALLOC ? SCANNED : UNTOUCHED);
    activity.order = below(4);
    activity.pin_one_in = PICK(0, 0, 1, 30);
    return activity;
}

/* Roughly the nanoseconds of a round, if every touched page faults. */
static inline double cost_of(const Activity *activity, bool handover) {
    size_t size = activity->size;
    size_t calls = activity->call == CREPT ? 25 : activity->call == DOUBLED ? 7 : 2;
    bool is_whole = activity->use == ALL || activity->use == SCANNED || activity->call == CALLOC ||
                    size < 2 * PAGE;
    size_t bytes = is_whole ? size : 2 * PAGE + size / 64;
    double handing = handover ? 10000. * MIN(size, HANDED_BYTES) / HANDED_BYTES : 0;
    return activity->count * (calls * (size < 128 * KIB ? 60. : 1500.) + bytes / 2. + handing);
}

/* These have a stream of their own, so that a seed has the same activities with and without them.
 */
static inline Dimensions draw_dimensions(uint64_t seed) {
    Dimensions with;
    seed_draws(~seed);
    with.handover = !below(4);
    with.limit = !below(4);
    with.forks = PICK(0, 0, 0, 0, 0, 0, 1, 4);
    with.pauses = below(8) ? 0 : PICK(1, 20);
    return with;
}

static inline Plan draw_plan(uint64_t seed, Dimensions with) {
    Plan plan = {.with = with};
    seed_draws(seed);
    plan.past = PICK(NO_PAST, NO_PAST, FULL_HEAP, HOLES, THREAD_BURST, BIG_FREE);
    plan.workers = PICK(1, 1, 1, 2, MOST_WORKERS);
    /* glibc leaves the top of other threads' arenas alone. */
    plan.trims = !below(6) && plan.workers == 1;
    plan.count = PICK(1, 1, 2, MOST_ACTIVITIES);
    double cost = 0;
    for (size_t i = 0; i < plan.count; i++) {
        plan.activities[i] = draw_activity(plan.workers);
        if (plan.activities[i].size > 16 * MIB)
            plan.workers = MIN(plan.workers, 2);
        cost += cost_of(&plan.activities[i], with.handover);
    }
    plan.rounds = 3 + 6e8 / plan.workers / cost;
    plan.with.forks = MIN(with.forks, plan.rounds - 1);
    plan.with.pauses = MIN(with.pauses, plan.rounds - 1);
    return plan;
}

/* A bound on what one worker holds at once, with headers, padding and its tables. */
static inline size_t most_live_bytes(const Plan *plan) {
    size_t lasting = MOST_SURVIVORS * (LEAST_SURVIVOR + SURVIVOR_SPREAD), passing = 0;
    for (size_t i = 0; i < plan->count; i++) {
        const Activity *activity = &plan->activities[i];
        size_t size = largest_size(activity);
        size += activity->call != ALIGNED ? 32 : size < PAGE ? 64 : PAGE;
        size_t all = activity->count * size;
        size_t in_realloc = activity->call == SHRUNK    ? 4 * size
                            : activity->call >= DOUBLED ? size
                                                        : 0;
        lasting += activity->count * sizeof(char *) + (activity->order == REPLACED ? all : 0);
        passing = MAX(passing, in_realloc + (activity->order == REPLACED ? 0 : all));
    }
    return lasting + passing + HANDED_BYTES;
}

static inline void print_plan(const Plan *plan) {
    static const char *const pasts[] = {"", "beside 60 MiB, ", "among holes, ",
                                        "after 1,000 threads, ", "after a big free, "};
    static const char *const calls[] = {
        "malloc", "calloc", "aligned", "doubled", "grown at once", "grown in 24 steps", "shrunk"};
    static const char *const uses[] = {"filled", "head used", "tail used", "read", "untouched"};
    static const char *const orders[] = {"oldest freed first", "newest freed first",
                                         "freed at random", "replaced"};
    printf("%s%zu rounds in %zu thread(s)%s%s%s", pasts[plan->past], plan->rounds, plan->workers,
           plan->trims ? ", trimmed" : "", plan->with.handover ? ", freed by other threads" : "",
           plan->with.limit ? ", under a limit" : "");
    if (plan->with.forks)
        printf(", %zu fork(s)", plan->with.forks);
    if (plan->with.pauses)
        printf(", %zu pause(s)", plan->with.pauses);
    for (size_t i = 0; i < plan->count; i++) {
        const Activity *activity = &plan->activities[i];
        printf("; %zu x %zu B%s %s, %s, %s%s", activity->count, activity->size,
               activity->spread ? "+" : "", calls[activity->call], uses[activity->use],
               orders[activity->order], activity->pin_one_in ? ", with survivors" : "");
    }
}

#endif
