// Usage: containers ROUNDS
// Builds, edits, copies and drops standard maps of strings. The compile
// workload also takes this file as its input.
#include <cstdlib>
#include <iostream>
#include <map>
#include <memory>
#include <random>
#include <string>
#include <unordered_map>
#include <vector>

namespace {

struct Document {
    std::string title;
    std::vector<std::string> words;
    std::map<std::string, std::string> fields;
};

using Library = std::map<unsigned, std::shared_ptr<Document>>;

std::string make_word(std::minstd_rand &random) {
    unsigned id = random() % 20000;
    return std::string(8 + id % 40, static_cast<char>('a' + id % 26)) + std::to_string(id);
}

std::shared_ptr<Document> make_document(std::minstd_rand &random) {
    auto document = std::make_shared<Document>();
    for (unsigned count = 4 + random() % 20; count > 0; count--)
        document->words.push_back(make_word(random));
    for (unsigned count = random() % 6; count > 0; count--)
        document->fields[make_word(random)] = document->words[count % 4] + "/value";
    document->title = document->words.front() + " " + document->words.back();
    return document;
}

void edit(Library &library, std::minstd_rand &random) {
    for (unsigned edits = 0; edits < 20000; edits++) {
        auto &document = library[random() % 10000];
        if (document && random() % 2) {
            document = std::make_shared<Document>(*document);
            document->title += " (revised)";
        } else {
            document = make_document(random);
        }
        library.erase(random() % 20000);
    }
}

size_t count_distinct_words(const Library &library) {
    std::unordered_map<std::string, std::vector<unsigned>> index;
    for (const auto &[id, document] : library)
        for (const auto &word : document->words)
            index[word].push_back(id);
    return index.size();
}

} // namespace

int main(int argc, char **argv) {
    if (argc != 2) {
        std::cerr << "usage: containers ROUNDS\n";
        return 2;
    }
    std::minstd_rand random;
    Library library;
    for (int rounds = std::atoi(argv[1]); rounds > 0; rounds--) {
        edit(library, random);
        std::cout << count_distinct_words(library) << '\n';
    }
}
