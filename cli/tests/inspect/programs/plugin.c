/* A library that leaks, and is unloaded before the profile is written. */
#include <stdlib.h>

static void *volatile sink;

void plugin_leak(void) {
    sink = malloc(24 << 20); /* plugin */
}
