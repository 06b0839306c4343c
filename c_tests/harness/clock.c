/* The allocator's clock, which a test can stop and advance. The allocator looks for its clock in
 * the vDSO, so this program's getauxval offers an image of its own in that one's place. */
#include "harness.h"

#include <stdatomic.h>
#include <stddef.h>
#include <sys/auxv.h>
#include <sys/syscall.h>
#include <time.h>

#ifdef __x86_64__
#define CLOCK_SYMBOL "__vdso_clock_gettime"
#else
#define CLOCK_SYMBOL "__kernel_clock_gettime"
#endif

enum { STEP_MS = 20, MOST_CALLS_PER_READING = 10000 };

typedef int read_clock(clockid_t clock, struct timespec *time);

#ifdef __GLIBC__
unsigned long __getauxval(unsigned long type);
#define real_auxval __getauxval
#else
/* The vector follows the environment that the process started with. */
static unsigned long real_auxval(unsigned long type) {
    static const Elf64_auxv_t *_Atomic vector;
    if (!vector) {
        char **end = environ;
        while (*end)
            end++;
        vector = (const Elf64_auxv_t *)(end + 1);
    }
    for (const Elf64_auxv_t *entry = vector; entry->a_type != AT_NULL; entry++)
        if (entry->a_type == type)
            return entry->a_un.a_val;
    return 0;
}

__attribute__((constructor)) static void find_the_vector_before_a_setenv(void) {
    real_auxval(AT_PAGESZ);
}
#endif

static int ask_the_kernel(clockid_t clock, struct timespec *time) {
    return (int)syscall(SYS_clock_gettime, clock, time);
}

/* Not libc's function, which some tests wrap in one that allocates. */
static read_clock *find_real_clock(void) {
    const char *vdso = (const char *)real_auxval(AT_SYSINFO_EHDR);
    const Elf64_Ehdr *header = (const Elf64_Ehdr *)vdso;
    for (size_t i = 0; header && i < header->e_shnum; i++) {
        const Elf64_Shdr *sections = (const Elf64_Shdr *)(vdso + header->e_shoff);
        if (sections[i].sh_type != SHT_DYNSYM)
            continue;
        const Elf64_Sym *symbols = (const Elf64_Sym *)(vdso + sections[i].sh_offset);
        const char *names = vdso + sections[sections[i].sh_link].sh_offset;
        const char *bias = (const char *)symbols - sections[i].sh_addr;
        for (size_t j = 0; j < sections[i].sh_size / sizeof *symbols; j++)
            if (strcmp(names + symbols[j].st_name, CLOCK_SYMBOL) == 0)
                return (read_clock *)(bias + symbols[j].st_value);
    }
    return ask_the_kernel;
}

static read_clock *_Atomic real_clock;
static atomic_size_t stopped_at_ms; /* 0 while it runs */
static atomic_size_t readings;      /* since it stopped */

static int read_settable_clock(clockid_t clock, struct timespec *time) {
    size_t ms = stopped_at_ms;
    if (!ms || clock != CLOCK_MONOTONIC_COARSE)
        return real_clock(clock, time);
    readings++;
    *time = (struct timespec){.tv_sec = ms / 1000, .tv_nsec = ms % 1000 * 1000000};
    return 0;
}

/* The least that a lookup needs. Its addresses count from its start. */
static struct image {
    Elf64_Ehdr header;
    Elf64_Phdr segments[2];
    Elf64_Dyn dynamic[4];
    Elf64_Sym symbols[2];
    struct {
        Elf64_Word buckets, symbols, bucket[1], chain[2];
    } hash;
    char names[1 + sizeof CLOCK_SYMBOL];
} image = {
    .header = {.e_ident = ELFMAG, .e_phoff = offsetof(struct image, segments), .e_phnum = 2},
    .segments = {{.p_type = PT_LOAD, .p_memsz = sizeof image},
                 {.p_type = PT_DYNAMIC, .p_vaddr = offsetof(struct image, dynamic)}},
    .dynamic = {{DT_HASH, {offsetof(struct image, hash)}},
                {DT_STRTAB, {offsetof(struct image, names)}},
                {DT_SYMTAB, {offsetof(struct image, symbols)}}},
    .symbols = {[1] = {.st_name = 1, .st_shndx = 1}},
    .hash = {.buckets = 1, .symbols = 2, .bucket = {1}},
    .names = "\0" CLOCK_SYMBOL,
};

unsigned long getauxval(unsigned long type) {
    if (type != AT_SYSINFO_EHDR)
        return real_auxval(type);
    real_clock = find_real_clock();
    image.symbols[1].st_value = (uintptr_t)read_settable_clock - (uintptr_t)&image;
    return (uintptr_t)&image;
}

void stop_clock(void) {
    if (stopped_at_ms)
        return;
    struct timespec now;
    CHECK(ask_the_kernel(CLOCK_MONOTONIC, &now) == 0);
    stopped_at_ms = (size_t)now.tv_sec * 1000 + (size_t)now.tv_nsec / 1000000;
}

void pass_time_with(size_t ms, void (*call)(void)) {
    stop_clock();
    /* A sweep does one slice of its work each time that the clock has moved. */
    for (size_t end = stopped_at_ms + ms; stopped_at_ms < end;) {
        stopped_at_ms += STEP_MS;
        for (size_t calls = 0, before = readings; readings == before; calls++) {
            if (calls == MOST_CALLS_PER_READING)
                FAIL("the allocator does not look at the tests' clock");
            call();
        }
    }
}

static void small_call(void) {
    free(opaque(malloc(SMALL_SIZE)));
}

void pass_time(size_t ms) {
    pass_time_with(ms, small_call);
}
