/* The kernel keeps a huge page whole, and charged, while any part of it is mapped. So the resident
 * size can be far below what a process holds. */
#include "harness.h"

#include <fcntl.h>

enum { HUGE_PAGE_FRAMES = 512, KNOWN = 1 << 20 };
enum { FLAG_ANONYMOUS = 12, FLAG_HUGE = 22, FLAG_ZERO = 24 };
enum kind { UNSEEN, SMALL_PAGES, HUGE_PAGE };

struct count {
    int flags, page_map;
    unsigned char *kinds; /* of each run of frames that could be a huge page */
    size_t huge_frames, mapped_frames;
};

static void count_frame(struct count *count, uint64_t frame) {
    if (!frame)
        skip("only root sees page frames");
    unsigned char *kind = &count->kinds[frame / HUGE_PAGE_FRAMES % KNOWN];
    if (*kind == UNSEEN) {
        uint64_t bits;
        CHECK(pread(count->flags, &bits, sizeof bits, frame * sizeof bits) == sizeof bits);
        bool is_huge = bits >> FLAG_HUGE & bits >> FLAG_ANONYMOUS & ~(bits >> FLAG_ZERO) & 1;
        *kind = is_huge ? HUGE_PAGE : SMALL_PAGES;
        count->huge_frames += is_huge * HUGE_PAGE_FRAMES;
    }
    count->mapped_frames += *kind == HUGE_PAGE;
}

static void count_pages(struct count *count, size_t first, size_t end) {
    uint64_t entries[512];
    for (size_t page = first; page < end; page += COUNT(entries)) {
        size_t length = end - page < COUNT(entries) ? end - page : COUNT(entries);
        ssize_t bytes = length * sizeof *entries;
        CHECK(pread(count->page_map, entries, bytes, page * sizeof *entries) == bytes);
        for (size_t i = 0; i < length; i++)
            if (entries[i] >> 63)
                count_frame(count, entries[i] & (((uint64_t)1 << 55) - 1));
    }
}

size_t hidden_bytes(void) {
    skip_if_emulated("the page frames are the emulator's");
    size_t page = page_size();
    if (page != 4 * KIB)
        skip("huge pages have another size here");
    struct count count = {.flags = open("/proc/kpageflags", O_RDONLY)};
    if (count.flags < 0)
        skip("only root sees page frames");
    CHECK((count.page_map = open("/proc/self/pagemap", O_RDONLY)) >= 0);
    count.kinds = map_pages(KNOWN);
    for (const char *line = read_text("/proc/self/maps"); *line; line = strchr(line, '\n') + 1) {
        char *rest;
        size_t start = strtoul(line, &rest, 16), end = strtoul(rest + 1, &rest, 16);
        if (strncmp(rest, " rw-p", 5) == 0)
            count_pages(&count, start / page, end / page);
    }
    CHECK(munmap(count.kinds, KNOWN) == 0);
    close(count.flags);
    close(count.page_map);
    return (count.huge_frames - count.mapped_frames) * page;
}
