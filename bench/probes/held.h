/* The memory that a process holds. The kernel keeps a huge page whole, and charged, while any part
 * of it is mapped, so RSS alone can be far too low. Only root can count the rest; for others this
 * is RSS. Measuring makes no allocator call. */
#ifndef HELD_H
#define HELD_H

#include "../workloads/workload.h"
#include "proc.h"
#include "table.h"
#include <linux/kernel-page-flags.h>
#include <stdio.h>

#define MAPS_BYTES (16 * MIB)
/* Longer mappings are reservations, which would take too long to scan. */
#define LONGEST_MAPPING (65536 * MIB)
#define PAGEMAP_PRESENT ((uint64_t)1 << 63)
#define PAGEMAP_FRAME (((uint64_t)1 << 55) - 1)

enum { HUGE_FRAMES = 1 << 20, PAGEMAP_BATCH = 512 };
enum { FRAME_UNSEEN, FRAME_SMALL, FRAME_HUGE };

typedef struct {
    int pagemap, flags;
    char *kinds; /* of each stretch of physical memory that could be a huge page */
    long hidden_pages;
} PageScan;

typedef struct {
    char text[64];
} ProcPath;

static inline ProcPath proc_path(pid_t pid, const char *name) {
    ProcPath path;
    snprintf(path.text, sizeof path.text, "/proc/%d/%s", pid, name);
    return path;
}

/* A huge page counts in full when it is first seen, less each part that is mapped. */
static inline void scan_frame(PageScan *scan, uint64_t frame) {
    uint64_t flags, pages_in_huge = getpagesize() / sizeof(uint64_t);
    char *kind = &scan->kinds[frame / pages_in_huge % HUGE_FRAMES];
    if (*kind == FRAME_UNSEEN &&
        pread(scan->flags, &flags, sizeof flags, frame * sizeof flags) == sizeof flags) {
        uint64_t huge = 1 << KPF_THP | 1 << KPF_ANON;
        *kind = (flags & (huge | 1 << KPF_ZERO_PAGE)) == huge ? FRAME_HUGE : FRAME_SMALL;
        if (*kind == FRAME_HUGE)
            scan->hidden_pages += pages_in_huge;
    }
    scan->hidden_pages -= *kind == FRAME_HUGE;
}

static inline void scan_pages(PageScan *scan, uint64_t first, uint64_t end) {
    uint64_t entries[PAGEMAP_BATCH];
    for (; first < end; first += PAGEMAP_BATCH) {
        size_t count = end - first < PAGEMAP_BATCH ? end - first : PAGEMAP_BATCH;
        ssize_t got =
            pread(scan->pagemap, entries, count * sizeof *entries, first * sizeof *entries);
        for (ssize_t i = 0; i < got / (ssize_t)sizeof *entries; i++)
            if (entries[i] & PAGEMAP_PRESENT && entries[i] & PAGEMAP_FRAME)
                scan_frame(scan, entries[i] & PAGEMAP_FRAME);
    }
}

/* The parts of the process's huge pages that it no longer maps. */
static inline double hidden_mib(pid_t pid) {
    PageScan scan = {.flags = open("/proc/kpageflags", O_RDONLY)};
    if (scan.flags < 0)
        return 0;
    scan.pagemap = proc_open(proc_path(pid, "pagemap").text);
    scan.kinds = table_new(HUGE_FRAMES);
    char *maps = table_new(MAPS_BYTES);
    proc_read(proc_path(pid, "maps").text, maps, MAPS_BYTES);
    for (char *line = maps, *end; (end = strchr(line, '\n')); line = end + 1) {
        uint64_t from = strtoull(line, &line, 16);
        uint64_t to = strtoull(line + 1, &line, 16);
        if (line[2] == 'w' && to - from <= LONGEST_MAPPING)
            scan_pages(&scan, from / getpagesize(), to / getpagesize());
    }
    munmap(maps, MAPS_BYTES);
    munmap(scan.kinds, HUGE_FRAMES);
    close(scan.pagemap);
    close(scan.flags);
    return (double)scan.hidden_pages * getpagesize() / MIB;
}

static inline double held_mib_of(pid_t pid) {
    /* First, as the scan's own tables would add to it. */
    double resident = proc_field(proc_path(pid, "smaps_rollup").text, "Rss:") / 1024;
    return resident + hidden_mib(pid);
}

static inline double held_mib(void) {
    return held_mib_of(getpid());
}

#endif
