/* Usage: server LANES GENERATIONS
 * In each lane a worker thread serves requests for a while and ends. Its
 * successor inherits the live objects. */
#include "workload.h"

enum { LIVE = 10000, REQUESTS = 50000, LARGEST = 1024 };

typedef struct {
    Random random;
    void **objects;
} Lane;

static size_t generations;

static void *serve(void *data) {
    Lane *lane = data;
    for (size_t i = 0; i < REQUESTS; i++)
        objects_replace_one(lane->objects, LIVE, &lane->random, LARGEST);
    return NULL;
}

static void *run_lane(void *index) {
    Lane lane = {.random = random_seeded((size_t)index)};
    lane.objects = objects_new(LIVE, &lane.random, LARGEST);
    for (size_t i = 0; i < generations; i++)
        pthread_join(thread_start(serve, &lane), NULL);
    objects_free(lane.objects, LIVE);
    return NULL;
}

int main(int argc, char **argv) {
    generations = argument(argc, argv, 2);
    run_threads(argument(argc, argv, 1), run_lane);
}
