/* Usage: startup [LAUNCHES]
 * Launches itself that many times. With no argument it allocates one object and ends. */
#include "workload.h"
#include <spawn.h>
#include <sys/wait.h>

extern char **environ;

int main(int argc, char **argv) {
    if (argc == 1) {
        object_free(object_new(100));
        return 0;
    }
    char *command[] = {argv[0], NULL};
    for (size_t launches = argument(argc, argv, 1); launches > 0; launches--) {
        pid_t child;
        int status;
        if (posix_spawn(&child, argv[0], NULL, NULL, command, environ) != 0 ||
            waitpid(child, &status, 0) < 0 || status != 0)
            errx(1, "a launch failed");
    }
}
