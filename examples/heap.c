/* Keeps blocks in a heap of their own, and frees them all at once. */

#include <mymalloc.h>
#include <stdio.h>

int main(void) {
    mymalloc_heap *heap = mymalloc_heap_create(MYMALLOC_BEST_FIT);
    char *name = NULL;
    for (int i = 0; i < 1000; i++) {
        name = mymalloc_heap_alloc(heap, 100);
        if (!name) {
            perror("mymalloc_heap_alloc");
            return 1;
        }
    }
    printf("%zu blocks\n", mymalloc_heap_stat(heap, MYMALLOC_STAT_LIVE_BLOCKS));
    printf("a bad free: %s\n", mymalloc_status_text(mymalloc_heap_free(heap, name + 1)));
    mymalloc_heap_destroy(heap);
}
