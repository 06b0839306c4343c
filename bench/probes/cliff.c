/* Usage: cliff SEED [handover] [limit] [fork] [pauses]
 * Plays the program that cliff_plan.h draws from a seed, and prints one line of JSON. The words
 * name the dimensions that the seed may add. */
#include "cliff_plan.h"
#include "held.h"
#include "pressure.h"
#include <malloc.h>
#include <semaphore.h>
#include <sys/wait.h>
#include <time.h>

enum { MOST_SECONDS = 60, FILL_STRIDE = 256 };
/* A limit leaves this much beyond the plan's own bytes, and this much for each further thread: its
 * stack, and one of glibc's arenas. */
#define LIMIT_MARGIN (32 * MIB)
#define THREAD_MARGIN (80 * MIB)

/* A thread that frees a worker's blocks. The worker waits for it, so the live size stays known. */
typedef struct {
    pthread_t thread;
    sem_t go, done;
    char *blocks[HANDED_BLOCKS];
    size_t count, bytes;
} Partner;

typedef struct {
    char **blocks[MOST_ACTIVITIES];
    size_t survivors;
    Partner *partner;
} Worker;

static Plan plan;

static void fill(char *from, char *to) {
    for (; from < to; from += FILL_STRIDE)
        *(volatile char *)from = 1;
}

static char *filled(size_t size) {
    char *block = checked(malloc(size));
    fill(block, block + size);
    return block;
}

/* Leaves in `written` how much of the block has been filled on the way. */
static char *grown(const Activity *activity, size_t size, size_t *written) {
    char *block = NULL;
    for (size_t step = size / 64 + 1; step < size;) {
        block = checked(realloc(block, step));
        if (activity->use == ALL)
            fill(block + *written, block + step);
        else
            *block = 1;
        *written = step;
        step = activity->call == DOUBLED ? 2 * step
               : activity->call == CREPT ? step + size / 24 + 1
                                         : size;
    }
    return realloc(block, size);
}

static char *allocate(const Activity *activity, size_t size, size_t *written) {
    switch (activity->call) {
    case MALLOC:
        return malloc(size);
    case CALLOC:
        return calloc(1, size);
    case ALIGNED:
        return aligned_alloc(size < PAGE ? 64 : PAGE, size);
    case SHRUNK:
        return realloc(checked(malloc(4 * size)), size);
    default:
        return grown(activity, size, written);
    }
}

static char *block_new(const Activity *activity) {
    size_t size = activity->size + below(largest_size(activity) - activity->size + 1);
    size_t written = 0, part = MIN(size, 2 * PAGE);
    char *block = checked(allocate(activity, size, &written)), *end = block + size;
    switch (activity->use) {
    case ALL:
        fill(block + written, end);
        break;
    case HEAD:
        fill(block, block + part);
        break;
    case TAIL:
        fill(end - part, end);
        break;
    case SCANNED:
        for (volatile char *at = block; at < end; at += PAGE)
            (void)*at;
        block[size / 2] = 1;
        break;
    case UNTOUCHED:
        break;
    }
    return block;
}

static bool is_full(const Partner *partner) {
    return partner->count == HANDED_BLOCKS || partner->bytes >= HANDED_BYTES;
}

/* Ends after a batch that is not full. */
static void *free_for_worker(void *data) {
    Partner *partner = data;
    for (bool is_last = false; !is_last; sem_post(&partner->done)) {
        sem_wait(&partner->go);
        is_last = !is_full(partner);
        for (size_t i = 0; i < partner->count; i++)
            free(partner->blocks[i]);
        partner->count = partner->bytes = 0;
    }
    return NULL;
}

static void hand_over(Partner *partner) {
    sem_post(&partner->go);
    sem_wait(&partner->done);
}

static Partner *partner_start(void) {
    Partner *partner = table_new(sizeof *partner);
    sem_init(&partner->go, 0, 0);
    sem_init(&partner->done, 0, 0);
    partner->thread = thread_start(free_for_worker, partner);
    return partner;
}

static void partner_end(Partner *partner) {
    hand_over(partner);
    pthread_join(partner->thread, NULL);
    munmap(partner, sizeof *partner);
}

static void discard(Worker *worker, const Activity *activity, char *block) {
    Partner *partner = worker->partner;
    if (!partner || !block) {
        free(block);
        return;
    }
    partner->blocks[partner->count++] = block;
    partner->bytes += largest_size(activity);
    if (is_full(partner))
        hand_over(partner);
}

static void perform(Worker *worker, const Activity *activity, char **blocks) {
    size_t count = activity->count;
    for (size_t i = 0; i < count; i++) {
        size_t chosen = activity->order == REPLACED && blocks[i] ? below(count) : i;
        discard(worker, activity, blocks[chosen]);
        blocks[chosen] = block_new(activity);
        if (activity->pin_one_in && worker->survivors < MOST_SURVIVORS &&
            !below(activity->pin_one_in)) {
            filled(LEAST_SURVIVOR + below(SURVIVOR_SPREAD));
            worker->survivors++;
        }
    }
    for (size_t i = 0; activity->order != REPLACED && i < count; i++) {
        size_t vacated = activity->order == OLDEST_FIRST ? i : count - 1 - i;
        size_t chosen = activity->order == SHUFFLED ? below(vacated + 1) : vacated;
        discard(worker, activity, blocks[chosen]);
        blocks[chosen] = blocks[vacated];
        blocks[vacated] = NULL;
    }
}

static void play_round(Worker *worker) {
    for (size_t i = 0; i < plan.count; i++)
        perform(worker, &plan.activities[i], worker->blocks[i]);
}

static void discard_all(Worker *worker) {
    for (size_t i = 0; i < plan.count; i++) {
        for (size_t k = 0; k < plan.activities[i].count; k++)
            discard(worker, &plan.activities[i], worker->blocks[i][k]);
        pointers_free(worker->blocks[i], plan.activities[i].count);
    }
}

/* The other workers carry on meanwhile, so the fork catches them in the middle of calls. */
static void play_round_in_child(Worker *worker) {
    int status;
    pid_t child = fork();
    if (child == 0) {
        alarm(MOST_SECONDS);
        worker->partner = NULL;
        play_round(worker);
        discard_all(worker);
        _exit(0);
    }
    if (child < 0 || waitpid(child, &status, 0) < 0)
        err(1, "fork");
    if (status != 0)
        errx(1, "a forked child ended with status %#x", status);
}

/* Whether one of `times` events, spread evenly between the rounds, comes before `round`. */
static bool is_due(size_t round, size_t times) {
    return times && round &&
           round * (times + 1) / plan.rounds != (round - 1) * (times + 1) / plan.rounds;
}

static void work(uint64_t seed, size_t forks) {
    Worker worker = {.partner = plan.with.handover ? partner_start() : NULL};
    random_state = seed;
    for (size_t i = 0; i < plan.count; i++)
        worker.blocks[i] = pointers_new(plan.activities[i].count);
    for (size_t round = 0; round < plan.rounds; round++) {
        if (is_due(round, plan.with.pauses))
            usleep(1000 * PAUSED_MS / plan.with.pauses);
        if (is_due(round, forks))
            play_round_in_child(&worker);
        play_round(&worker);
        if (plan.trims && round % (plan.rounds / 200 + 1) == 0 && round + 3 < plan.rounds)
            malloc_trim(0);
    }
    discard_all(&worker);
    if (worker.partner)
        partner_end(worker.partner);
}

static void *work_in_thread(void *seed) {
    work((uint64_t)seed, 0);
    return NULL;
}

static void run_workers(void) {
    pthread_t threads[MOST_WORKERS];
    for (size_t i = 1; i < plan.workers; i++)
        threads[i] = thread_start(work_in_thread, (void *)below(SIZE_MAX));
    work(below(SIZE_MAX), plan.with.forks);
    for (size_t i = 1; i < plan.workers; i++)
        pthread_join(threads[i], NULL);
}

static void run_workers_under_limit(void) {
    size_t threads = plan.workers * (1 + plan.with.handover) - 1;
    size_t mapped = proc_field("/proc/self/status", "VmSize:") * KIB;
    size_t live = plan.workers * most_live_bytes(&plan);
    rlim_t old =
        limit_address_space(mapped + live + live / 4 + LIMIT_MARGIN + threads * THREAD_MARGIN);
    run_workers();
    limit_address_space(old);
}

/* Returns the bytes that stay live. */
static size_t live_the_past(void) {
    size_t live = 0;
    if (plan.past == BIG_FREE)
        free(filled(PICK(8, 30, 100) * MIB));
    if (plan.past == THREAD_BURST)
        burst_of_threads(1000);
    if (plan.past == FULL_HEAP || plan.past == HOLES) {
        size_t size = PICK(200, 3000, 50000), count = 60 * MIB / size;
        char **blocks = pointers_new(count);
        for (size_t i = 0; i < count; i++)
            blocks[i] = filled(size);
        for (size_t i = 0; i < count; i++) {
            if (plan.past == HOLES && below(4))
                free(blocks[i]);
            else
                live += size;
        }
        pointers_free(blocks, count);
    }
    return live;
}

static Dimensions only_named(Dimensions drawn, char **names) {
    Dimensions with = {0};
    for (; *names; names++) {
        if (strcmp(*names, "handover") == 0)
            with.handover = drawn.handover;
        else if (strcmp(*names, "limit") == 0)
            with.limit = drawn.limit;
        else if (strcmp(*names, "fork") == 0)
            with.forks = drawn.forks;
        else if (strcmp(*names, "pauses") == 0)
            with.pauses = drawn.pauses;
        else
            errx(2, "no dimension is called '%s'", *names);
    }
    return with;
}

static double seconds_of(struct timeval time) {
    return time.tv_sec + time.tv_usec / 1e6;
}

int main(int argc, char **argv) {
    uint64_t seed = argument(argc, argv, 1);
    plan = draw_plan(seed, only_named(draw_dimensions(seed), argv + 2));
    alarm(MOST_SECONDS);
    size_t live = live_the_past();
    clock_t start = clock();
    if (plan.with.limit)
        run_workers_under_limit();
    else
        run_workers();
    struct rusage children = usage_of(RUSAGE_CHILDREN);
    double cpu = (double)(clock() - start) / CLOCKS_PER_SEC + seconds_of(children.ru_utime) +
                 seconds_of(children.ru_stime);
    double own_peak = peak_mib(), rest = held_mib();
    printf("{\"cpu\": %.3f, \"peak\": %.1f, \"rest\": %.1f, \"live\": %.1f, \"plan\": \"", cpu,
           MAX(own_peak, children.ru_maxrss / 1024.), rest, (double)live / MIB);
    print_plan(&plan);
    puts("\"}");
}
