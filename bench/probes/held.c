/* Usage: held PID
 * Prints the MiB that another process holds. */
#include "held.h"

int main(int argc, char **argv) {
    printf("%f\n", held_mib_of(argument(argc, argv, 1)));
}
