/* Vectors of LANES numbers, written with the vector extensions of GCC and clang.
   The operators + − * / act on each lane by itself, and a plain number stands for the same value in all lanes. */

#pragma once

#include <math.h>

#include "variant.h"

/* Inlining and unrolling turn sizes into constants, which lets the compiler keep small arrays in registers. */
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")
#define UNROLL_THRICE _Pragma("GCC unroll 3")

/* LANES floats. The attributes allow a vec to be read from any place in an array of floats. */
typedef float vec __attribute__((vector_size(sizeof(float) * LANES), aligned(sizeof(float)), may_alias));

/* LANES complex numbers. */
typedef struct {
    vec re;
    vec im;
} cvec;

/* One complex number, as NumPy's complex64 stores it. */
typedef struct {
    float re;
    float im;
} cfloat;

/* Elements of arrays are read with GET and written with PUT. With a plain assignment, GCC copies the whole struct
   by way of the stack, at half the speed. */
#define GET(z) ((cvec){(z).re, (z).im})
#define PUT(z, value)                   \
    do {                                \
        const cvec put_value = (value); \
        (z).re = put_value.re;          \
        (z).im = put_value.im;          \
    } while (0)

/* The compiler turns this loop into one instruction. */
INLINE vec square_root(vec a) {
    for (int lane = 0; lane < LANES; lane++) a[lane] = sqrtf(a[lane]);
    return a;
}

/* ---- Complex arithmetic ---- */

INLINE cvec add(cvec a, cvec b) { return (cvec){a.re + b.re, a.im + b.im}; }
INLINE cvec sub(cvec a, cvec b) { return (cvec){a.re - b.re, a.im - b.im}; }
INLINE cvec mul(cvec a, cvec b) { return (cvec){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }
INLINE cvec scale(cvec a, float factor) { return (cvec){a.re * factor, a.im * factor}; }
INLINE cvec scale_lanes(cvec a, vec factors) { return (cvec){a.re * factors, a.im * factors}; }
INLINE cvec times_minus_i(cvec a) { return (cvec){a.im, -a.re}; }
INLINE cvec conjugate(cvec a) { return (cvec){a.re, -a.im}; }

/* Multiplies all lanes by the same complex number. */
INLINE cvec rotate(cvec a, const cfloat *phase) {
    return (cvec){a.re * phase->re - a.im * phase->im, a.re * phase->im + a.im * phase->re};
}

/* ---- Shuffles, which move numbers between lanes ---- */

#define INDICES_4(f) f(0), f(1), f(2), f(3)
#define INDICES_8(f) INDICES_4(f), f(4), f(5), f(6), f(7)
#define INDICES_16(f) INDICES_8(f), f(8), f(9), f(10), f(11), f(12), f(13), f(14), f(15)

/* Number the lanes of a from 0, and those of b from LANES. Lane i of the result is then the lane pattern(i). */
#ifdef __clang__
#define SHUFFLE(a, b, pattern) __builtin_shufflevector(a, b, JOIN(INDICES_, LANES)(pattern))
#else
typedef int lane_mask __attribute__((vector_size(sizeof(int) * LANES)));
#define SHUFFLE(a, b, pattern) __builtin_shuffle(a, b, (lane_mask){JOIN(INDICES_, LANES)(pattern)})
#endif

/* These patterns stay within groups of four lanes, which makes each a single instruction.
   The comments show what they make of the groups a0 a1 a2 a3 and b0 b1 b2 b3. */
#define GROUP_START(i) ((i) / 4 * 4)
#define ZIP_LOW(i) (GROUP_START(i) + (i) % 4 / 2 + (i) % 2 * LANES)   /* a0 b0 a1 b1 */
#define ZIP_HIGH(i) (ZIP_LOW(i) + 2)                                  /* a2 b2 a3 b3 */
#define EVENS(i) (GROUP_START(i) + (i) % 2 * 2 + (i) % 4 / 2 * LANES) /* a0 a2 b0 b2 */
#define ODDS(i) (EVENS(i) + 1)                                        /* a1 a3 b1 b3 */

/* Cut a and b into pairs of runs, each of `run` lanes. FIRSTS takes the first run of each pair, from a and then
   from b, and SECONDS takes the second. So FIRSTS_2 gives a0 a1 b0 b1, and SECONDS_2 gives a2 a3 b2 b3. */
#define IS_IN_FIRST_RUN(i, run) (((i) & (run)) == 0)
#define FIRSTS(i, run) (IS_IN_FIRST_RUN(i, run) ? (i) : (i) - (run) + LANES)
#define FIRSTS_2(i) FIRSTS(i, 2)
#define FIRSTS_4(i) FIRSTS(i, 4)
#define FIRSTS_8(i) FIRSTS(i, 8)
#define SECONDS_2(i) (FIRSTS(i, 2) + 2)
#define SECONDS_4(i) (FIRSTS(i, 4) + 4)
#define SECONDS_8(i) (FIRSTS(i, 8) + 8)

/* Reads LANES complex numbers that are interleaved, as torch stores them: re, im, re, im, and so on.
   With more than four lanes they come out in another order, which _momenta_in_memory in compiled.py allows for. */
INLINE cvec load_interleaved(const cvec *from) {
    return (cvec){SHUFFLE(from->re, from->im, EVENS), SHUFFLE(from->re, from->im, ODDS)};
}

/* Which of those numbers, counted in memory, load_interleaved puts into a lane. */
INLINE long number_in_lane(long lane) { return lane / 4 * 2 + lane % 2 + lane % 4 / 2 * (LANES / 2); }

/* The inverse of load_interleaved. */
INLINE void store_interleaved(cvec *to, cvec value) {
    to->re = SHUFFLE(value.re, value.im, ZIP_LOW);
    to->im = SHUFFLE(value.re, value.im, ZIP_HIGH);
}

/* ---- Transposes ---- */

/* In each square of 2·run rows and lanes, swaps the upper right quarter with the lower left one. */
#define SWAP_QUARTERS(rows, run)                                  \
    UNROLL for (int i = 0; i < LANES; i++) {                      \
        if (IS_IN_FIRST_RUN(i, run)) {                            \
            const vec upper = rows[i];                            \
            const vec lower = rows[i + run];                      \
            rows[i] = SHUFFLE(upper, lower, FIRSTS_##run);        \
            rows[i + run] = SHUFFLE(upper, lower, SECONDS_##run); \
        }                                                         \
    }

/* Transposes a square of LANES × LANES floats. Its rows are every second vec, so that it can be the real or the
   imaginary part of an array of cvec. Squares of 4 × 4 are transposed first, and then moved to their places. */
INLINE void transpose_part(const vec *from, vec *to) {
    vec rows[LANES];
    UNROLL for (int i = 0; i < LANES; i += 4) {
        const vec a = from[2 * i];
        const vec b = from[2 * (i + 1)];
        const vec c = from[2 * (i + 2)];
        const vec d = from[2 * (i + 3)];
        const vec ab_low = SHUFFLE(a, b, ZIP_LOW);
        const vec ab_high = SHUFFLE(a, b, ZIP_HIGH);
        const vec cd_low = SHUFFLE(c, d, ZIP_LOW);
        const vec cd_high = SHUFFLE(c, d, ZIP_HIGH);
        rows[i] = SHUFFLE(ab_low, cd_low, FIRSTS_2);
        rows[i + 1] = SHUFFLE(ab_low, cd_low, SECONDS_2);
        rows[i + 2] = SHUFFLE(ab_high, cd_high, FIRSTS_2);
        rows[i + 3] = SHUFFLE(ab_high, cd_high, SECONDS_2);
    }
#if LANES >= 8
    SWAP_QUARTERS(rows, 4)
#endif
#if LANES >= 16
    SWAP_QUARTERS(rows, 8)
#endif
    UNROLL for (int i = 0; i < LANES; i++) to[2 * i] = rows[i];
}

/* Lane j of to[i] becomes lane i of from[j], for i and j below LANES. */
INLINE void transpose(const cvec *from, cvec *to) {
    transpose_part(&from->re, &to->re);
    transpose_part(&from->im, &to->im);
}
