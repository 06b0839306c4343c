/* Reads the process allocator's figures. */

#include <mymalloc.h>
#include <stdio.h>
#include <stdlib.h>

int main(void) {
    size_t before = mymalloc_stat(MYMALLOC_STAT_LIVE_BYTES);
    char *volatile block = malloc(100000); /* volatile, or the compiler drops the call */
    size_t grown = mymalloc_stat(MYMALLOC_STAT_LIVE_BYTES) - before;
    free(block);

    printf("the block took %zu kB\n", grown / 1000);
    printf("heap check: %s\n", mymalloc_status_text(mymalloc_check()));
}
