/* Usage: server LANES GENERATIONS LIVE_OBJECTS REQUESTS_PER_THREAD
 * In each lane a worker thread serves requests for a while and ends. Its
 * successor inherits the live objects. */
#include "workload.h"

enum { LARGEST = 1024 };

typedef struct {
    Random random;
    void **objects;
} Lane;

static size_t generations, live, requests;

static void *serve(void *data) {
    Lane *lane = data;
    for (size_t i = 0; i < requests; i++)
        objects_replace_one(lane->objects, live, &lane->random, LARGEST);
    return NULL;
}

static void *run_lane(void *index) {
    Lane lane = {.random = random_seeded((size_t)index)};
    lane.objects = objects_new(live, &lane.random, LARGEST);
    for (size_t i = 0; i < generations; i++)
        pthread_join(thread_start(serve, &lane), NULL);
    objects_free(lane.objects, live);
    return NULL;
}

int main(int argc, char **argv) {
    generations = argument(argc, argv, 2);
    live = argument(argc, argv, 3);
    requests = argument(argc, argv, 4);
    run_threads(argument(argc, argv, 1), run_lane);
}
