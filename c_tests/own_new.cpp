/* A program that replaces only the plain operators, as most that replace any do. */
#include "tagged.h"

#pragma GCC diagnostic ignored "-Wsized-deallocation"

void *operator new(size_t size) {
    return tagged_new(size);
}

void operator delete(void *block) noexcept {
    tagged_release(block);
}

TEST(array_sized_and_nothrow_forms_forward_to_it) {
    check_forwarding(allocations, releases, [](const Form &form) { return !form.aligned; });
}
