// Keeps three amounts, in falling order, each behind containers or a wrapper.
#include <cstdlib>
#include <map>
#include <string>
#include <vector>

static void *volatile sink;

static void *checked_malloc(size_t size) { return std::malloc(size); }

template <typename T> static std::vector<T> *load_rows() {
    auto *rows = new std::vector<T>(1 << 20);
    rows->emplace_back("one more");
    return rows;
}

static void index_rows() {
    auto *index = new std::map<int, std::string>;
    for (int i = 0; i < 2000; i++) {
        (*index)[i].append(8000, 'x');
    }
    sink = index;
}

static void keep_buffer() { sink = checked_malloc(4 << 20); }

int main() {
    sink = load_rows<std::string>();
    index_rows();
    keep_buffer();
}
