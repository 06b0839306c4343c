/* Runs on Google's TCMalloc, and fails unless its per-CPU caches are in use and the kernel may give
 * its memory huge pages. It is far slower without either, and says nothing. */
#include "../workloads/workload.h"
#include <malloc.h>
#include <stdio.h>
#include <unistd.h>

enum { OBJECTS = 100000, LINE = 512 };

static size_t bytes_in_cpu_caches(void) {
    FILE *statistics = checked(tmpfile());
    int errors = dup(STDERR_FILENO);
    dup2(fileno(statistics), STDERR_FILENO);
    malloc_stats();
    dup2(errors, STDERR_FILENO);
    rewind(statistics);
    size_t bytes = 0;
    for (char line[LINE]; fgets(line, sizeof line, statistics);)
        if (strstr(line, "Bytes in per-CPU cache freelist"))
            sscanf(line, "MALLOC: + %zu", &bytes);
    return bytes;
}

static int may_get_huge_pages(const void *block) {
    FILE *mappings = checked(fopen("/proc/self/smaps", "r"));
    int is_inside = 0, is_eligible = 0;
    for (char line[LINE]; fgets(line, sizeof line, mappings);) {
        uintptr_t start, end;
        if (sscanf(line, "%zx-%zx", &start, &end) == 2)
            is_inside = start <= (uintptr_t)block && (uintptr_t)block < end;
        else if (is_inside)
            sscanf(line, "THPeligible: %d", &is_eligible);
    }
    return is_eligible;
}

int main(void) {
    Random random = random_seeded(0);
    void **objects = objects_new(OBJECTS, &random, KIB);
    /* Sampled objects lie in a mapping of their own, so one object would not tell. */
    int is_huge =
        may_get_huge_pages(objects[OBJECTS / 2]) || may_get_huge_pages(objects[OBJECTS - 1]);
    objects_free(objects, OBJECTS);
    if (!bytes_in_cpu_caches())
        errx(1, "TCMalloc's per-CPU caches are off: they need the system call rseq");
    if (!is_huge)
        errx(1, "TCMalloc gets no huge pages: see /sys/kernel/mm/transparent_hugepage/enabled");
}
