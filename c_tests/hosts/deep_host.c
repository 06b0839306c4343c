/* Exchanges blocks with a plugin that looks in libc before it looks in the program. */
#include <assert.h>
#include <dlfcn.h>
#include <stdlib.h>

int main(int argc, char **argv) {
    void *plugin = dlopen(argv[argc - 1], RTLD_NOW | RTLD_DEEPBIND);
    assert(plugin);
    void *(*exchange)(void *) = dlsym(plugin, "exchange");
    free(exchange(malloc(100)));
    assert(dlsym(plugin, "free") == (void *)free);
}
