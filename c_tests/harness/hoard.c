/* Many blocks at once, listed outside the heap. */
#include "harness.h"

struct hoard new_hoard(size_t block_size, size_t total) {
    struct hoard hoard = {.count = total / block_size};
    hoard.blocks = map_pages(hoard.count * sizeof *hoard.blocks);
    for (size_t i = 0; i < hoard.count; i++) {
        CHECK((hoard.blocks[i] = malloc(block_size)));
        memset(hoard.blocks[i], 0x5a, block_size);
    }
    return hoard;
}

void shuffle_hoard(struct hoard hoard) {
    uint64_t random = hoard.count;
    for (size_t left = hoard.count; left > 1; left--) {
        void **other = &hoard.blocks[next_random(&random) % left], *block = *other;
        *other = hoard.blocks[left - 1];
        hoard.blocks[left - 1] = block;
    }
}

void thin_hoard(struct hoard hoard, size_t spacing) {
    for (size_t i = 0; i < hoard.count; i++)
        if (i % spacing != 0) {
            free(hoard.blocks[i]);
            hoard.blocks[i] = NULL;
        }
}

void delete_hoard(struct hoard hoard) {
    for (size_t i = 0; i < hoard.count; i++)
        free(hoard.blocks[i]);
    CHECK(munmap(hoard.blocks, hoard.count * sizeof *hoard.blocks) == 0);
}
