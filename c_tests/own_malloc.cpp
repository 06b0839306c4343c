/* A program that defines malloc itself, as rustc does, and leaves the operators alone. */
#include "tagged.h"

extern "C" {

void *malloc(size_t size) noexcept {
    return tagged_allocate(size);
}

void free(void *block) noexcept {
    tagged_release(block);
}

void *calloc(size_t count, size_t size) noexcept {
    void *block = tagged_allocate(count * size);
    return block ? memset(block, 0, count * size) : nullptr;
}

void *aligned_alloc(size_t alignment, size_t size) noexcept {
    CHECK_THAT(alignment, <=, TAG_SIZE);
    return tagged_allocate(size);
}

void *memalign(size_t alignment, size_t size) noexcept {
    return aligned_alloc(alignment, size);
}

int posix_memalign(void **block, size_t alignment, size_t size) noexcept {
    *block = aligned_alloc(alignment, size);
    return *block ? 0 : ENOMEM;
}
}

TEST(every_operator_goes_through_it) {
    check_forwarding(allocations, releases, [](const Form &) { return true; });
}
