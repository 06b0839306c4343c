// Holds objects of known classes, and blocks that only look like some.
#include <sys/prctl.h>
#include <unistd.h>

namespace shop {
struct Item {
    virtual ~Item() {}
};
template <typename T> struct Order : Item {
    T amounts[15] = {};
};
}

namespace {
struct Session : shop::Item {
    char state[2000];
};
}

static const char *const NO_VTABLE[] = {nullptr, "type", "first"};
void *volatile last;

int main() {
    prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
    for (int i = 0; i < 3000; i++) last = new shop::Order<long>;
    for (int i = 0; i < 70; i++) last = new Session;
    for (int i = 0; i < 100; i++) last = new const void *(&NO_VTABLE[2]);
    for (int i = 0; i < 100; i++) {
        last = new shop::Item;
        delete static_cast<shop::Item *>(last);
    }
    char byte;
    return write(1, "ready\n", 6) != 6 || read(0, &byte, 1) != 0;
}
