/* The toy server of inspecting.md. It has one leak and one fragmentation problem. */
#include <stdlib.h>
#include <string.h>

enum { REQUESTS = 200000, UPLOADS = 125 };

static void *sessions[REQUESTS];
static void *uploads[UPLOADS];

static void *filled(size_t size) { return memset(malloc(size), 1, size); }

static void authenticate(int request) {
    char *token = calloc(1, 2000);
    if (request % 40 == 0) {
        return;
    }
    free(token);
}

static void replace_upload(void) {
    int slot = rand() % UPLOADS;
    free(uploads[slot]);
    uploads[slot] = filled(140000 + rand() % 150000);
}

int main(void) {
    for (int request = 0; request < REQUESTS; request++) {
        authenticate(request);
        sessions[request] = filled(256);
        if (request % 20 == 0) {
            replace_upload();
        }
    }
    /* Most sessions expire. */
    for (int request = 0; request < REQUESTS; request++) {
        if (rand() % 10 != 0) {
            free(sessions[request]);
        }
    }
    return 0;
}
