/* A plugin whose constructor, and so the loader's lock, waits for a thread that uses every kind of
 * new and delete. */
#include <cassert>
#include <dlfcn.h>
#include <new>
#include <string>
#include <thread>

struct alignas(64) Wide {
    std::string text;
};

static void use_the_operators() {
    delete new std::string;
    delete[] new std::string[3];
    delete new Wide;
    delete[] new Wide[3];
    delete[] new (std::nothrow) std::string[3];
    delete[] new (std::nothrow) Wide[3];
}

static struct Start {
    Start() {
        assert(!dlsym(RTLD_DEFAULT, "no such symbol"));
        delete new std::string;
        assert(dlerror());
        std::thread(use_the_operators).join();
    }
} start;

extern "C" void delete_twice() {
    void *volatile block = operator new(10);
    operator delete(block);
    operator delete(block);
}
