/* Runs the kernel's functions for foreign.py, in a process that may be emulated or sanitized.

   A request is a list of memory blocks, the places in them that hold pointers, and a call. Each block gets an
   allocation of its exact size, so that a sanitizer sees any overrun. The answer is the result, then all blocks. */

#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { MOST_BLOCKS = 256, MOST_INTEGERS = 12, MOST_DOUBLES = 2 };

/* On x86-64 and on aarch64 Linux, integers and doubles are passed apart, so one type of call serves every function. */
typedef long (*any_function)(long, long, long, long, long, long, long, long, long, long, long, long, double, double);

static void receive(void *to, long size) {
    if (size && fread(to, size, 1, stdin) != 1) exit(0);
}

static long number(void) {
    long value;
    receive(&value, sizeof value);
    return value;
}

/* A plain number has the block −1. */
static long address(char **blocks) {
    const long block = number(), offset = number();
    return block < 0 ? offset : (long)(blocks[block] + offset);
}

int main(int count, char **arguments) {
    void *library = count == 2 ? dlopen(arguments[1], RTLD_NOW) : 0;
    if (!library) return 1;
    for (;;) {
        char name[64], *blocks[MOST_BLOCKS];
        long sizes[MOST_BLOCKS], a[MOST_INTEGERS];
        double d[MOST_DOUBLES];
        receive(name, sizeof name);
        const long n_blocks = number();
        for (long i = 0; i < n_blocks; i++) {
            sizes[i] = number();
            blocks[i] = malloc(sizes[i]);
            receive(blocks[i], sizes[i]);
        }
        for (long pointers = number(); pointers > 0; pointers--) {
            const long place = address(blocks), target = address(blocks);
            memcpy((void *)place, &target, sizeof target);
        }
        for (int i = 0; i < MOST_INTEGERS; i++) a[i] = address(blocks);
        receive(d, sizeof d);
        const any_function function = (any_function)dlsym(library, name);
        const long result = function(a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7], a[8], a[9], a[10], a[11], d[0], d[1]);
        fwrite(&result, sizeof result, 1, stdout);
        for (long i = 0; i < n_blocks; i++) {
            fwrite(blocks[i], sizes[i], 1, stdout);
            free(blocks[i]);
        }
        fflush(stdout);
    }
}
