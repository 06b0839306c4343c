/* Reads a freed block, in a child if it has an argument. */
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

static char *volatile name;

__attribute__((noipa)) static void create(void) {
    name = malloc(100);
}

__attribute__((noipa)) static void destroy(void) {
    free(name);
    __asm__ volatile("");
}

static inline int first_letter(void) {
    return *(volatile char *)name;
}

int main(int argc, char **argv) {
    if (argc > 1 && argv[1] && fork() != 0)
        return wait(NULL) < 0;
    create();
    destroy();
    return first_letter() * 0;
}
