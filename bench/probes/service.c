/* Usage: service SEED
 * A made-up service, drawn from a seed: its threads, sizes, calls, lifetimes and who frees. It
 * works through three phases, serves light traffic for 12 s, calls malloc_trim, and prints one line
 * of JSON. */
#include "held.h"
#include "seeded.h"
#include <malloc.h>
#include <semaphore.h>
#include <stdbool.h>
#include <stdio.h>

#define STORE_BYTES (120 * MIB)

enum { PHASES = 3, MOST_WORKERS = 200, MOST_STORED = 1 << 20, QUIET_TICKS = 1200 };

typedef enum { MALLOC, CALLOC, GROWN, SHRUNK, ALIGNED } Call;
static const char *const call_names[] = {"malloc", "calloc", "grown", "shrunk", "aligned"};

static struct {
    size_t workers, jobs_at_once, job_bytes;
    size_t least, doublings; /* the range of most sizes */
    size_t keep_one_in;      /* how many blocks outlive their job; 0 for none */
    Call call;               /* makes half of the blocks, and malloc the others */
    bool thread_per_job, main_frees;
    bool drifts;     /* sizes double with each phase */
    bool heads_only; /* only the first 8 KiB of a block are used */
} plan;

typedef struct {
    char *at;
    size_t size;
} Block;

typedef struct {
    pthread_t thread;
    sem_t go, done;
    uint64_t seed;
    Block *blocks;
    size_t count;
} Worker;

static Worker workers[MOST_WORKERS];

/* What outlives its job, until it is evicted at random. */
static struct {
    pthread_mutex_t lock;
    Block *blocks;
    size_t count, bytes;
} store = {.lock = PTHREAD_MUTEX_INITIALIZER};

/* The order of the draws decides what each seed means. */
static void draw_plan(void) {
    plan.workers = PICK(1, 4, 16, 64, MOST_WORKERS);
    plan.thread_per_job = !below(4);
    size_t scale = below(14);
    plan.least = (size_t)32 << scale;
    plan.doublings = 1 + below(scale > 9 ? 4 : 7);
    plan.drifts = !below(3);
    plan.call = PICK(MALLOC, MALLOC, CALLOC, GROWN, SHRUNK, ALIGNED);
    plan.heads_only = !below(4);
    plan.keep_one_in = PICK(0, 1000, 50, 5);
    plan.main_frees = !below(3);
    plan.jobs_at_once = below(2) ? plan.workers : plan.workers < 4 ? 1 : 2;
    plan.job_bytes = PICK(2, 30, 200) * MIB / plan.jobs_at_once;
}

static void describe_plan(char *text, size_t room) {
    snprintf(text, room,
             "%zu %s, %zu at once; %zu KiB a job; %s from %zu B, %zu doublings%s%s; "
             "keeps 1 in %zu%s",
             plan.workers, plan.thread_per_job ? "short threads" : "workers", plan.jobs_at_once,
             plan.job_bytes / KIB, call_names[plan.call], plan.least, plan.doublings,
             plan.drifts ? ", drifting" : "", plan.heads_only ? ", heads only" : "",
             plan.keep_one_in, plan.main_frees ? "; main frees" : "");
}

static size_t used_part(size_t size) {
    return plan.heads_only && size > 8 * KIB ? 8 * KIB : size;
}

static void *allocate(Call call, size_t size) {
    void *block = NULL;
    switch (call) {
    case MALLOC:
        return malloc(size);
    case CALLOC:
        return calloc(1, size);
    case GROWN:
        for (int shift = 3; shift >= 0; shift--)
            block = checked(realloc(block, size >> shift));
        return block;
    case SHRUNK:
        return realloc(checked(malloc(size < 256 * KIB ? 256 * KIB : 2 * size)), size);
    default:;
        size_t alignment = size < 4 * KIB ? 64 : size < 64 * KIB ? 4 * KIB : 32 * KIB;
        return posix_memalign(&block, alignment, size) == 0 ? block : NULL;
    }
}

static Block block_new(void) {
    size_t size = below(4) ? plan.least << below(plan.doublings) : (size_t)16 << below(5);
    size += below(size);
    char *at = checked(allocate(below(2) ? plan.call : MALLOC, size));
    for (size_t offset = 0; offset < used_part(size); offset += KIB)
        at[offset] = 1;
    at[used_part(size) - 1] = 1;
    return (Block){at, size};
}

static void keep(Block block) {
    pthread_mutex_lock(&store.lock);
    while (store.count == MOST_STORED || (store.count && store.bytes + block.size > STORE_BYTES)) {
        Block *evicted = &store.blocks[below(store.count)];
        store.bytes -= evicted->size;
        free(evicted->at);
        *evicted = store.blocks[--store.count];
    }
    store.blocks[store.count++] = block;
    store.bytes += block.size;
    pthread_mutex_unlock(&store.lock);
}

static void begin_job(Worker *worker) {
    for (size_t bytes = 0; bytes < plan.job_bytes;)
        bytes += (worker->blocks[worker->count++] = block_new()).size;
}

static void finish_job(Worker *worker) {
    for (size_t i = 0; i < worker->count; i++) {
        if (plan.keep_one_in && !below(plan.keep_one_in))
            keep(worker->blocks[i]);
        else
            free(worker->blocks[i].at);
    }
    worker->count = 0;
}

static void step_when_told(Worker *worker, void (*step)(Worker *)) {
    sem_wait(&worker->go);
    step(worker);
    sem_post(&worker->done);
}

/* A job is two steps, so that the main thread decides how many are alive at once. */
static void *work(void *data) {
    Worker *worker = data;
    random_state = worker->seed;
    do {
        step_when_told(worker, begin_job);
        if (!plan.main_frees)
            step_when_told(worker, finish_job);
    } while (!plan.thread_per_job);
    return NULL;
}

static void start(Worker *worker) {
    worker->seed = below(SIZE_MAX);
    worker->thread = thread_start(work, worker);
}

static void tell(Worker *worker) {
    sem_post(&worker->go);
}

static void start_and_tell(Worker *worker) {
    start(worker);
    tell(worker);
}

static void await(Worker *worker) {
    sem_wait(&worker->done);
}

static void join(Worker *worker) {
    pthread_join(worker->thread, NULL);
}

static void for_each_job(size_t first, void (*action)(Worker *)) {
    for (size_t i = 0; i < plan.jobs_at_once; i++)
        action(&workers[(first + i) % plan.workers]);
}

static void run_jobs(size_t first) {
    for_each_job(first, plan.thread_per_job ? start_and_tell : tell);
    for_each_job(first, await);
    if (!plan.main_frees) {
        for_each_job(first, tell);
        for_each_job(first, await);
    }
    if (plan.thread_per_job)
        for_each_job(first, join);
    if (plan.main_frees)
        for_each_job(first, finish_job);
}

static void run_phases(void) {
    size_t most_blocks = plan.job_bytes / 16 + 1;
    size_t phase_bytes = plan.least < 256 ? 200 * MIB : 600 * MIB;
    store.blocks = table_new(MOST_STORED * sizeof(Block));
    for (size_t i = 0; i < plan.workers; i++) {
        workers[i].blocks = table_new(most_blocks * sizeof(Block));
        sem_init(&workers[i].go, 0, 0);
        sem_init(&workers[i].done, 0, 0);
        if (!plan.thread_per_job)
            start(&workers[i]);
    }
    for (size_t phase = 0, next = 0; phase < PHASES; phase++, plan.least <<= plan.drifts) {
        for (size_t bytes = 0; bytes < phase_bytes; bytes += plan.jobs_at_once * plan.job_bytes) {
            run_jobs(next);
            next += plan.jobs_at_once;
        }
    }
    for (size_t i = 0; i < plan.workers; i++)
        munmap(workers[i].blocks, most_blocks * sizeof(Block));
}

static void serve_light_traffic(void) {
    for (int tick = 0; tick < QUIET_TICKS; tick++, usleep(10000)) {
        char *request[40];
        for (size_t i = 0; i < COUNT_OF(request); i++)
            *(request[i] = checked(malloc((size_t)16 << below(10)))) = 1;
        for (size_t i = 0; i < COUNT_OF(request); i++)
            free(request[i]);
    }
}

static double live_mib(void) {
    size_t bytes = 0;
    for (size_t i = 0; i < store.count; i++)
        bytes += used_part(store.blocks[i].size);
    return (double)bytes / MIB;
}

int main(int argc, char **argv) {
    char description[256];
    seed_draws(argument(argc, argv, 1));
    draw_plan();
    describe_plan(description, sizeof description);
    run_phases();
    serve_light_traffic();
    double peak = peak_mib(), settled = held_mib();
    malloc_trim(0);
    printf("{\"peak\": %.1f, \"settled\": %.1f, \"trimmed\": %.1f, \"live\": %.1f, "
           "\"plan\": \"%s\"}\n",
           peak, settled, held_mib(), live_mib(), description);
}
