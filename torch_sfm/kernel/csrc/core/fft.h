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

/* This is butterfly_odd, arranged so that every product joins a sum in one instruction. */
INLINE void butterfly5(cvec *a) {
    const float cos_1 = 0.30901699437494742f, cos_2 = -0.80901699437494742f;     /* of 2π/5 and of twice that */
    const float sin_1 = 0.95105651629515357f, sine_ratio = 0.61803398874989485f; /* the second sine over the first */
    const cvec first = GET(a[0]);
    const cvec outer_sum = add(GET(a[1]), GET(a[4])), outer_difference = sub(GET(a[1]), GET(a[4]));
    const cvec inner_sum = add(GET(a[2]), GET(a[3])), inner_difference = sub(GET(a[2]), GET(a[3]));
    const cvec even_1 = add(add(first, scale(outer_sum, cos_1)), scale(inner_sum, cos_2));
    const cvec even_2 = add(add(first, scale(outer_sum, cos_2)), scale(inner_sum, cos_1));
    const cvec odd_1 = scale(times_minus_i(add(outer_difference, scale(inner_difference, sine_ratio))), sin_1);
    const cvec odd_2 = scale(times_minus_i(sub(scale(outer_difference, sine_ratio), inner_difference)), sin_1);
    PUT(a[0], add(first, add(outer_sum, inner_sum)));
    PUT(a[1], add(even_1, odd_1));
    PUT(a[2], add(even_2, odd_2));
    PUT(a[3], sub(even_2, odd_2));
    PUT(a[4], sub(even_1, odd_1));
}

/* This serves any odd radix. The points q and radix − q have conjugate phases, so their sum needs only a cosine, and
   their difference only a sine. `spare` has room for `radix` points. */
INLINE void butterfly_odd(cvec *a, cvec *spare, long radix, const cfloat *roots) {
    const cvec first = GET(a[0]);
    UNROLL_THRICE for (long q = 1; 2 * q < radix; q++) {
        PUT(spare[q], add(GET(a[q]), GET(a[radix - q])));
        PUT(spare[radix - q], sub(GET(a[q]), GET(a[radix - q])));
        PUT(a[0], add(GET(a[0]), GET(spare[q])));
    }
    UNROLL_THRICE for (long k = 1; 2 * k < radix; k++) {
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

/* Replaces the `radix` points of `a` by their forward transform. `spare` has room for as many. */
INLINE void transform_points(cvec *a, cvec *spare, long radix, const cfloat *roots) {
    if (radix == 2) butterfly2(a, 1);
    else if (radix == 4) butterfly4(a, 1);
    else if (radix == 5) butterfly5(a);
    else if (radix == 8) butterfly8(a, spare);
    else butterfly_odd(a, spare, radix, roots);
}

/* Swapping the real and imaginary parts before and after turns a forward transform into an inverse one. */
INLINE cvec swap_parts(cvec a) { return (cvec){a.im, a.re}; }

/* Transforms the points data[0], data[stride], … by way of `a`, which has room for 2 · radix points.
   The twiddles come last on the way forward, and so first on the way back. That of point 0 is always 1. */
INLINE void butterfly(cvec *data, long stride, cvec *a, long radix, const cfloat *roots, const cfloat *twiddles,
                      bool has_twiddles, fft_direction direction) {
    const bool inverse = direction == INVERSE;
    UNROLL for (long q = 0; q < radix; q++) {
        PUT(a[q], inverse ? swap_parts(GET(data[q * stride])) : GET(data[q * stride]));
        if (has_twiddles && inverse && q > 0) PUT(a[q], rotate(GET(a[q]), twiddles + q));
    }
    transform_points(a, a + radix, radix, roots);
    UNROLL for (long q = 0; q < radix; q++) {
        if (has_twiddles && !inverse && q > 0) PUT(a[q], rotate(GET(a[q]), twiddles + q));
        PUT(data[q * stride], inverse ? swap_parts(GET(a[q])) : GET(a[q]));
    }
}

/* In a transform's last stage, the points of a butterfly are neighbours and have no twiddles. These two functions
   let a caller work on its results while they are in the registers, as `a`. The second undoes the first. */
INLINE void read_butterfly(const cvec *data, cvec *a, cvec *spare, long radix, const cfloat *roots) {
    UNROLL for (long q = 0; q < radix; q++) PUT(a[q], GET(data[q]));
    transform_points(a, spare, radix, roots);
}

INLINE void write_butterfly(cvec *data, cvec *a, cvec *spare, long radix, const cfloat *roots) {
    UNROLL for (long q = 0; q < radix; q++) PUT(a[q], swap_parts(GET(a[q])));
    transform_points(a, spare, radix, roots);
    UNROLL for (long q = 0; q < radix; q++) PUT(data[q], swap_parts(GET(a[q])));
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

/* Runs a statement that may use the stage's `radix` and `roots`, and an array `a` of 3 · radix points.
   It is compiled anew for each common radix, since only then do the points and the roots stay in registers. */
#define WITH_RADIX(stage, statement)               \
    switch ((stage)->radix) {                      \
        CASE_OF_FIXED_RADIX(2, stage, statement)   \
        CASE_OF_FIXED_RADIX(3, stage, statement)   \
        CASE_OF_FIXED_RADIX(4, stage, statement)   \
        CASE_OF_FIXED_RADIX(5, stage, statement)   \
        CASE_OF_FIXED_RADIX(7, stage, statement)   \
        CASE_OF_FIXED_RADIX(8, stage, statement)   \
    default: {                                     \
        const long radix = (stage)->radix;         \
        const cfloat *roots = (stage)->roots;      \
        cvec a[3 * radix];                         \
        statement;                                 \
    }                                              \
    }

#define CASE_OF_FIXED_RADIX(fixed, stage, statement) \
    case fixed: {                                    \
        enum { radix = fixed };                      \
        cfloat roots[radix];                         \
        UNROLL for (int q = 0; q < radix; q++) {     \
            roots[q].re = (stage)->roots[q].re;      \
            roots[q].im = (stage)->roots[q].im;      \
        }                                            \
        cvec a[3 * radix];                           \
        statement;                                   \
        break;                                       \
    }

INLINE void run_stage(const fft_stage *stage, cvec *data, long size, fft_direction direction) {
    WITH_RADIX(stage, sweep(stage, data, size, a, radix, roots, direction));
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
        if (stage + 1 < end && size > CACHED_POINTS) {
            const long piece = size / stage->radix;
            for (long at = 0; at < size; at += piece) forward_from(stage + 1, end, data + at, piece);
            return;
        }
    }
}

/* Undoes forward_from, up to a factor, by taking the same steps in the opposite order. */
static void inverse_from(const fft_stage *stage, const fft_stage *end, cvec *data, long size) {
    if (stage + 1 < end && size > CACHED_POINTS) {
        const long piece = size / stage->radix;
        for (long at = 0; at < size; at += piece) inverse_from(stage + 1, end, data + at, piece);
        end = stage + 1;
    }
    while (end > stage) {
        end--;
        run_stage(end, data, size, INVERSE);
    }
}

/* Takes data from the order in which the plan begins to that in which it ends, with the phases exp(−i…). */
INLINE void fft(const fft_plan *plan, cvec *data) {
    forward_from(plan->stages, plan->stages + plan->n_stages, data, plan->size);
}

/* Goes the other way. After fft, it gives back the data times plan->size. */
INLINE void ifft(const fft_plan *plan, cvec *data) {
    inverse_from(plan->stages, plan->stages + plan->n_stages, data, plan->size);
}
