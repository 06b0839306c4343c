/* Bad pointers: each mistake, through each call, at each kind of size, from the same and another
 * thread, in both error modes. Every case is a child process. */
#include "harness.h"

#define ALREADY_FREE "double free"
#define FREE_OR_UNMAPPED "double free|foreign pointer"

enum call { FREE, REALLOC, USABLE_SIZE, FREE_SIZED, FREE_ALIGNED_SIZED, CALLS };
static const char *const CALL_NAMES[CALLS] = {"free", "realloc", "malloc_usable_size", "free_sized",
                                              "free_aligned_sized"};

static const struct size_kind {
    size_t size;
    bool popular;
    char *(*place)(size_t size); /* makes the block, if not plain malloc */
} SIZES[] = {{8, false, NULL},
             {SMALL_SIZE, false, NULL},
             {LARGEST_SLAB_SIZE, false, NULL},
             {LARGEST_SLAB_SIZE + 1, true, NULL},
             {5000, false, NULL},
             {5000, true, NULL},
             {60000, true, NULL},
             {LARGEST_CACHED_SIZE, true, NULL},
             {LARGEST_CACHED_SIZE + 1, true, NULL},
             {MAPPED_SIZE, false, NULL}};

/* Lives in shared memory, so that the parent learns what the child passed. */
struct trial {
    void (*prepare)(struct trial *);
    struct size_kind kind;
    enum call call;
    bool from_other_thread;

    /* Set by `prepare`. */
    void *pointer;
    size_t claimed_size;
    const char *mistake; /* NULL if it cannot be made at this size */
    void *survivor;      /* from `victim`: must come through unharmed */
};

static size_t checked_part(const struct trial *trial) {
    return trial->kind.size < HEAP_SIZE ? trial->kind.size : HEAP_SIZE;
}

/* The block after it keeps its memory in the heap once it is freed. */
static char *allocate(const struct trial *trial) {
    if (trial->kind.place)
        return trial->kind.place(trial->kind.size);
    char *block = malloc(trial->kind.size);
    CHECK(block && malloc(trial->kind.size));
    return opaque(block);
}

static char *victim(struct trial *trial) {
    trial->survivor = allocate(trial);
    fill(trial->survivor, checked_part(trial), 1);
    return trial->survivor;
}

static void pass(struct trial *trial, void *pointer, const char *mistake) {
    trial->pointer = pointer;
    trial->mistake = mistake;
}

static void pass_freed(struct trial *trial, void *pointer) {
    pass(trial, pointer, trial->kind.size == MAPPED_SIZE ? FREE_OR_UNMAPPED : ALREADY_FREE);
}

static void freed(struct trial *trial) {
    pass_freed(trial, allocate(trial));
    free(trial->pointer);
}

static void freed_by_other_thread(struct trial *trial) {
    pass_freed(trial, allocate(trial));
    on_other_thread(free, trial->pointer);
}

static void *allocate_in_thread(void *argument) {
    const struct trial *trial = argument;
    if (trial->kind.popular)
        make_size_popular(trial->kind.size);
    return allocate(trial);
}

static void freed_after_its_thread_ended(struct trial *trial) {
    pass_freed(trial, join_thread(start_thread(allocate_in_thread, trial)));
    free(trial->pointer);
}

static void freed_by_realloc(struct trial *trial) {
    pass_freed(trial, allocate(trial));
    CHECK(realloc(trial->pointer, 0) == NULL);
}

static void freed_and_merged(struct trial *trial) {
    void *low = malloc(trial->kind.size), *middle = malloc(trial->kind.size);
    void *high = allocate(trial);
    pass_freed(trial, middle);
    free(middle);
    free(low);
    free(high);
}

/* So many blocks that the middle one's slab empties and goes back to the heap. */
static void freed_long_ago(struct trial *trial) {
    static void *blocks[20000];
    size_t count = 3 + 512 * KIB / (trial->kind.size + 32);
    for (size_t i = 0; i < count; i++)
        blocks[i] = malloc(trial->kind.size);
    allocate(trial);
    pass_freed(trial, blocks[count / 2]);
    for (size_t i = 0; i < count; i++)
        free(blocks[i]);
}

static void freed_and_trimmed(struct trial *trial) {
    freed_long_ago(trial);
    malloc_trim(0);
    trial->mistake = FREE_OR_UNMAPPED;
}

static void freed_then_trimmed(struct trial *trial) {
    freed(trial);
    malloc_trim(0);
    trial->mistake = FREE_OR_UNMAPPED;
}

static void interior(struct trial *trial) {
    if (trial->kind.size > 16)
        pass(trial, victim(trial) + 16, "interior pointer");
}

static void interior_near_the_end(struct trial *trial) {
    if (trial->kind.size > 16)
        pass(trial, victim(trial) + (trial->kind.size - 1) / 16 * 16, "interior pointer");
}

/* Every word reads as the header of a block in use, whose neighbours are as convincing. */
static void forged_header(struct trial *trial) {
    if (trial->kind.size <= 32)
        return;
    size_t *words = (size_t *)allocate(trial);
    for (size_t i = 0; i < checked_part(trial) / sizeof *words; i++)
        words[i] = 32 | 1;
    pass(trial, (char *)words + 32, "interior pointer");
}

static void misaligned(struct trial *trial) {
    pass(trial, victim(trial) + (trial->from_other_thread ? 1 : 8), "misaligned pointer");
}

static void size_too_large(struct trial *trial) {
    if (trial->call == FREE_SIZED || trial->call == FREE_ALIGNED_SIZED) {
        pass(trial, victim(trial), "wrong size");
        trial->claimed_size = malloc_usable_size(trial->pointer) + 1;
    }
}

static void size_too_small(struct trial *trial) {
    size_too_large(trial);
    trial->claimed_size = trial->kind.size / 4;
    if (trial->kind.size < 100)
        trial->mistake = NULL;
}

static void make_the_call(void *argument) {
    const struct trial *trial = argument;
    switch (trial->call) {
    case REALLOC:
        CHECK(realloc(trial->pointer, trial->kind.size) == NULL);
        break;
    case USABLE_SIZE:
        CHECK_THAT(malloc_usable_size(trial->pointer), ==, 0);
        break;
    case FREE_SIZED:
        free_sized(trial->pointer, trial->claimed_size);
        break;
    case FREE_ALIGNED_SIZED:
        free_aligned_sized(trial->pointer, 16, trial->claimed_size);
        break;
    default:
        free(trial->pointer);
    }
}

/* Had the call been obeyed, a block would now be handed out twice. */
static void check_that_it_was_ignored(const struct trial *trial) {
    CHECK_HEAP();
    size_t size = trial->kind.size;
    void *blocks[8];
    for (size_t i = 0; i < COUNT(blocks); i++) {
        CHECK(blocks[i] = malloc(size));
        CHECK(!trial->survivor || !overlap(blocks[i], size, trial->survivor, size));
        for (size_t j = 0; j < i; j++)
            CHECK(!overlap(blocks[i], size, blocks[j], size));
    }
    CHECK(!trial->survivor || holds(trial->survivor, checked_part(trial), 1));
    free(trial->survivor);
    CHECK_HEAP();
}

static void run_trial(void *argument) {
    struct trial *trial = argument;
    /* Starting a thread allocates, which later on could reuse the freed block. */
    if (trial->from_other_thread || trial->prepare == freed_by_other_thread)
        on_other_thread(free, malloc(1));
    if (trial->kind.popular)
        make_size_popular(trial->kind.size);
    trial->prepare(trial);
    if (!trial->mistake)
        return;
    if (trial->from_other_thread)
        on_other_thread(make_the_call, trial);
    else
        make_the_call(trial);
    check_that_it_was_ignored(trial);
}

static bool attempt(struct trial plan) {
    static struct trial *trial;
    if (!trial)
        trial = map_pages(sizeof *trial);
    *trial = plan;
    trial->claimed_size = plan.kind.size;
    set_context("%s, %ssize %zu, %s thread", CALL_NAMES[plan.call],
                plan.kind.popular ? "popular " : "", plan.kind.size,
                plan.from_other_thread ? "other" : "same");
    const struct outcome *outcome = run_forked(run_trial, trial);
    if (!trial->mistake) {
        expect_silent_success(outcome);
        return false;
    }
    char pattern[200];
    snprintf(pattern, sizeof pattern, "^mymalloc: %s\\(%p\\): (%s)", CALL_NAMES[plan.call],
             trial->pointer, trial->mistake);
    expect_report(outcome, pattern);
    return true;
}

static void try_matrix(void (*prepare)(struct trial *), enum call first, enum call last) {
    size_t made = 0;
    for (enum call call = first; call <= last; call++)
        for (size_t i = 0; i < COUNT(SIZES); i++)
            for (int other = 0; other < 2; other++)
                made += attempt((struct trial){.prepare = prepare,
                                               .kind = SIZES[i],
                                               .call = call,
                                               .from_other_thread = other});
    CHECK_THAT(made, >=, COUNT(SIZES));
}

#define MATRIX(prepare, first, last) IN_BOTH_MODES(prepare, try_matrix(prepare, first, last))

MATRIX(freed, FREE, FREE_ALIGNED_SIZED)
MATRIX(freed_by_other_thread, FREE, REALLOC)
MATRIX(freed_after_its_thread_ended, FREE, FREE)
MATRIX(freed_by_realloc, FREE, FREE)
MATRIX(freed_and_merged, FREE, REALLOC)
MATRIX(freed_long_ago, FREE, FREE)
MATRIX(freed_and_trimmed, FREE, FREE)
MATRIX(interior, FREE, FREE_ALIGNED_SIZED)
MATRIX(interior_near_the_end, FREE, FREE)
MATRIX(forged_header, FREE, REALLOC)
MATRIX(misaligned, FREE, USABLE_SIZE)
MATRIX(size_too_large, FREE_SIZED, FREE_ALIGNED_SIZED)
MATRIX(size_too_small, FREE_SIZED, FREE_ALIGNED_SIZED)

static bool is_slab_object(void *block) {
    /* A heap block's header takes half of a granule. */
    return malloc_usable_size(block) % 16 == 0;
}

/* An object whose slab has given all that lay round it back to the heap. */
static char *survivor_of_a_slab(size_t size) {
    struct hoard hoard = new_hoard(size, 512 * KIB);
    char *survivor = hoard.blocks[hoard.count / 2];
    CHECK(is_slab_object(survivor));
    hoard.blocks[hoard.count / 2] = NULL;
    delete_hoard(hoard);
    malloc_trim(0);
    CHECK_THAT(mymalloc_stat(MYMALLOC_STAT_CACHED_BYTES), <, 12 * KIB);
    return survivor;
}

/* A small object that is a heap block, because the heap has many holes that no slab fits. */
static char *fragment(size_t size) {
    thin_hoard(new_hoard(3000, 2 * MIB), 2);
    malloc_trim(0);
    /* The first few of a size are heap blocks anyway. */
    struct hoard hoard = new_hoard(size, 128 * KIB);
    for (size_t i = hoard.count / 2; i < hoard.count; i++)
        if (!is_slab_object(hoard.blocks[i]))
            return hoard.blocks[i];
    FAIL("no object was put into a hole");
}

static void try_each_mistake_on(char *(*place)(size_t)) {
    static const struct {
        void (*prepare)(struct trial *);
        enum call call;
    } mistakes[] = {{freed, FREE},
                    {freed, REALLOC},
                    {freed, USABLE_SIZE},
                    {freed, FREE_SIZED},
                    {freed_by_other_thread, FREE},
                    {freed_by_realloc, FREE},
                    {freed_then_trimmed, FREE},
                    {interior, FREE},
                    {interior_near_the_end, REALLOC},
                    {forged_header, FREE},
                    {misaligned, FREE},
                    {size_too_large, FREE_SIZED},
                    {size_too_small, FREE_SIZED}};
    stop_clock();
    for (size_t i = 0; i < COUNT(mistakes); i++)
        for (size_t size = LARGEST_SLAB_SIZE / 8; size <= LARGEST_SLAB_SIZE; size *= 8)
            for (int other = 0; other < 2; other++)
                CHECK(attempt((struct trial){.prepare = mistakes[i].prepare,
                                             .kind = {size, true, place},
                                             .call = mistakes[i].call,
                                             .from_other_thread = other}));
}

#define ON_EACH_MISTAKE(place)                                                                     \
    TEST_WITH(place##_aborts, "MYMALLOC_SLABS=1") {                                                \
        try_each_mistake_on(place);                                                                \
    }                                                                                              \
    TEST_WITH(place##_warns, "MYMALLOC_SLABS=1 MYMALLOC_ON_ERROR=warn") {                          \
        try_each_mistake_on(place);                                                                \
    }

ON_EACH_MISTAKE(survivor_of_a_slab)
ON_EACH_MISTAKE(fragment)

static void *foreign_address;

static void foreign(struct trial *trial) {
    victim(trial);
    pass(trial, foreign_address, "foreign pointer");
}

static void try_foreign_addresses(void) {
    static _Alignas(16) char in_data[64];
    _Alignas(16) char on_stack[64];
    size_t page = page_size();
    char *pages = map_pages(3 * page);
    CHECK(mprotect(pages, page, PROT_NONE) == 0);

    /* The program's own piece of the break, with heap on both sides. musl's sbrk gives none. */
    CHECK(malloc(HEAP_SIZE));
    char *from_the_break = sbrk(ON_GLIBC ? 256 : 0);
    CHECK(from_the_break != (void *)-1 && malloc(MIB));

    const uintptr_t addresses[] = {
        (uintptr_t)in_data + 16,
        (uintptr_t)on_stack + 16,
        (uintptr_t)pages + 16,   /* unreadable */
        (uintptr_t)pages + page, /* its header would be unreadable */
        ((uintptr_t)from_the_break + 31) & -16,
        ((uintptr_t)sbrk(0) + 64 * MIB) & -16,
        16,
        (uintptr_t)1 << 47,
        (uintptr_t)1 << 56,
        (uintptr_t)malloc(SMALL_SIZE) | (uintptr_t)1 << 52, /* a live block, but for one bit */
        0xdeadbeefdeadbee0,
        (uintptr_t)-16,
    };
    for (size_t i = 0; i < COUNT(addresses); i++) {
        foreign_address = (void *)addresses[i];
        for (enum call call = FREE; call < CALLS; call++)
            attempt((struct trial){
                .prepare = foreign, .kind = SIZES[1], .call = call, .from_other_thread = call % 2});
    }
}

IN_BOTH_MODES(foreign, try_foreign_addresses())

static void free_foreign_first(void *unused) {
    (void)unused;
    free(opaque((void *)4096));
}

IN_BOTH_MODES(foreign_as_the_first_call,
              expect_report(run_forked(free_foreign_first, NULL),
                            "^mymalloc: free\\(0x1000\\): foreign pointer"))

static void allocate_and_leave(int signal) {
    churn(100);
    _exit(signal == SIGABRT ? EXIT_SUCCESS : EXIT_FAILURE);
}

static void free_twice_with_a_crash_handler(void *size) {
    signal(SIGABRT, allocate_and_leave);
    void *block = malloc((size_t)size);
    free(opaque(block));
    free(block);
    FAIL("the second free returned");
}

/* Crash reporters allocate, so no lock may be held when the process aborts. */
TEST(an_abort_handler_can_allocate) {
    for (size_t i = 0; i < COUNT(SIZES); i++)
        expect_success(run_forked(free_twice_with_a_crash_handler, (void *)SIZES[i].size));
}
