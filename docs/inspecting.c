/* The toy server of inspecting.md. It has a leak, a short peak and a fragmented heap. */
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { TICKS = 1000, SESSIONS = 200000, ROWS = 6000 };

static void *sessions[SESSIONS];
static void *rows[ROWS];

static void *xmalloc(size_t size) { return memset(malloc(size), 1, size); }

static void authenticate(int request) {
    char *token = xmalloc(2000);
    if (request % 10 == 0) {
        return;
    }
    free(token);
}

static void open_sessions(int first, int count) {
    for (int i = first; i < first + count; i++) {
        sessions[i] = xmalloc(256);
    }
}

static void expire_sessions(void) {
    for (int i = 0; i < SESSIONS; i++) {
        if (rand() % 5 != 0) {
            free(sessions[i]);
        }
    }
}

static void export_rows(int first, int count) {
    for (int i = first; i < first + count; i++) {
        rows[i] = xmalloc(16000);
    }
}

static void end_export(void) {
    for (int i = 0; i < ROWS; i++) {
        free(rows[i]);
    }
}

int main(void) {
    for (int tick = 0; tick < TICKS; tick++) {
        for (int request = 0; request < 100; request++) {
            authenticate(request);
        }
        if (tick < 100) {
            open_sessions(tick * SESSIONS / 100, SESSIONS / 100);
        } else if (tick >= 200 && tick < 300) {
            export_rows((tick - 200) * ROWS / 100, ROWS / 100);
        } else if (tick == 400) {
            end_export();
        } else if (tick == 600) {
            expire_sessions();
        }
        usleep(20000);
    }
    return 0;
}
