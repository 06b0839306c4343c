/* A thread calls a plugin, and ends after the plugin has been closed. */
#include <assert.h>
#include <dlfcn.h>
#include <err.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

static pthread_barrier_t met;
static size_t (*work)(void);

static void *outlive_the_plugin(void *unused) {
    pthread_barrier_wait(&met);
    assert(work() == 2890);
    pthread_barrier_wait(&met);
    pthread_barrier_wait(&met);
    return unused;
}

int main(int argc, char **argv) {
    pthread_barrier_init(&met, NULL, 2);
    for (int round = 0, status; round < 3; round++) {
        pthread_t thread;
        assert(pthread_create(&thread, NULL, outlive_the_plugin, NULL) == 0);
        void *plugin = dlopen(argv[argc - 1], RTLD_NOW);
        if (!plugin)
            errx(EXIT_FAILURE, "%s", dlerror());
        work = dlsym(plugin, "work");
        pthread_barrier_wait(&met);
        pthread_barrier_wait(&met);
        assert(work() == 2890 && dlclose(plugin) == 0);
        pthread_barrier_wait(&met);
        assert(pthread_join(thread, NULL) == 0);
        if (fork() == 0)
            exit(EXIT_SUCCESS);
        assert(wait(&status) > 0 && status == 0);
    }
}
