/* Reads the kernel's figures without an allocator call. */
#ifndef PROC_H
#define PROC_H

#include <err.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

static inline int proc_open(const char *path) {
    int file = open(path, O_RDONLY);
    if (file < 0)
        err(1, "%s", path);
    return file;
}

/* As much of the file as fits, as a string. */
static inline void proc_read(const char *path, char *text, size_t room) {
    int file = proc_open(path);
    ssize_t got;
    for (; (got = read(file, text, room - 1)) > 0; room -= got)
        text += got;
    if (got < 0)
        err(1, "%s", path);
    *text = 0;
    close(file);
}

static inline double proc_field(const char *path, const char *name) {
    char text[8192];
    proc_read(path, text, sizeof text);
    const char *field = strstr(text, name);
    if (!field)
        errx(1, "%s has no %s", path, name);
    return atol(field + strlen(name));
}

static inline double peak_mib(void) {
    return proc_field("/proc/self/status", "VmHWM:") / 1024;
}

static inline struct rusage usage_of(int who) {
    struct rusage usage;
    getrusage(who, &usage);
    return usage;
}

static inline long page_faults(void) {
    return usage_of(RUSAGE_SELF).ru_minflt;
}

#endif
