/* operator new and operator delete behave as the C++ standard says. */
#include "operators.h"

#include <map>
#include <memory>
#include <string>
#include <thread>
#include <vector>

TEST(every_operator_is_exported) {
    for (std::string kind : {"_Znwm", "_Znam", "_ZdlPv", "_ZdaPv"}) {
        std::vector<std::string> tails = {"", "RKSt9nothrow_t", "St11align_val_t",
                                          "St11align_val_tRKSt9nothrow_t"};
        if (kind[2] == 'd')
            tails.insert(tails.end(), {"m", "mSt11align_val_t"});
        for (const std::string &tail : tails)
            if (!defined_by_mymalloc((kind + tail).c_str()))
                FAIL("%s comes from elsewhere", (kind + tail).c_str());
    }
}

TEST(every_form_allocates_and_frees) {
    for (const Form &form : FORMS) {
        size_t before = live_bytes();
        for (size_t size = 0; size < 2 * MAPPED_SIZE; size += 1 + size / 2) {
            set_context("%s, size %zu", form.name, size);
            void *first = form.allocate(size), *second = form.allocate(size);
            size_t alignment = form.aligned ? size_t(WIDE) : 16;
            CHECK(is_aligned(first, alignment) && is_aligned(second, alignment) && first != second);
            CHECK_THAT(malloc_usable_size(first), >=, size);
            form.release(first, size);
            form.release(second, size);
        }
        form.release(nullptr, 8);
        CHECK_THAT(live_bytes(), <, before + 64 * KIB);
    }
}

TEST(failure_throws_or_gives_null) {
    for (const Form &form : FORMS) {
        set_context("%s", form.name);
        CHECK(gives_up(form, PTRDIFF_MAX / 2));
        CHECK(gives_up(form, SIZE_MAX));
    }
}

static int handler_calls;

TEST(the_new_handler_runs_until_it_removes_itself) {
    for (const Form &form : FORMS) {
        set_context("%s", form.name);
        handler_calls = 0;
        std::set_new_handler([] {
            churn(10);
            if (++handler_calls == 3)
                std::set_new_handler(nullptr);
        });
        CHECK(gives_up(form, PTRDIFF_MAX / 2));
        CHECK_THAT(handler_calls, ==, 3);
    }
}

TEST(the_new_handler_may_throw) {
    struct OwnError : std::bad_alloc {};
    std::set_new_handler([] { throw OwnError(); });
    for (const Form &form : FORMS) {
        set_context("%s", form.name);
        try {
            CHECK(form.allocate(PTRDIFF_MAX / 2) == nullptr && form.nothrow);
        } catch (const OwnError &) {
            CHECK(!form.nothrow);
        }
    }
}

TEST_WITH(the_new_handler_may_make_room, "MYMALLOC_LIMIT=64M") {
    static void *reserve;
    std::set_new_handler([] {
        CHECK(reserve);
        free(reserve);
        reserve = nullptr;
    });
    for (const Form &form : FORMS) {
        set_context("%s", form.name);
        reserve = malloc(MAPPED_SIZE);
        CHECK(reserve);
        void *block = form.allocate(MAPPED_SIZE);
        CHECK(block && !reserve);
        form.release(block, MAPPED_SIZE);
    }
}

struct alignas(128) Record {
    std::string text;
};

TEST(containers_cross_threads) {
    std::map<int, std::unique_ptr<Record[]>> records;
    std::thread([&] {
        thread_local std::string freed_at_thread_exit(5000, 'x');
        for (int i = 0; i < 5000; i++) {
            records[i] = std::make_unique<Record[]>(1 + i % 5);
            records[i][0].text = freed_at_thread_exit.substr(0, i);
        }
    }).join();
    for (const auto &[length, array] : records)
        CHECK(is_aligned(array.get(), 128) && array[0].text == std::string(length, 'x'));
}

static void delete_twice(void *argument) {
    const Form &form = *static_cast<const Form *>(argument);
    void *block = form.allocate(100);
    form.release(block, 100);
    form.release(block, 100);
    CHECK_HEAP();
}

static void check_double_deletes() {
    for (const Form &form : FORMS) {
        set_context("%s", form.name);
        expect_report(run_forked(delete_twice, opaque(&form)),
                      "^mymalloc: operator delete\\(0x[0-9a-f]+\\): double free");
    }
}

IN_BOTH_MODES(deleting_twice, check_double_deletes())

static void delete_through_a_base_with_no_virtual_destructor(void *) {
    struct Base {
        char small[8];
    };
    struct Derived : Base {
        char large[500];
    };
    delete static_cast<Base *>(opaque(new Derived));
    CHECK_HEAP();
}

/* Working programs do this, so a sized delete frees the block whatever size it is told. */
TEST(deleting_with_the_wrong_size_frees_the_block) {
    size_t before = live_bytes();
    delete_through_a_base_with_no_virtual_destructor(nullptr);
    CHECK_THAT(live_bytes(), ==, before);
}
