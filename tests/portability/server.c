/* Runs the kernel's functions for foreign.py, in a process that may be emulated or sanitized.

   A request has a function's name, a list of memory blocks, the places in them that hold pointers, the arguments, and
   whether the result is a double. Each block gets an allocation of its exact size, so that a sanitizer sees any
   overrun. The answer is the function's result, and then all blocks. */

#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* foreign.py has the same numbers. */
enum { NAME_BYTES = 64, MOST_INTEGERS = 12, MOST_DOUBLES = 2, NO_BLOCK = -1 };

/* A call has two blocks for each stage of its transforms, and about twenty others. */
enum { MOST_BLOCKS = 256 };

/* On x86-64 and on aarch64 Linux, integers and doubles are passed apart, so one list of arguments serves every
   function. They are returned apart too, so the call must know the type of the result. */
#define ANY_TYPES long, long, long, long, long, long, long, long, long, long, long, long, double, double
#define ARGUMENTS(n, d) n[0], n[1], n[2], n[3], n[4], n[5], n[6], n[7], n[8], n[9], n[10], n[11], d[0], d[1]
typedef long (*integer_function)(ANY_TYPES);
typedef double (*double_function)(ANY_TYPES);

/* The end of the input means that the test is over. */
static void receive(void *to, long size) {
    if (size > 0 && fread(to, size, 1, stdin) != 1) exit(EXIT_SUCCESS);
}

static long receive_number(void) {
    long value;
    receive(&value, sizeof value);
    return value;
}

/* Reads a block's number and an offset, and returns that address. With NO_BLOCK, the offset is a plain number. */
static long receive_address(char **blocks) {
    const long block = receive_number();
    const long offset = receive_number();
    return block == NO_BLOCK ? offset : (long)(blocks[block] + offset);
}

static void send_result(void *function, long returns_double, const long *integers, const double *doubles) {
    if (returns_double) {
        const double result = ((double_function)function)(ARGUMENTS(integers, doubles));
        fwrite(&result, sizeof result, 1, stdout);
    } else {
        const long result = ((integer_function)function)(ARGUMENTS(integers, doubles));
        fwrite(&result, sizeof result, 1, stdout);
    }
}

static void serve_one_request(void *library) {
    char name[NAME_BYTES];
    receive(name, sizeof name);

    char *blocks[MOST_BLOCKS];
    long sizes[MOST_BLOCKS];
    const long n_blocks = receive_number();
    for (long i = 0; i < n_blocks; i++) {
        sizes[i] = receive_number();
        blocks[i] = malloc(sizes[i]);
        receive(blocks[i], sizes[i]);
    }

    const long n_pointers = receive_number();
    for (long i = 0; i < n_pointers; i++) {
        const long place = receive_address(blocks);
        const long target = receive_address(blocks);
        memcpy((void *)place, &target, sizeof target);
    }

    long integers[MOST_INTEGERS];
    double doubles[MOST_DOUBLES];
    for (int i = 0; i < MOST_INTEGERS; i++) integers[i] = receive_address(blocks);
    receive(doubles, sizeof doubles);
    const long returns_double = receive_number();

    send_result(dlsym(library, name), returns_double, integers, doubles);
    for (long i = 0; i < n_blocks; i++) {
        fwrite(blocks[i], sizes[i], 1, stdout);
        free(blocks[i]);
    }
    fflush(stdout);
}

/* The one argument is the path of the kernel's library. */
int main(int argc, char **argv) {
    void *library = argc == 2 ? dlopen(argv[1], RTLD_NOW) : NULL;
    if (library == NULL) return EXIT_FAILURE;
    for (;;) serve_one_request(library);
}
