/* `trends SEED SECONDS`: six sites that behave as the seed says. It prints its id and its start,
 * then for each site its name, its kind, and the seconds between which it grows. */
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

enum Kind { LEAK, LATE_LEAK, LEAK_ON_ONE_PATH, CACHE, EVICTING_CACHE, REQUESTS, BURST, KINDS };
static const char *const NAMES[KINDS] = {
    "leak", "late-leak", "leak-on-one-path", "cache", "evicting-cache", "requests", "burst",
};
enum { SITES = 6, MIB = 1 << 20, MOST_BLOCKS = 1 << 16 };

struct Site {
    enum Kind kind;
    double from, to;
    size_t size, blocks, made;
    void *held[MOST_BLOCKS];
};

static struct Site sites[SITES];
static void *volatile last;

#define SITE(name) \
    __attribute__((noipa)) static void *name(size_t size) { return last = malloc(size); }
SITE(site0) SITE(site1) SITE(site2) SITE(site3) SITE(site4) SITE(site5)
static void *(*const ALLOCATE[SITES])(size_t) = {site0, site1, site2, site3, site4, site5};

static double between(double least, double most) { return least + (most - least) * drand48(); }

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_REALTIME, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static void plan(struct Site *site, double seconds) {
    double turn = seconds * between(0.2, 0.8);
    site->kind = lrand48() % KINDS;
    site->size = between(2000, 60000);
    site->blocks = between(20, 100) * MIB / site->size;
    site->from = site->kind == LATE_LEAK ? turn : site->kind == BURST ? turn / 2 : 0;
    site->to = site->kind <= LEAK_ON_ONE_PATH ? seconds : turn;
    if (site->kind == REQUESTS) {
        site->blocks /= 5;
        site->to = seconds / 20;
    }
}

static void advance(struct Site *site, void *(*allocate)(size_t), double time) {
    double due = site->blocks * (time - site->from) / (site->to - site->from);
    int recycles = site->kind == EVICTING_CACHE || site->kind == REQUESTS;
    for (; site->made < due && (recycles || site->made < site->blocks); site->made++) {
        int is_random = site->kind == REQUESTS && site->made >= site->blocks;
        void **slot = &site->held[(is_random ? (size_t)lrand48() : site->made) % site->blocks];
        free(*slot);
        *slot = allocate(site->size);
        for (int i = 0; site->kind == LEAK_ON_ONE_PATH && i < 9; i++) {
            free(allocate(site->size));
        }
    }
    for (size_t i = 0; site->kind == BURST && time >= site->to && i < site->blocks; i++) {
        free(site->held[i]);
        site->held[i] = NULL;
    }
}

int main(int argc, char **argv) {
    if (argc != 3) {
        return 2;
    }
    srand48(atol(argv[1]));
    double start = now(), seconds = atof(argv[2]);
    printf("%d %f\n", getpid(), start);
    for (int i = 0; i < SITES; i++) {
        plan(&sites[i], seconds);
        printf("site%d %s %f %f\n", i, NAMES[sites[i].kind], sites[i].from, sites[i].to);
    }
    fclose(stdout);
    for (; now() - start < seconds; usleep(10000)) {
        for (int i = 0; i < SITES; i++) {
            advance(&sites[i], ALLOCATE[i], now() - start);
        }
    }
}
