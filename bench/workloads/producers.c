/* Usage: producers PAIRS BATCHES_PER_PRODUCER
 * Producers only allocate and consumers only free; a bounded queue of batches joins them. */
#include "workload.h"

enum { BATCH = 2000, CAPACITY = 32, LARGEST = 512 };

static struct {
    pthread_mutex_t lock;
    pthread_cond_t has_room, has_work;
    size_t pushed, popped;
    void **batches[CAPACITY];
} queue = {.lock = PTHREAD_MUTEX_INITIALIZER,
           .has_room = PTHREAD_COND_INITIALIZER,
           .has_work = PTHREAD_COND_INITIALIZER};

static size_t batches;

static void push(void **batch) {
    pthread_mutex_lock(&queue.lock);
    while (queue.pushed - queue.popped == CAPACITY)
        pthread_cond_wait(&queue.has_room, &queue.lock);
    queue.batches[queue.pushed++ % CAPACITY] = batch;
    pthread_mutex_unlock(&queue.lock);
    pthread_cond_signal(&queue.has_work);
}

static void **pop(void) {
    pthread_mutex_lock(&queue.lock);
    while (queue.pushed == queue.popped)
        pthread_cond_wait(&queue.has_work, &queue.lock);
    void **batch = queue.batches[queue.popped++ % CAPACITY];
    pthread_mutex_unlock(&queue.lock);
    pthread_cond_signal(&queue.has_room);
    return batch;
}

static void *produce_or_consume(void *index) {
    Random random = random_seeded((size_t)index);
    for (size_t i = 0; i < batches; i++) {
        if ((size_t)index % 2 == 0)
            push(objects_new(BATCH, &random, LARGEST));
        else
            objects_free(pop(), BATCH);
    }
    return NULL;
}

int main(int argc, char **argv) {
    batches = argument(argc, argv, 2);
    run_threads(2 * argument(argc, argv, 1), produce_or_consume);
}
