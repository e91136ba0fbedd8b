/* LANES Fourier transforms at once, one in each lane. They work in place, and neither normalise nor reorder.

   A transform is a row of stages. A stage does many small transforms, called butterflies, of `radix` points each,
   and multiplies their results by phases, called twiddles. fft_plan.py lists the stages, and works out the order in
   which sites and waves lie. */

#pragma once

#include <stdbool.h>

#include "simd.h"

/* A stage cuts the data into blocks of shape [radix][span][inner], and its butterflies run along the first axis.
   binding.py mirrors this structure and the next. */
typedef struct {
    long radix;
    long span;
    long inner;
    const cfloat *twiddles; /* [span][radix] */
    const cfloat *roots;    /* roots[q] = exp(−2πi q / radix) */
} fft_stage;

typedef struct {
    long size; /* the number of points */
    long n_stages;
    const fft_stage *stages;
} fft_plan;

typedef enum { FORWARD, INVERSE } fft_direction;

/* ---- Butterflies. Each replaces the points a[0], a[step], … by their forward transform. ---- */

INLINE void butterfly2(cvec *a, int step) {
    const cvec first = GET(a[0]);
    const cvec second = GET(a[step]);
    PUT(a[0], add(first, second));
    PUT(a[step], sub(first, second));
}

INLINE void butterfly4(cvec *a, int step) {
    butterfly2(a, 2 * step);
    butterfly2(a + step, 2 * step);
    const cvec even_sum = GET(a[0]);
    const cvec odd_sum = GET(a[step]);
    const cvec even_difference = GET(a[2 * step]);
    const cvec odd_difference = times_minus_i(GET(a[3 * step]));
    PUT(a[0], add(even_sum, odd_sum));
    PUT(a[step], add(even_difference, odd_difference));
    PUT(a[2 * step], sub(even_sum, odd_sum));
    PUT(a[3 * step], sub(even_difference, odd_difference));
}

/* `spare` has room for 8 points. */
INLINE void butterfly8(cvec *a, cvec *spare) {
    const float root_of_half = 0.70710678118654752f;
    butterfly4(a, 2);
    butterfly4(a + 1, 2);

    /* The transform of the odd points is multiplied by the phases 1, (1 − i)/√2, −i and (−1 − i)/√2. */
    PUT(a[3], scale(add(GET(a[3]), times_minus_i(GET(a[3]))), root_of_half));
    PUT(a[5], times_minus_i(GET(a[5])));
    PUT(a[7], scale(sub(times_minus_i(GET(a[7])), GET(a[7])), root_of_half));

    UNROLL for (int q = 0; q < 8; q++) PUT(spare[q], GET(a[q]));
    UNROLL for (int q = 0; q < 4; q++) {
        PUT(a[q], add(GET(spare[2 * q]), GET(spare[2 * q + 1])));
        PUT(a[q + 4], sub(GET(spare[2 * q]), GET(spare[2 * q + 1])));
    }
}

/* This serves any odd radix. The points q and radix − q have conjugate phases, so their sum needs only a cosine, and
   their difference only a sine. `spare` has room for `radix` points. */
INLINE void butterfly_odd(cvec *a, cvec *spare, long radix, const cfloat *roots) {
    const cvec first = GET(a[0]);
    UNROLL_TWICE for (long q = 1; 2 * q < radix; q++) {
        PUT(spare[q], add(GET(a[q]), GET(a[radix - q])));
        PUT(spare[radix - q], sub(GET(a[q]), GET(a[radix - q])));
        PUT(a[0], add(GET(a[0]), GET(spare[q])));
    }
    UNROLL_TWICE for (long k = 1; 2 * k < radix; k++) {
        cvec cosine_terms = add(first, scale(GET(spare[1]), roots[k].re));
        cvec sine_terms = scale(GET(spare[radix - 1]), roots[k].im);
        long power = k; /* This follows k · q modulo the radix, with no division. */
        for (long q = 2; 2 * q < radix; q++) {
            power += power + k < radix ? k : k - radix;
            cosine_terms = add(cosine_terms, scale(GET(spare[q]), roots[power].re));
            sine_terms = add(sine_terms, scale(GET(spare[radix - q]), roots[power].im));
        }
        PUT(a[k], sub(cosine_terms, times_minus_i(sine_terms)));
        PUT(a[radix - k], add(cosine_terms, times_minus_i(sine_terms)));
    }
}

/* Transforms the points data[0], data[stride], … by way of `a`, which has room for 2 · radix points.

   Swapping the real and imaginary parts before and after turns a forward transform into an inverse one. The twiddles
   come last on the way forward, and so first on the way back. That of point 0 is always 1. */
INLINE void butterfly(cvec *data, long stride, cvec *a, long radix, const cfloat *roots, const cfloat *twiddles,
                      bool has_twiddles, fft_direction direction) {
    const bool inverse = direction == INVERSE;
    UNROLL for (long q = 0; q < radix; q++) {
        a[q].re = inverse ? data[q * stride].im : data[q * stride].re;
        a[q].im = inverse ? data[q * stride].re : data[q * stride].im;
        if (has_twiddles && inverse && q > 0) PUT(a[q], rotate(GET(a[q]), twiddles + q));
    }

    cvec *spare = a + radix;
    if (radix == 2) butterfly2(a, 1);
    else if (radix == 4) butterfly4(a, 1);
    else if (radix == 8) butterfly8(a, spare);
    else butterfly_odd(a, spare, radix, roots);

    UNROLL for (long q = 0; q < radix; q++) {
        if (has_twiddles && !inverse && q > 0) PUT(a[q], rotate(GET(a[q]), twiddles + q));
        data[q * stride].re = inverse ? a[q].im : a[q].re;
        data[q * stride].im = inverse ? a[q].re : a[q].im;
    }
}

/* ---- Stages ---- */

/* Does all of a stage's butterflies on `size` points. */
INLINE void sweep(const fft_stage *stage, cvec *data, long size, cvec *a, long radix, const cfloat *roots,
                  fft_direction direction) {
    const long span = stage->span;
    const long inner = stage->inner;
    const long stride = span * inner;
    const cfloat *twiddles = stage->twiddles;
    if (stride == 1) { /* A block is a single butterfly, so the loops within it would only cost time. */
        for (cvec *block = data; block < data + size; block += radix)
            butterfly(block, 1, a, radix, roots, twiddles, false, direction);
        return;
    }
    for (cvec *block = data; block < data + size; block += radix * stride) {
        /* The twiddles of the span's first row are all 1. */
        for (long i = 0; i < inner; i++) butterfly(block + i, stride, a, radix, roots, twiddles, false, direction);
        for (long row = 1; row < span; row++)
            for (long i = row * inner; i < (row + 1) * inner; i++)
                butterfly(block + i, stride, a, radix, roots, twiddles + row * radix, true, direction);
    }
}

/* One case of run_stage. With a radix that the compiler knows, the points and the roots stay in registers. */
#define CASE_OF_FIXED_RADIX(radix)                            \
    case radix: {                                             \
        cvec a[2 * radix];                                    \
        cfloat roots[radix];                                  \
        UNROLL for (int q = 0; q < radix; q++) {              \
            roots[q].re = stage->roots[q].re;                 \
            roots[q].im = stage->roots[q].im;                 \
        }                                                     \
        sweep(stage, data, size, a, radix, roots, direction); \
        break;                                                \
    }

INLINE void run_stage(const fft_stage *stage, cvec *data, long size, fft_direction direction) {
    switch (stage->radix) {
        CASE_OF_FIXED_RADIX(2)
        CASE_OF_FIXED_RADIX(3)
        CASE_OF_FIXED_RADIX(4)
        CASE_OF_FIXED_RADIX(5)
        CASE_OF_FIXED_RADIX(8)
    default: {
        cvec a[2 * stage->radix];
        sweep(stage, data, size, a, stage->radix, stage->roots, direction);
    }
    }
}

/* ---- Whole transforms ---- */

/* This much data fits a first-level cache of 32 KiB, with room left for the twiddles and the stack. */
#define CACHED_BYTES (28 * 1024)
#define CACHED_POINTS (CACHED_BYTES / (long)sizeof(cvec))

/* Runs the stages from `stage` up to `end`. A stage leaves `radix` pieces that no later stage mixes, so data that is
   too large for the cache is finished piece by piece. */
static void forward_from(const fft_stage *stage, const fft_stage *end, cvec *data, long size) {
    for (; stage < end; stage++) {
        run_stage(stage, data, size, FORWARD);
        if (size > CACHED_POINTS) {
            const long piece = size / stage->radix;
            for (long at = 0; at < size; at += piece) forward_from(stage + 1, end, data + at, piece);
            return;
        }
    }
}

/* Undoes forward_from, up to a factor, by taking the same steps in the opposite order. */
static void inverse_from(const fft_stage *stage, const fft_stage *end, cvec *data, long size) {
    if (stage < end && size > CACHED_POINTS) {
        const long piece = size / stage->radix;
        for (long at = 0; at < size; at += piece) inverse_from(stage + 1, end, data + at, piece);
        end = stage + 1;
    }
    while (end > stage) {
        end--;
        run_stage(end, data, size, INVERSE);
    }
}

/* Takes data from sites to waves. */
INLINE void fft(const fft_plan *plan, cvec *data) {
    forward_from(plan->stages, plan->stages + plan->n_stages, data, plan->size);
}

/* Takes data from waves to sites. After fft, it gives back the data times plan->size. */
INLINE void ifft(const fft_plan *plan, cvec *data) {
    inverse_from(plan->stages, plan->stages + plan->n_stages, data, plan->size);
}
