/* Usage: bug KIND SIZE KEPT_BLOCKS TIMES
 * Commits one kind of heap bug so many times, beside some blocks that it keeps, and ends normally.
 * Each time it first writes one byte to standard output. */
#include <cstdlib>
#include <cstring>
#include <err.h>
#include <string>
#include <unistd.h>

static void *volatile kept;
static volatile char *volatile block;
static volatile char seen, global[16];

static void commit(const std::string &kind, size_t size) {
    volatile char local[16] = {};
    if (kind == "stack" || kind == "global") {
        block = kind == "stack" ? local : global;
        seen = block[sizeof local];
        block = nullptr;
        return;
    }
    if (kind == "leak") {
        /* A stale copy of one pointer may hide that block. */
        for (int i = 0; i < 3; i++)
            block = static_cast<char *>(malloc(size));
        block = nullptr;
        return;
    }
    if (kind == "wrong-size")
        return operator delete(const_cast<char *>(block = static_cast<char *>(operator new(size))), size + 1);
    block = static_cast<char *>(kind == "mismatch" ? operator new[](size) : malloc(size));
    if (kind == "write-1-past")
        block[size] = 1;
    else if (kind == "write-32-past")
        memset(const_cast<char *>(block), 1, size + 32);
    else if (kind == "write-1-before")
        block[-1] = 1;
    else if (kind == "read-1-past")
        seen = block[size];
    else if (kind == "read-1-before")
        seen = block[-1];
    else if (kind == "read-16-past")
        seen = block[size + 15];
    else if (kind == "uninitialised" && block[size / 2] == 7)
        seen = 1;
    free(const_cast<char *>(block));
    if (kind == "write-after-free")
        block[size / 2] = 1;
    else if (kind == "read-after-free")
        seen = block[size / 2];
    else if (kind == "double-free")
        free(const_cast<char *>(block));
}

int main(int argc, char **argv) {
    if (argc != 5)
        errx(2, "usage: bug KIND SIZE KEPT_BLOCKS TIMES");
    size_t size = atol(argv[2]), times = atol(argv[4]);
    std::string kind = argv[1];
    for (size_t i = atol(argv[3]); i > 0; i--) {
        void **next = static_cast<void **>(malloc(24));
        *next = kept;
        kept = next;
    }
    while (times-- && write(STDOUT_FILENO, ".", 1) == 1)
        commit(kind, size);
}
