/* Preloaded in front of mymalloc. At exit it prints how many shared locks were
 * taken per 1,000 calls of malloc and free. */
#include <mymalloc.h>
#include <stdio.h>

/* Threads add to the total in steps, so that counting does not serialise them. */
enum { STEP = 256 };

void *__libc_malloc(size_t size);
void __libc_free(void *block);

static size_t total_calls;
static __thread __attribute__((tls_model("initial-exec"))) size_t own_calls;

static void count_call(void) {
    if (++own_calls % STEP == 0)
        __atomic_fetch_add(&total_calls, STEP, __ATOMIC_RELAXED);
}

void *malloc(size_t size) {
    count_call();
    return __libc_malloc(size);
}

void free(void *block) {
    count_call();
    __libc_free(block);
}

__attribute__((destructor)) static void report(void) {
    printf("%f\n", 1000.0 * mymalloc_stat(MYMALLOC_STAT_LOCK_ACQUISITIONS) / total_calls);
}
