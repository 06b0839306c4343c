/* Every form of operator new, paired with every operator delete that may follow it. */
#ifndef OPERATORS_H
#define OPERATORS_H

#include "harness.h"

#include <new>

constexpr std::align_val_t WIDE{256};

struct Form {
    const char *name;
    bool array, aligned, nothrow;
    void *(*allocate)(size_t size);
    void (*release)(void *block, size_t size);
};

#define FORM(brackets, aligned, nothrow, new_arguments, delete_arguments)                          \
    Form {                                                                                         \
        "new" #brackets #new_arguments ", delete" #delete_arguments, sizeof #brackets > 1,         \
            aligned, nothrow, [](size_t size) { return operator new brackets new_arguments; },     \
            [](void *block, [[maybe_unused]] size_t size) {                                        \
                operator delete brackets delete_arguments;                                         \
            }                                                                                      \
    }
#define FORMS_OF(brackets)                                                                         \
    FORM(brackets, false, false, (size), (block)),                                                 \
        FORM(brackets, false, false, (size), (block, size)),                                       \
        FORM(brackets, false, true, (size, std::nothrow), (block, std::nothrow)),                  \
        FORM(brackets, true, false, (size, WIDE), (block, WIDE)),                                  \
        FORM(brackets, true, false, (size, WIDE), (block, size, WIDE)),                            \
        FORM(brackets, true, true, (size, WIDE, std::nothrow), (block, WIDE, std::nothrow))

inline const Form FORMS[] = {FORMS_OF(), FORMS_OF([])};

/* Whether the form gave up in the way that it should: with NULL or with std::bad_alloc. */
inline bool gives_up(const Form &form, size_t size) {
    try {
        return form.allocate(size) == nullptr && form.nothrow;
    } catch (const std::bad_alloc &) {
        return !form.nothrow;
    }
}

/* For a program that replaces some functions and counts their calls: each form must reach them once
 * if `forwards`, and otherwise not at all. */
inline void check_forwarding(const size_t &allocations, const size_t &releases,
                             bool (*forwards)(const Form &)) {
    for (const Form &form : FORMS) {
        set_context("%s", form.name);
        size_t allocated = allocations, released = releases;
        void *block = form.allocate(512);
        CHECK(is_aligned(block, form.aligned ? size_t(WIDE) : 16));
        CHECK_THAT(allocations - allocated, ==, forwards(form));
        form.release(block, 512);
        CHECK_THAT(releases - released, ==, forwards(form));
        CHECK(gives_up(form, PTRDIFF_MAX / 2));
    }
}

#endif
