/* Stacks that are hard to walk. Each mode leaves 8 MiB. */
#define _GNU_SOURCE
#include <assert.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

void *volatile sink;

/* With a version that is known, it passes for Python. */
const unsigned long Py_Version = PYTHON;
size_t _PyRuntime[1024];

__attribute__((noipa)) static void leak(void) {
    for (int i = 0; i < 8; i++) {
        sink = malloc(1 << 20);
    }
}

__attribute__((noipa)) static void descend(int depth) {
    depth ? descend(depth - 1) : leak();
    sink = NULL;
}

/* Calls `leak` through code that has no unwind table, with a frame pointer or with `junk` for one. */
__attribute__((noipa)) static void call_generated(size_t junk) {
    /* push rbp; mov rbp, rsp; test rsi, rsi; cmovnz rbp, rsi; call rdi; pop rbp; ret */
    const char code[] = "\x55\x48\x89\xe5\x48\x85\xf6\x48\x0f\x45\xee\xff\xd7\x5d\xc3";
    void *page = mmap(0, 4096, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    memcpy(page, code, sizeof code);
    printf("%zx 10 JS:*handle /srv/app.js:7:1\n", (size_t)page);
    ((void (*)(void (*)(void), size_t))page)(leak, junk);
    sink = NULL;
}

/* Every pointer that a walk follows leads to more of them, to nowhere, or in a circle. */
static void pretend_to_be_python(unsigned seed) {
    size_t self = (size_t)__builtin_thread_pointer();
    for (int round = 0; round < 200; round++) {
        for (size_t i = 0; i < 1024; i++) {
            size_t inside = (size_t)&_PyRuntime[rand_r(&seed) % 1000];
            size_t choices[] = {inside, inside, inside, inside, inside, self, self, 0, -8, 0x64};
            _PyRuntime[i] = choices[rand_r(&seed) % 10];
        }
        free(sink = malloc(1 << 20));
    }
    leak();
}

int main(int argc, char **argv) {
    assert(argc == 3);
    size_t number = strtoul(argv[2], NULL, 0), data[4] = {0, 0x12345678};
    if (strcmp(argv[1], "deep") == 0) {
        descend(number);
    } else if (strcmp(argv[1], "python") == 0) {
        pretend_to_be_python(number);
    } else if (strcmp(argv[1], "named") == 0) {
        char path[32];
        snprintf(path, sizeof path, "/tmp/perf-%d.map", getpid());
        fprintf(stderr, "%s", path);
        assert(freopen(path, "w", stdout));
        call_generated(0);
        fflush(stdout);
    } else {
        call_generated(number == 1 ? (size_t)data : number);
    }
    sink = NULL;
}
