/* Normal random numbers, LANES at a time. torch draws them one by one, which takes several times as long.

   The bits come from Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, SC 2011). It has no state: it
   scrambles a counter with a key. So the numbers do not depend on the threads, and torch's generator, which draws the
   key, is all that a checkpoint must keep. The method of Box and Muller makes two normal numbers of two words. */

#pragma once

#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#include "../core/lattice.h"
#include "../core/simd.h"

/* LANES words of 32 bits. A cast between these types and vec keeps the bits. */
typedef uint32_t words __attribute__((vector_size(sizeof(vec))));
typedef int32_t integers __attribute__((vector_size(sizeof(vec))));

/* Replaces the two halves of a counter by two random words. The constants are those of the paper. */
INLINE void threefry(words *a, words *b, uint64_t key) {
    static const int rotations[] = {13, 15, 26, 6, 17, 29, 16, 24};
    const uint32_t low = key, high = key >> 32;
    const uint32_t keys[] = {low, high, low ^ high ^ 0x1BD11BDA};
    *a += low;
    *b += high;
    UNROLL for (int group = 1; group <= 5; group++) {
        UNROLL for (int round = 4 * group - 4; round < 4 * group; round++) {
            const int by = rotations[round % 8];
            *a += *b;
            *b = (*b << by | *b >> (32 - by)) ^ *a;
        }
        *a += keys[group % 3];
        *b += keys[(group + 1) % 3] + group;
    }
}

#define MANTISSA_BITS 23

/* The compiler turns this loop into one instruction. */
INLINE vec to_floats(integers a) {
    vec result;
    for (int lane = 0; lane < LANES; lane++) result[lane] = a[lane];
    return result;
}

/* A number above 0 and at most 1, from all but the lowest bit of a word. */
INLINE vec uniform(words bits) { return (to_floats((integers)(bits >> 1)) + 0.5f) * 0x1p-31f; }

/* A float's bits above its mantissa hold a power of two. They give x = 2ⁿ m, with m between √½ and √2.
   Then log m = 2 artanh[(m − 1)/(m + 1)], whose series converges fast. */
INLINE vec logarithm(vec x) {
    const integers root_of_half = (integers)((vec){0} + (float)M_SQRT1_2);
    const integers n = ((integers)x - root_of_half) >> MANTISSA_BITS;
    const vec m = (vec)((integers)x - n * (1 << MANTISSA_BITS));
    const vec s = (m - 1) / (m + 1);
    vec series = {0};
    UNROLL for (int power = 9; power > 0; power -= 2) series = series * (s * s) + 2.0f / power;
    return to_floats(n) * (float)M_LN2 + s * series;
}

/* exp(i · angle) by its Taylor series, for an angle between −π/2 and π/2. */
INLINE cvec unit_phase(vec angle) {
    const vec square = angle * angle;
    vec cosine = (vec){0} + 1, sine_ratio = cosine;
    UNROLL for (int power = 12; power > 0; power -= 2) {
        cosine = 1 - square * (1.0f / (power * (power - 1))) * cosine;
        sine_ratio = 1 - square * (1.0f / (power * (power + 1))) * sine_ratio;
    }
    return (cvec){cosine, angle * sine_ratio};
}

/* The random complex numbers of one block. Each part has the standard deviation `width`. */
INLINE cvec normal_block(long block, uint64_t key, float width) {
    words for_radius, for_angle = (words){0} + (uint32_t)block;
    for (int lane = 0; lane < LANES; lane++) for_radius[lane] = lane;
    threefry(&for_radius, &for_angle, key);
    const vec radius = width * square_root(-2 * logarithm(uniform(for_radius)));
    /* The angle covers half of the circle. The word's lowest bit becomes a sign, which gives the other half. */
    const vec signed_radius = (vec)((words)radius ^ for_angle << 31);
    return scale_lanes(unit_phase((float)M_PI * (uniform(for_angle) - 0.5f)), signed_radius);
}

#define PER_BLOCK (2 * LANES)

/* Writes the first `count` numbers of a block to its place in `out`. */
INLINE void write_block(void *out, bool is_double, long block, long count, cvec values) {
    float numbers[PER_BLOCK];
    memcpy(numbers, &values.re, sizeof(vec));
    memcpy(numbers + LANES, &values.im, sizeof(vec));
    if (is_double)
        for (long i = 0; i < count; i++) ((double *)out)[block * PER_BLOCK + i] = numbers[i];
    else memcpy((float *)out + block * PER_BLOCK, numbers, count * sizeof(float));
}

static void normal(void *out, bool is_double, long count, uint64_t key, float width) {
    const long whole_blocks = count / PER_BLOCK;
#pragma omp for schedule(static)
    for (long block = 0; block < whole_blocks; block++)
        write_block(out, is_double, block, PER_BLOCK, normal_block(block, key, width));
#pragma omp single
    write_block(out, is_double, whole_blocks, count % PER_BLOCK, normal_block(whole_blocks, key, width));
}

/* Fills `out` with `count` independent normal numbers of mean 0 and standard deviation `width`.
   They have single precision, but may be stored as doubles. */
void EXPORT(normal)(const lattice *lat, void *out, bool is_double, long count, uint64_t key, double width) {
#pragma omp parallel num_threads(lat->threads)
    normal(out, is_double, count, key, width);
}
