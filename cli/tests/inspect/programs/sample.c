/* Ends holding 1,000 small objects, 10 heap blocks between holes, and one mapping. */
#include <stdlib.h>

int main(void) {
    void *blocks[20];
    for (int i = 0; i < 1000; i++)
        if (!malloc(96))
            abort();
    for (int i = 0; i < 20; i++)
        blocks[i] = malloc(140008);
    for (int i = 0; i < 20; i += 2)
        free(blocks[i]);
    return !malloc(40 << 20);
}
