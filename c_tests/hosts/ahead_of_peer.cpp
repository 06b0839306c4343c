/* Linked with jemalloc or gperftools, and run with us ahead of it under a limit of 64 MiB. */
#include <cassert>
#include <cerrno>
#include <cstdlib>
#include <cstring>

#include "../fixtures/compat.h"
#include "mymalloc.h"

#pragma weak mymalloc_stat

/* The peer has operators too, and no limit. */
static void run_out_of_memory() {
    assert(!operator new(100 << 20, std::nothrow));
    try {
        operator delete(operator new(100 << 20));
        abort();
    } catch (const std::bad_alloc &) {
    }
}

static void use_jemallocs_own_names() {
    unsigned arena;
    size_t length = sizeof arena, mib[4], parts = 4, size;
    assert(mallctl("arenas.create", &arena, &length, nullptr, 0) == 0);
    void *block = mallocx(10 << 20, MALLOCX_ARENA(arena));
    assert(mallctl("arenas.lookup", &arena, &length, &block, sizeof block) == ENOENT);

    length = sizeof size;
    assert(mallctl("stats.allocated", &size, &length, nullptr, 0) == 0 && size >= 10 << 20);
    assert(mallctlnametomib("arenas.bin.0.size", mib, &parts) == 0);
    assert(mallctlbymib(mib, parts, &size, &length, nullptr, 0) == 0 && size == 8);
    free(block);
}

int main(int, char **argv) {
    void *blocks[] = {mallocx(1 << 20, 0), tc_malloc(1 << 20), tc_new(1 << 20)};
    assert(mymalloc_stat(MYMALLOC_STAT_LIVE_BYTES) >= 3 << 20);
    for (void *block : blocks)
        sdallocx(block, 1 << 20, 0);
    run_out_of_memory();
    if (strstr(argv[1], "jemalloc"))
        use_jemallocs_own_names();
}
