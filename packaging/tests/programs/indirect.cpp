// Ends holding 3 MB from operator new, without naming malloc.

#include <new>
#include <string>

std::string *text;

int main() {
    text = new std::string(3000000, 'x');
    try {
        text->reserve(text->max_size() / 2);
    } catch (const std::bad_alloc &) {
        return 0;
    }
    return 1;
}
