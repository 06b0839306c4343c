/* Usage: tasks LANES TASKS_PER_LANE
 * Each lane starts a new thread for every task, which allocates 400 objects and frees them. */
#include "workload.h"

enum { OBJECTS = 400, LARGEST = 1024 };

static size_t tasks;

static void *run_task(void *random) {
    objects_free(objects_new(OBJECTS, random, LARGEST), OBJECTS);
    return NULL;
}

static void *run_lane(void *index) {
    Random random = random_seeded((size_t)index);
    for (size_t i = 0; i < tasks; i++)
        pthread_join(thread_start(run_task, &random), NULL);
    return NULL;
}

int main(int argc, char **argv) {
    tasks = argument(argc, argv, 2);
    run_threads(argument(argc, argv, 1), run_lane);
}
