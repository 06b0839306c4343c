/* Does what each argument names, in order. A number is the exit status. */
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

static char *create(size_t size) {
    return malloc(size);
}

static void overflow(void) {
    char *block = create(10);
    block[10] = 1;
    free(block);
}

static void free_twice(void) {
    char *volatile block = create(10);
    free(block);
    free(block);
}

static void read_late(void) {
    volatile char *volatile block = create(10);
    free((char *)block);
    (void)*block;
}

static void free_inside(void) {
    char *volatile inside = create(100) + 16;
    free(inside);
}

static void in_many_children(void) {
    for (int i = 0; i < 20; i++)
        if (fork() == 0) {
            free_twice();
            _exit(0);
        }
    while (wait(NULL) > 0) {}
}

int main(int argc, char **argv) {
    static const struct {
        const char *name;
        void (*run)(void);
    } deeds[] = {
        {"overflow", overflow},
        {"twice", free_twice},
        {"late", read_late},
        {"inside", free_inside},
        {"children", in_many_children},
    };
    for (int word = 1; word < argc; word++)
        for (size_t i = 0; i < sizeof deeds / sizeof *deeds; i++)
            if (strcmp(argv[word], deeds[i].name) == 0)
                deeds[i].run();
    return atoi(argv[argc - 1]);
}
