/* Ends holding 3 MB that libc allocated. It never names malloc, so a linker may drop mymalloc. */

#define _GNU_SOURCE
#include <stdio.h>

int main(void) {
    char *text;
    return asprintf(&text, "%3000000d", 1) < 0;
}
