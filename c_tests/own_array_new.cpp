/* A program that replaces the aligned operators and the plain array ones. */
#include "tagged.h"

#pragma GCC diagnostic ignored "-Wsized-deallocation"

void *operator new(size_t size, std::align_val_t) {
    return tagged_new(size);
}

void operator delete(void *block, std::align_val_t) noexcept {
    tagged_release(block);
}

void *operator new[](size_t size) {
    return tagged_new(size);
}

void operator delete[](void *block) noexcept {
    tagged_release(block);
}

TEST(only_their_own_variants_forward_to_them) {
    check_forwarding(allocations, releases,
                     [](const Form &form) { return form.aligned || form.array; });
}
