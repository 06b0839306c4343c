/* Usage: serves_malloc LIBRARY
 * Fails unless the allocation functions of this process come from LIBRARY and
 * leave glibc's heap alone. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <err.h>
#include <malloc.h>
#include <stdlib.h>
#include <string.h>

int main(int argc, char **argv) {
    if (argc != 2)
        errx(2, "usage: serves_malloc LIBRARY");
    const char *names[] = {"malloc", "free", "calloc", "realloc", "malloc_usable_size"};
    for (size_t i = 0; i < sizeof names / sizeof *names; i++) {
        Dl_info owner;
        if (!dladdr(dlsym(RTLD_DEFAULT, names[i]), &owner) || strcmp(owner.dli_fname, argv[1]))
            errx(1, "%s does not serve %s", argv[1], names[i]);
    }

    void *libc = dlopen("libc.so.6", RTLD_NOW | RTLD_NOLOAD);
    struct mallinfo2 (*glibc_figures)(void) = dlsym(libc, "mallinfo2");
    void *volatile block = malloc(100);
    if (!block || glibc_figures().arena != 0)
        errx(1, "%s passes malloc on to glibc", argv[1]);
    free(block);
    return 0;
}
