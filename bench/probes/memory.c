/* Usage: memory SCENARIO
 * Plays one scenario and prints one figure. Measuring makes no allocator call. */
#include "held.h"
#include "scenario.h"
#include <malloc.h>
#include <semaphore.h>
#include <unistd.h>

enum { SMALLEST = 16, LARGEST = 256, MEAN_SIZE = (SMALLEST + LARGEST) / 2 };

/* Small objects linked through their own first word, so that they are all the memory there is. */
typedef struct Link {
    struct Link *next;
} Link;

static Link *chain_new(size_t bytes) {
    Random random = random_seeded(0);
    Link *first = NULL, **end = &first;
    for (size_t total = 0; total < bytes;) {
        size_t size = random_between(&random, SMALLEST, LARGEST);
        *end = memset(checked(malloc(size)), 0, size);
        end = &(*end)->next;
        total += size;
    }
    return first;
}

static void chain_free(Link *link) {
    while (link) {
        Link *next = link->next;
        free(link);
        link = next;
    }
}

static void chain_free_shuffled(Link *link) {
    size_t count = 0;
    for (Link *each = link; each; each = each->next)
        count++;
    size_t bytes = count * sizeof link;
    Link **order = table_new(bytes);
    for (size_t i = 0; i < count; i++, link = link->next)
        order[i] = link;
    Random random = random_seeded(1);
    while (count > 0) {
        size_t chosen = random_below(&random, count);
        free(order[chosen]);
        order[chosen] = order[--count];
    }
    munmap(order, bytes);
}

static double free_below_survivor(void (*free_all)(Link *)) {
    Link *chain = chain_new(500 * MIB);
    object_new(MEAN_SIZE);
    free_all(chain);
    return held_mib();
}

static double drop(void) {
    return free_below_survivor(chain_free);
}

static double drop_shuffled(void) {
    return free_below_survivor(chain_free_shuffled);
}

static double trim(void) {
    drop();
    malloc_trim(0);
    return held_mib();
}

static void fill_and_free(int rounds) {
    while (rounds-- > 0)
        chain_free(chain_new(40 * MIB));
}

static double refill(void) {
    fill_and_free(5);
    long before = page_faults();
    fill_and_free(10);
    return (page_faults() - before) / 10.0;
}

static double idle(void) {
    refill();
    sleep(15);
    return held_mib();
}

static double own_threads(void) {
    refill();
    return proc_field("/proc/self/status", "Threads:") - 1;
}

static sem_t ready, room;

static void *announce_and_sleep(void) {
    sem_post(&ready);
    pause();
    return NULL;
}

static void *fill_and_sleep(void *chain) {
    *(Link **)chain = chain_new(200 * MIB);
    return announce_and_sleep();
}

static double sleeper(void) {
    Link *chain;
    thread_start(fill_and_sleep, &chain);
    sem_wait(&ready);
    chain_free(chain);
    chain_new(200 * MIB);
    return peak_mib() / 200;
}

enum { QUEUED_MIB = 64, PASSED_MIB = 2000 };
static Link *queue[QUEUED_MIB];

static void *consume(void *unused) {
    for (size_t i = 0; i < PASSED_MIB - QUEUED_MIB; i++) {
        sem_wait(&ready);
        chain_free(queue[i % QUEUED_MIB]);
        sem_post(&room);
    }
    return unused;
}

/* The consumer starts on a full queue, so the peak live size is known. */
static double producer(void) {
    for (size_t i = 0; i < PASSED_MIB; i++) {
        if (i == QUEUED_MIB)
            thread_start(consume, NULL);
        if (i >= QUEUED_MIB)
            sem_wait(&room);
        queue[i % QUEUED_MIB] = chain_new(MIB);
        sem_post(&ready);
    }
    return peak_mib() / QUEUED_MIB;
}

static void *hold_two_blocks(void *unused) {
    (void)unused;
    object_new(24);
    object_new(200);
    return announce_and_sleep();
}

static double many_threads(void) {
    double before = held_mib();
    for (int i = 0; i < 500; i++) {
        thread_start(hold_two_blocks, NULL);
        sem_wait(&ready);
    }
    return held_mib() - before;
}

/* 256 MiB in blocks of each size, half of them from calloc, beside a heap that is in use. */
static double untouched(void) {
    chain_new(64 * MIB);
    double before = held_mib();
    for (size_t size = MIB; size <= 64 * MIB; size *= 4)
        for (size_t i = 0; i < 256 * MIB / size; i++)
            checked(i % 2 ? malloc(size) : calloc(1, size));
    return held_mib() - before;
}

static double huge_pages(void) {
    chain_new(256 * MIB);
    return proc_field("/proc/self/smaps_rollup", "AnonHugePages:") / 1024;
}

/* The process-wide huge page switch is the one setting that survives exec. */
static double inherited(void) {
    ProcPath parent = proc_path(getppid(), "status");
    huge_pages();
    return proc_field("/proc/self/status", "THP_enabled:") !=
           proc_field(parent.text, "THP_enabled:");
}

static const Scenario scenarios[] = {
    SCENARIO(drop),         SCENARIO(drop_shuffled), SCENARIO(trim),       SCENARIO(refill),
    SCENARIO(idle),         SCENARIO(own_threads),   SCENARIO(sleeper),    SCENARIO(producer),
    SCENARIO(many_threads), SCENARIO(untouched),     SCENARIO(huge_pages), SCENARIO(inherited),
};

int main(int argc, char **argv) {
    sem_init(&ready, 0, 0);
    sem_init(&room, 0, 0);
    play_scenario(argc, argv, scenarios, COUNT_OF(scenarios));
}
