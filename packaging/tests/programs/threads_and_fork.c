/* Forks while threads free each other's blocks, and ends holding 3 MB. */

#include <assert.h>
#include <mymalloc.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

enum { THREADS = 3, SLOTS = 256, FORKS = 50 };

static _Atomic(size_t *) slots[SLOTS];
static atomic_bool stop;
void *held;

/* A block holds its size in its first word, and that size's low byte in its last byte. */
static void replace_blocks(unsigned *seed) {
    for (int i = 0; i < 1000; i++) {
        size_t size = 16 + rand_r(seed) % (i % 8 ? 500 : 100000);
        size_t *block = malloc(size);
        assert(block);
        *block = size;
        ((unsigned char *)block)[size - 1] = size;
        block = atomic_exchange(&slots[rand_r(seed) % SLOTS], block);
        assert(!block || ((unsigned char *)block)[*block - 1] == *block % 256);
        free(block);
    }
}

static void *work(void *number) {
    unsigned seed = (size_t)number;
    while (!stop)
        replace_blocks(&seed);
    return NULL;
}

int main(void) {
    pthread_t threads[THREADS];
    for (size_t i = 0; i < THREADS; i++)
        assert(pthread_create(&threads[i], NULL, work, (void *)i) == 0);
    for (unsigned i = 0; i < FORKS; i++) {
        pid_t child = fork();
        if (child == 0) {
            replace_blocks(&i);
            _exit(mymalloc_check());
        }
        int status;
        assert(child > 0 && waitpid(child, &status, 0) == child && status == 0);
    }
    stop = 1;
    for (size_t i = 0; i < THREADS; i++)
        assert(pthread_join(threads[i], NULL) == 0);
    for (size_t i = 0; i < SLOTS; i++)
        free(slots[i]);
    held = malloc(3000000);
    return mymalloc_check();
}
