/* Reads the kernel's figures without an allocator call. */
#ifndef PROC_H
#define PROC_H

#include <err.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static inline double proc_field(const char *path, const char *name) {
    char text[8192] = {0};
    int file = open(path, O_RDONLY);
    if (file < 0 || read(file, text, sizeof text - 1) < 0)
        err(1, "%s", path);
    close(file);
    const char *field = strstr(text, name);
    if (!field)
        errx(1, "%s has no %s", path, name);
    return atol(field + strlen(name));
}

#endif
