/* The process's malloc grows the break, and the copy named by the argument leaves it alone. */
#include <assert.h>
#include <dlfcn.h>
#include <stdbool.h>
#include <stdlib.h>
#include <unistd.h>

static bool moves_the_break(void *(*allocate)(size_t)) {
    char *before = sbrk(0);
    for (int i = 0; i < 100; i++)
        assert(allocate(60000));
    return (char *)sbrk(0) > before;
}

static bool moved_before_constructors;

static void allocate_early(void) {
    moved_before_constructors = moves_the_break(malloc);
}
__attribute__((section(".preinit_array"), used)) static void (*entry)(void) = allocate_early;

int main(int argc, char **argv) {
    assert(argv[argc - 1] && moved_before_constructors);
#ifndef ALONE
    void *copy = dlopen(argv[1], RTLD_NOW | RTLD_DEEPBIND);
    assert(copy && !moves_the_break(dlsym(copy, "malloc")));
#endif
    assert(moves_the_break(malloc));
}
