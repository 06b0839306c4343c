#include <stdlib.h>

void fork_during(void (*work)(void));

static void allocate(void) {
    free(malloc(200000));
}

int main(void) {
    fork_during(allocate);
}
