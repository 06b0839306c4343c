#include "mymalloc_compact_malloc.h"

void *allocate_in_another_file(size_t size) { return malloc(size); }
