/* The macro header: one arena for the whole program, and mistakes reported with file and line. */

#include <string.h>
#include <unistd.h>

#include "common.h"
#include "mymalloc_compact_malloc.h"

void *allocate_in_another_file(size_t size);

static void require_report(FILE *reports, int line, const char *call, const char *reason) {
    char report[256], start[256];
    REQUIRE(fgets(report, sizeof report, reports));
    snprintf(start, sizeof start, "%s:%d: %s(", __FILE__, line, call);
    REQUIRE(strncmp(report, start, strlen(start)) == 0);
    REQUIRE(strstr(report, reason));
}

int main(void) {
    int saved_stderr = dup(STDERR_FILENO);
    FILE *reports = tmpfile();
    REQUIRE(reports && dup2(fileno(reports), STDERR_FILENO) >= 0);

    char *whole = allocate_in_another_file(4094);
    int line = __LINE__;
    bool refused = !malloc(1);
    refused &= !malloc(0);
    refused &= !malloc(4095);
    free(whole + 1);
    free(&line);
    free(whole);
    free(whole);
    free(NULL);

    REQUIRE(dup2(saved_stderr, STDERR_FILENO) >= 0);
    REQUIRE(whole && refused && malloc(4094) == whole);
    rewind(reports);
    require_report(reports, line + 1, "malloc", "out of memory");
    require_report(reports, line + 2, "malloc", "zero size");
    require_report(reports, line + 3, "malloc", "larger than the arena");
    require_report(reports, line + 4, "free", "interior pointer");
    require_report(reports, line + 5, "free", "foreign pointer");
    require_report(reports, line + 7, "free", "double free");
    REQUIRE(fgetc(reports) == EOF);
    return 0;
}
