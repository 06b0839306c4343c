/* For probes that play the scenario named by their argument, and print its one figure. */
#ifndef SCENARIO_H
#define SCENARIO_H

#include <err.h>
#include <stdio.h>
#include <string.h>

#define SCENARIO(name) {#name, name}

typedef struct {
    const char *name;
    double (*play)(void);
} Scenario;

static inline void play_scenario(int argc, char **argv, const Scenario *scenarios, size_t count) {
    for (size_t i = 0; argc == 2 && i < count; i++) {
        if (strcmp(argv[1], scenarios[i].name) == 0) {
            printf("%f\n", scenarios[i].play());
            return;
        }
    }
    errx(2, "the one argument must name a scenario");
}

#endif
