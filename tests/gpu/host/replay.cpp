// Runs recorded launches again, in a program of its own that a sanitizer can watch. Each array is allocated at its
// exact size. The format is that of `Recording` in __init__.py.
#include <stdio.h>
#include <stdlib.h>

static bool read_into(void* target, size_t bytes) { return fread(target, 1, bytes, stdin) == bytes; }

int main() {
    struct {
        long long kernel, blocks, threads, words, arrays;
    } head;
    long long arguments[128], array_of[128], sizes[128];
    void* arrays[128];
    int launches = 0;
    for (; read_into(&head, sizeof head); ++launches) {
        if (!read_into(arguments, 8 * head.words) || !read_into(array_of, 8 * head.words)) return 2;
        if (!read_into(sizes, 8 * head.arrays)) return 2;
        for (int at = 0; at < head.arrays; ++at) {
            if (!read_into(arrays[at] = malloc(sizes[at]), sizes[at])) return 2;
        }
        for (int at = 0; at < head.words; ++at) {
            if (array_of[at] >= 0) arguments[at] = (long long)arrays[array_of[at]];
        }
        if (!launch(head.kernel, Grid{(int)head.blocks, (int)head.threads, 3, 1, 0}, arguments, 8 * head.words)) return 2;
        for (int at = 0; at < head.arrays; ++at) free(arrays[at]);
    }
    printf("%d\n", launches);
}
