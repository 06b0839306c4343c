/* A library that guards its state across fork, and allocates while it holds the guard. */
#include <assert.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

static pthread_mutex_t guard = PTHREAD_MUTEX_INITIALIZER;
static sem_t guarded, forking;

static void lock(void) {
    sem_post(&forking);
    pthread_mutex_lock(&guard);
}

static void unlock(void) {
    pthread_mutex_unlock(&guard);
}

__attribute__((constructor)) static void start(void) {
    assert(pthread_atfork(lock, unlock, unlock) == 0);
}

static void *work_under_the_guard(void *work) {
    pthread_mutex_lock(&guard);
    sem_post(&guarded);
    sem_wait(&forking);
    ((void (*)(void))work)();
    unlock();
    return NULL;
}

/* Another thread calls `work` just when this library's handler waits for it. */
void fork_during(void (*work)(void)) {
    pthread_t thread;
    int status;
    assert(sem_init(&guarded, 0, 0) == 0 && sem_init(&forking, 0, 0) == 0);
    assert(pthread_create(&thread, NULL, work_under_the_guard, work) == 0);
    sem_wait(&guarded);
    if (fork() == 0) {
        work();
        _exit(EXIT_SUCCESS);
    }
    assert(wait(&status) > 0 && status == 0 && pthread_join(thread, NULL) == 0);
}
