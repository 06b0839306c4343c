#include "harness.h"

#include <dlfcn.h>
#include <fcntl.h>
#include <limits.h>
#include <sys/resource.h>

size_t page_size(void) {
    return (size_t)sysconf(_SC_PAGESIZE);
}

const char *read_text(const char *path) {
    static char text[MIB];
    int descriptor = open(path, O_RDONLY);
    if (descriptor < 0)
        FAIL("%s: %m", path);
    size_t length = 0;
    ssize_t got;
    while ((got = read(descriptor, text + length, sizeof text - length)) > 0)
        length += (size_t)got;
    if (got < 0 || length == sizeof text)
        FAIL("%s: unreadable or too long", path);
    close(descriptor);
    text[length] = '\0';
    return text;
}

size_t status_number(const char *field) {
    skip_if_emulated("/proc/self/status describes the emulator");
    const char *line = strstr(read_text("/proc/self/status"), field);
    CHECK(line);
    return strtoul(line + strlen(field), NULL, 10);
}

size_t resident_bytes(void) {
    return status_number("VmRSS:") * KIB;
}

size_t peak_resident_bytes(void) {
    return status_number("VmHWM:") * KIB;
}

size_t anonymous_bytes(void) {
    return status_number("RssAnon:") * KIB;
}

size_t library_gap_bytes(void) {
    size_t bytes = 0, start, end, inode;
    for (const char *line = read_text("/proc/self/maps"); *line; line = strchr(line, '\n') + 1)
        if (sscanf(line, "%zx-%zx ---p %*s %*s %zu", &start, &end, &inode) == 3 && inode)
            bytes += end - start;
    return bytes;
}

size_t mapping_count(void) {
    return count_lines(read_text("/proc/self/maps"));
}

size_t page_faults(void) {
    skip_if_emulated("the emulator's page faults are counted too");
    struct rusage usage;
    CHECK(getrusage(RUSAGE_SELF, &usage) == 0);
    return (size_t)usage.ru_minflt;
}

size_t resident_in(const void *block, size_t size) {
    skip_if_emulated("the emulator's pages need not be the guest's");
    unsigned char states[4096];
    size_t page = page_size(), resident = 0;
    uintptr_t end = (uintptr_t)block + size;
    for (uintptr_t at = (uintptr_t)block & -page; at < end; at += COUNT(states) * page) {
        size_t pages = (end - at + page - 1) / page;
        if (pages > COUNT(states))
            pages = COUNT(states);
        CHECK(mincore((void *)at, pages * page, states) == 0);
        for (size_t i = 0; i < pages; i++)
            resident += (states[i] & 1) * page;
    }
    return resident;
}

void *map_pages(size_t size) {
    void *pages = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    CHECK(pages != MAP_FAILED);
    return pages;
}

size_t heap_level(void) {
    skip_if_emulated("the emulator limits the break");
    return ON_GLIBC ? (size_t)sbrk(0) : status_number("VmData:") * KIB;
}

void *block_the_break(void) {
    skip_if_emulated("the emulator reserves the space above the break");
    size_t page = page_size();
    void *above = (void *)(((uintptr_t)sbrk(0) + page - 1) & -page);
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE;
    CHECK(mmap(above, page, PROT_READ | PROT_WRITE, flags, -1, 0) == above);
    CHECK(sbrk((intptr_t)page) == (void *)-1);
    return above;
}

const char *program_path(void) {
    static char path[PATH_MAX];
    CHECK(readlink("/proc/self/exe", path, sizeof path - 1) > 0);
    return path;
}

static const char *file_defining(const char *symbol) {
    Dl_info info;
    void *address = dlsym(RTLD_DEFAULT, symbol);
    return address && dladdr(address, &info) ? info.dli_fname : "";
}

const char *library_path(void) {
    return file_defining("mymalloc_stat");
}

bool defined_by_mymalloc(const char *symbol) {
    return strcmp(file_defining(symbol), library_path()) == 0;
}

const char *built_path(const char *name) {
    static char path[PATH_MAX];
    const char *program = program_path();
    int directory = (int)(strrchr(program, '/') - program);
    snprintf(path, sizeof path, "%.*s/../%s", directory, program, name);
    return path;
}

const char *scratch_file(void) {
    static char path[PATH_MAX];
    const char *directory = getenv("TMPDIR");
    snprintf(path, sizeof path, "%s/mymalloc-test-XXXXXX", directory ? directory : "/tmp");
    int descriptor = mkstemp(path);
    CHECK(descriptor >= 0);
    close(descriptor);
    return path;
}
