#include "harness.h"

#include <sched.h>
#include <semaphore.h>
#include <stdatomic.h>

pthread_t start_thread(void *(*run)(void *), void *argument) {
    pthread_t thread;
    CHECK_THAT(pthread_create(&thread, NULL, run, argument), ==, 0);
    return thread;
}

void *join_thread(pthread_t thread) {
    void *result;
    CHECK_THAT(pthread_join(thread, &result), ==, 0);
    return result;
}

void run_threads(size_t count, void *(*run)(void *)) {
    pthread_t threads[count];
    for (size_t i = 0; i < count; i++)
        threads[i] = start_thread(run, (void *)i);
    for (size_t i = 0; i < count; i++)
        join_thread(threads[i]);
}

static struct {
    pid_t process; /* a forked child needs a thread of its own */
    sem_t posted, done;
    void (*job)(void *);
    void *argument;
} other;

static void *serve_jobs(void *unused) {
    while (sem_wait(&other.posted) == 0) {
        other.job(other.argument);
        sem_post(&other.done);
    }
    return unused;
}

void on_other_thread(void (*job)(void *), void *argument) {
    if (other.process != getpid()) {
        other.process = getpid();
        sem_init(&other.posted, 0, 0);
        sem_init(&other.done, 0, 0);
        start_thread(serve_jobs, NULL);
    }
    other.job = job;
    other.argument = argument;
    sem_post(&other.posted);
    CHECK(sem_wait(&other.done) == 0);
}

static pthread_t load_threads[2];
static _Atomic(void *) load_blocks[256];
static atomic_bool load_stopped;
static atomic_size_t load_steps;

static void *make_load(void *seed) {
    uint64_t random = (uintptr_t)seed;
    while (!load_stopped) {
        void *block = new_block(random_size(&random, 64 * KIB));
        size_t slot = next_random(&random) % COUNT(load_blocks);
        delete_block(atomic_exchange(&load_blocks[slot], block));
        /* Without this the test's own thread would wait a whole time slice at every turn. */
        if (++load_steps % 128 == 0)
            sched_yield();
    }
    return NULL;
}

void start_load(void) {
    load_stopped = false;
    load_steps = 0;
    for (size_t i = 0; i < COUNT(load_threads); i++)
        load_threads[i] = start_thread(make_load, (void *)i);
    while (load_steps < COUNT(load_blocks))
        sched_yield();
}

void stop_load(void) {
    load_stopped = true;
    for (size_t i = 0; i < COUNT(load_threads); i++)
        join_thread(load_threads[i]);
    for (size_t i = 0; i < COUNT(load_blocks); i++)
        delete_block(atomic_exchange(&load_blocks[i], NULL));
}
