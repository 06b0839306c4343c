/* Allocates wherever a profiler could deadlock: in the loader, in the unwinder, around fork. */
#define _GNU_SOURCE
#include <assert.h>
#include <dlfcn.h>
#include <execinfo.h>
#include <link.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

static atomic_bool done;
static const char *plugin;

static void allocate(void) { free(malloc(10000)); }

static int allocate_in_loader(struct dl_phdr_info *info, size_t size, void *data) {
    (void)info, (void)size, (void)data;
    allocate();
    return 0;
}

static void walk_libraries(void) { dl_iterate_phdr(allocate_in_loader, NULL); }

static void load_library(void) { assert(dlclose(dlopen(plugin, RTLD_NOW)) == 0); }

static void unwind(void) {
    void *frames[16];
    free(backtrace_symbols(frames, backtrace(frames, 16)));
}

static void *repeat(void *action) {
    while (!done) {
        ((void (*)(void))action)();
    }
    return NULL;
}

/* These are registered before the allocator's handlers, so they run while it holds its locks. */
static void register_handlers(void) { pthread_atfork(allocate, allocate, allocate); }
__attribute__((used, section(".preinit_array"))) static void (*early)(void) = register_handlers;

int main(int argc, char **argv) {
    void (*actions[])(void) = {allocate, allocate, walk_libraries, unwind, load_library};
    pthread_t threads[5];
    /* Without a plugin, only the actions that a static program can survive a fork with. */
    int count = argc > 1 ? 5 : 2;
    plugin = argv[1];
    for (int i = 0; i < count; i++) {
        assert(pthread_create(&threads[i], NULL, repeat, (void *)actions[i]) == 0);
    }
    for (int i = 0; i < 200; i++) {
        int status;
        pid_t child = fork();
        if (child == 0) {
            allocate();
            _exit(0);
        }
        assert(waitpid(child, &status, 0) == child && status == 0);
    }
    done = 1;
    for (int i = 0; i < count; i++) {
        pthread_join(threads[i], NULL);
    }
    return 0;
}
