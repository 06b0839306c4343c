/* malloc, calloc, free and the aligned calls behave as malloc(3) and posix_memalign(3) say. */
#include "harness.h"

#include <dlfcn.h>

static const size_t SIZES[] = {1, 24, 1000, 5000, 32 * KIB, HEAP_SIZE, 2 * MIB, MAPPED_SIZE};
static const size_t IMPOSSIBLE_SIZES[] = {
    (size_t)1 << 60,         PTRDIFF_MAX - 4096, PTRDIFF_MAX - 8, PTRDIFF_MAX,
    (size_t)PTRDIFF_MAX + 1, SIZE_MAX - 65536,   SIZE_MAX - 4095, SIZE_MAX - 23,
    SIZE_MAX - 15,           SIZE_MAX - 7,       SIZE_MAX,
};

static void check_replaced(char *names) {
    for (char *name = strtok(names, " "); name; name = strtok(NULL, " "))
        if (!defined_by_mymalloc(name))
            FAIL("%s comes from elsewhere", name);
}

TEST(every_call_is_replaced) {
    check_replaced((char[]){
        "malloc free calloc realloc reallocarray posix_memalign aligned_alloc memalign valloc "
        "pvalloc malloc_usable_size free_sized free_aligned_sized malloc_trim mallinfo mallinfo2 "
        "malloc_stats malloc_info mallopt"});
}

TEST(aliases_share_the_heap) {
    skip_unless_glibc("cfree, __libc_malloc and their like");
    check_replaced((char[]){"cfree __libc_malloc __libc_free __libc_calloc __libc_realloc "
                            "__libc_memalign __libc_valloc __libc_pvalloc"});
    void *(*libc_malloc)(size_t) = dlsym(RTLD_DEFAULT, "__libc_malloc");
    void *(*libc_calloc)(size_t, size_t) = dlsym(RTLD_DEFAULT, "__libc_calloc");
    void *(*libc_realloc)(void *, size_t) = dlsym(RTLD_DEFAULT, "__libc_realloc");
    void *(*libc_memalign)(size_t, size_t) = dlsym(RTLD_DEFAULT, "__libc_memalign");
    void (*libc_free)(void *) = dlsym(RTLD_DEFAULT, "__libc_free");
    void (*old_free)(void *) = dlsym(RTLD_DEFAULT, "cfree");

    size_t before = live_bytes();
    void *blocks[] = {libc_malloc(MIB), libc_calloc(1, MIB), libc_realloc(malloc(HEAP_SIZE), MIB),
                      libc_memalign(256, MIB)};
    CHECK_THAT(live_bytes(), >=, before + 4 * MIB);
    CHECK(is_zero(blocks[1], MIB) && is_aligned(blocks[3], 256));
    free(blocks[0]);
    libc_free(blocks[1]);
    old_free(blocks[2]);
    free(blocks[3]);
    CHECK_THAT(live_bytes(), <, before + MIB);
}

TEST(blocks_from_libc_can_be_resized_and_freed) {
    char *copy = realloc(strdup("copied"), HEAP_SIZE);
    CHECK(strcmp(copy, "copied") == 0);
    free(copy);

    char *text;
    size_t length;
    FILE *stream = open_memstream(&text, &length);
    for (int i = 0; i < 100000; i++)
        fputs("line\n", stream);
    CHECK(fclose(stream) == 0);
    CHECK_THAT(count_lines(text), ==, 100000);
    CHECK_THAT(malloc_usable_size(text), >, length);
    free(text);
}

static void check_neighbours(size_t size) {
    set_context("size %zu", size);
    void *blocks[3];
    for (size_t i = 0; i < COUNT(blocks); i++) {
        blocks[i] = malloc(size);
        CHECK(is_aligned(blocks[i], 16));
        CHECK_THAT(malloc_usable_size(blocks[i]), >=, size);
        fill(blocks[i], malloc_usable_size(blocks[i]), i);
    }
    for (size_t i = 0; i < COUNT(blocks); i++) {
        CHECK(holds(blocks[i], malloc_usable_size(blocks[i]), i));
        free(blocks[i]);
    }
}

TEST(every_size_is_aligned_and_wholly_usable) {
    for (size_t size = 0; size < 34 * KIB; size += size < 4 * KIB ? 1 : 8)
        check_neighbours(size);
    for (size_t power = 64 * KIB; power <= 2 * MIB; power *= 2)
        for (size_t size = power - 24; size <= power + 16; size += 8)
            check_neighbours(size);
    check_neighbours(32 * MIB);
}

TEST(empty_blocks_are_unique) {
    void *blocks[900];
    for (size_t i = 0; i < COUNT(blocks); i += 3) {
        blocks[i] = malloc(0);
        blocks[i + 1] = i % 2 ? calloc(0, 8) : calloc(8, 0);
        blocks[i + 2] = realloc(NULL, 0);
    }
    for (size_t i = 0; i < COUNT(blocks); i++) {
        CHECK(is_aligned(blocks[i], 16));
        for (size_t j = 0; j < i; j++)
            CHECK(blocks[i] != blocks[j]);
    }
    for (size_t i = 0; i < COUNT(blocks); i++)
        free(blocks[i]);
}

TEST(null_is_accepted) {
    free(NULL);
    free_sized(NULL, 100);
    free_aligned_sized(NULL, 64, 128);
    CHECK_THAT(malloc_usable_size(NULL), ==, 0);
}

static void free_and_watch_errno(void *block) {
    errno = EDOM;
    free(block);
    CHECK_THAT(errno, ==, EDOM);
}

TEST(free_keeps_errno) {
    free_and_watch_errno(NULL);
    for (size_t i = 0; i < COUNT(SIZES); i++) {
        free_and_watch_errno(malloc(SIZES[i]));
        on_other_thread(free_and_watch_errno, malloc(SIZES[i]));
    }
    void *enough_to_lower_the_break[200];
    for (size_t i = 0; i < COUNT(enough_to_lower_the_break); i++)
        enough_to_lower_the_break[i] = malloc(MIB);
    for (size_t i = 0; i < COUNT(enough_to_lower_the_break); i++)
        free_and_watch_errno(enough_to_lower_the_break[i]);
}

TEST(impossible_sizes_give_enomem) {
    for (size_t i = 0; i < COUNT(IMPOSSIBLE_SIZES); i++) {
        size_t size = opaque_size(IMPOSSIBLE_SIZES[i]);
        set_context("size %#zx", size);
        CHECK_REFUSED(malloc(size), ENOMEM);
        CHECK_REFUSED(calloc(1, size), ENOMEM);
        CHECK_REFUSED(calloc(size, 1), ENOMEM);
        CHECK_REFUSED(realloc(NULL, size), ENOMEM);
        CHECK_REFUSED(valloc(size), ENOMEM);
        CHECK_REFUSED(pvalloc(size), ENOMEM);
        for (size_t alignment = 8; alignment; alignment <<= 5) {
            void *untouched = &size;
            CHECK_REFUSED(memalign(alignment, size), ENOMEM);
            CHECK_REFUSED(aligned_alloc(alignment, size), ENOMEM);
            errno = EDOM;
            CHECK_THAT(posix_memalign(&untouched, alignment, size), ==, ENOMEM);
            CHECK(untouched == &size && errno == ENOMEM);
        }
    }
}

TEST(failed_realloc_leaves_the_block) {
    for (size_t i = 0; i < COUNT(SIZES); i++) {
        void *block = new_block(SIZES[i]);
        for (size_t j = 0; j < COUNT(IMPOSSIBLE_SIZES); j++) {
            set_context("from %zu to %#zx", SIZES[i], IMPOSSIBLE_SIZES[j]);
            CHECK_REFUSED(realloc(opaque(block), opaque_size(IMPOSSIBLE_SIZES[j])), ENOMEM);
        }
        delete_block(block);
    }
}

TEST(overflowing_products_give_enomem) {
    static const size_t factors[][2] = {
        {(size_t)1 << 32, (size_t)1 << 32}, /* wraps to 0 */
        {((size_t)1 << 63) + 8, 2},         /* wraps to 16 */
        {SIZE_MAX, SIZE_MAX},               /* wraps to 1 */
    };
    void *block = new_block(SMALL_SIZE);
    for (size_t i = 0; i < COUNT(factors); i++) {
        size_t count = opaque_size(factors[i][0]), size = opaque_size(factors[i][1]);
        CHECK_REFUSED(calloc(count, size), ENOMEM);
        CHECK_REFUSED(calloc(size, count), ENOMEM);
        CHECK_REFUSED(reallocarray(NULL, count, size), ENOMEM);
        CHECK_REFUSED(reallocarray(opaque(block), count, size), ENOMEM);
    }
    delete_block(block);
}

TEST(calloc_clears_used_memory) {
    uint64_t random = 1;
    void *blocks[64] = {0};
    for (int step = 0; step < 5000; step++) {
        void **slot = &blocks[next_random(&random) % COUNT(blocks)];
        size_t size = random_size(&random, step % 16 ? 64 * KIB : 4 * MIB);
        set_context("step %d, size %zu", step, size);
        free(*slot);
        if (step % 500 == 0)
            malloc_trim(next_random(&random) % 10000);
        *slot = calloc(1, size);
        CHECK(*slot && is_zero(*slot, size));
        memset(*slot, 0xff, malloc_usable_size(*slot));
    }
}

TEST(calloc_clears_a_reused_mapping) {
    for (size_t round = 0; round < 3; round++) {
        size_t size = MAPPED_SIZE - round * 5000;
        void *block = calloc(size, 1);
        CHECK(block && is_zero(block, size));
        touch_pages(block, size);
        free(block);
    }
}

TEST(calloc_leaves_fresh_pages_alone) {
    static const size_t sizes[] = {MIB, 8 * MIB, 256 * MIB};
    for (size_t i = 0; i < COUNT(sizes); i++) {
        set_context("size %zu", sizes[i]);
        void *block = calloc(1, sizes[i]);
        CHECK(block);
        CHECK_THAT(resident_in(block, sizes[i]), <, sizes[i] / 4);
    }
}

static void *posix_memalign_or_null(size_t alignment, size_t size) {
    void *block = NULL;
    posix_memalign(&block, alignment < sizeof block ? sizeof block : alignment, size);
    return block;
}

TEST(any_power_of_two_aligns) {
    static void *(*const calls[])(size_t, size_t) = {memalign, aligned_alloc,
                                                     posix_memalign_or_null};
    static const size_t sizes[] = {0, 1, 48, 100, 1000, 5000, HEAP_SIZE, MAPPED_SIZE};
    for (size_t alignment = 1; alignment <= 128 * MIB; alignment *= 2) {
        for (size_t i = 0; i < COUNT(sizes); i++) {
            set_context("alignment %zu, size %zu", alignment, sizes[i]);
            size_t filled = sizes[i] < HEAP_SIZE ? sizes[i] : HEAP_SIZE;
            void *blocks[COUNT(calls)];
            for (size_t call = 0; call < COUNT(calls); call++) {
                blocks[call] = calls[call](alignment, sizes[i]);
                CHECK(is_aligned(blocks[call], alignment) && is_aligned(blocks[call], 16));
                CHECK_THAT(malloc_usable_size(blocks[call]), >=, sizes[i]);
                fill(blocks[call], filled, call);
            }
            for (size_t call = 0; call < COUNT(calls); call++) {
                void *grown = realloc(blocks[call], sizes[i] + 100);
                CHECK(grown && holds(grown, filled, call));
                free(grown);
            }
        }
    }
}

static void align_a_popular_size(size_t size) {
    make_size_popular(size);
    for (size_t alignment = 32; alignment <= 32 * KIB; alignment *= 2) {
        set_context("alignment %zu, size %zu", alignment, size);
        void *blocks[40];
        for (size_t i = 0; i < COUNT(blocks); i++)
            CHECK(is_aligned(blocks[i] = memalign(alignment, size), alignment));
        for (size_t i = 0; i < COUNT(blocks); i++)
            free_aligned_sized(blocks[i], alignment, size);
    }
}

TEST(popular_sizes_align_too) {
    for (size_t size = 80; size <= LARGEST_CACHED_SIZE; size += size / 3)
        align_a_popular_size(size);
    for (size_t beyond = 0; beyond < 2; beyond++) {
        align_a_popular_size(LARGEST_SLAB_SIZE + beyond);
        align_a_popular_size(LARGEST_CACHED_SIZE + beyond);
    }
}

TEST(posix_memalign_rejects_bad_alignments) {
    static const size_t alignments[] = {0, 1, 2, 4, 12, 24, 48, 4097, SIZE_MAX - 7, SIZE_MAX};
    for (size_t i = 0; i < COUNT(alignments); i++) {
        void *untouched = &i;
        errno = EDOM;
        CHECK_THAT(posix_memalign(&untouched, alignments[i], 100), ==, EINVAL);
        CHECK(untouched == &i && errno == EDOM);
    }
}

/* glibc's manual gives EINVAL; glibc itself rounds up, and for aligned_alloc did until 2.38. */
TEST(odd_alignments_are_rounded_up_or_rejected) {
    void *block = memalign(opaque_size(48), 100);
    CHECK(is_aligned(block, 64));
    free(block);
    block = memalign(opaque_size(0), 100);
    CHECK(is_aligned(block, 16));
    free(block);

    CHECK_REFUSED(aligned_alloc(opaque_size(48), 96), EINVAL);
    CHECK_REFUSED(aligned_alloc(opaque_size(0), 96), EINVAL);
    CHECK_REFUSED(memalign(opaque_size(SIZE_MAX), 1), EINVAL);
    CHECK_REFUSED(aligned_alloc(opaque_size(SIZE_MAX), 1), EINVAL);
    CHECK_REFUSED(memalign(opaque_size((size_t)1 << 63), 1), ENOMEM);
}

TEST(valloc_and_pvalloc_give_pages) {
    size_t page = page_size();
    const size_t sizes[] = {0, 1, page - 1, page, page + 1, MIB + 1, MAPPED_SIZE + 1};
    for (size_t i = 0; i < COUNT(sizes); i++) {
        void *block = valloc(sizes[i]), *pages = pvalloc(sizes[i]);
        CHECK(is_aligned(block, page) && is_aligned(pages, page));
        CHECK_THAT(malloc_usable_size(block), >=, sizes[i]);
        CHECK_THAT(malloc_usable_size(pages), >=, (sizes[i] + page - 1) & -page);
        free(block);
        free(pages);
    }
}

TEST(sized_frees_accept_the_size_asked_for) {
    size_t before = live_bytes();
    for (size_t size = 0; size < 2 * MAPPED_SIZE; size += 1 + size / 16) {
        free_sized(malloc(size), size);
        free_sized(calloc(1, size), size);
        free_sized(realloc(malloc(size / 2), size + 1), size + 1);
        free_sized(realloc(malloc(size + 9), size + 1), size + 1);
        free_sized(realloc(malloc(size), size / 2 + 1), size / 2 + 1);
        free_sized(realloc(malloc(size), 1), 1);
        free_sized(realloc(memalign(4096, size), size + 1), size + 1);
        for (size_t alignment = 8; alignment <= 2 * MIB; alignment *= 8)
            free_aligned_sized(aligned_alloc(alignment, size), alignment, size);
    }
    CHECK_THAT(live_bytes(), <, before + 64 * KIB);
}

TEST(a_sized_free_allows_for_the_padding_of_an_aligned_mapping) {
    const size_t alignment = 2 * MIB, size = 256 * KIB;
    void *blocks[32];
    CHECK(mallopt(M_MMAP_THRESHOLD, 128 * KIB) == 1);
    for (size_t i = 0; i < COUNT(blocks); i++)
        CHECK((blocks[i] = aligned_alloc(alignment, size)));
    CHECK_THAT(mallinfo2().hblks, ==, COUNT(blocks));
    for (size_t i = 0; i < COUNT(blocks); i++)
        free_aligned_sized(blocks[i], alignment, size);
    CHECK_THAT(mallinfo2().hblks, ==, 0);
}
