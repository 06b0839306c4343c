/* Fills a small buffer with blocks that cost one byte each. */

#include <mymalloc.h>
#include <stdio.h>

int main(void) {
    static unsigned char buffer[4096];
    mymalloc_compact arena;
    mymalloc_status status = mymalloc_compact_init(&arena, buffer, sizeof buffer);
    if (status != MYMALLOC_OK) {
        fprintf(stderr, "%s\n", mymalloc_status_text(status));
        return 1;
    }
    int blocks = 0;
    while (mymalloc_compact_alloc(&arena, 15))
        blocks++;
    printf("%d blocks of 15 bytes\n", blocks);
}
