/* The arithmetic of one Gram-Schmidt step, which GMRES and Arnoldi's method share.

   A new vector is to lose its parts along `count` unit vectors, and then be scaled to length 1. Pythagoras tells in
   advance what length will be left, so that one pass over the memory can both subtract and scale. */

#ifndef SFM_GRAM_SCHMIDT_H
#define SFM_GRAM_SCHMIDT_H

#include <math.h>

#include "../core/simd.h"

/* So little of a vector may be left that single precision hides it. This share of its square is then assumed. */
#define SMALLEST_REMAINDER 1e-6

/* The length that will be left. overlaps[j] is the vector's overlap with unit vector j, and overlaps[count] is that
   with itself. */
INLINE double remaining_length(const double *overlaps, long count) {
    double square = overlaps[count];
    for (long j = 0; j < count; j++) square -= overlaps[j] * overlaps[j];
    return sqrt(fmax(square, SMALLEST_REMAINDER * overlaps[count]));
}

/* The factor that scales a vector to length 1. A vector of no length stays zero. */
INLINE double inverse_or_zero(double length) { return length > 0 ? 1 / length : 0; }

#endif
