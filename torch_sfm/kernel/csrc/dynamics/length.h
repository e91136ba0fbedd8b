/* Squared lengths of coordinates and momenta, which make up the boson's energy. */

#pragma once

#include <stddef.h>

#include "../core/lattice.h"
#include "../core/sums.h"

/* The sum is cut into this many shares, whatever the threads, so that its rounding does not depend on them. */
#define SHARES 64
#define SUMS_SIDE_BY_SIDE 16 /* so that no addition has to wait for the one before it */

/* The sum over one stretch of a component. Each pointer is to the start of that stretch. */
INLINE double stretch_squared(const double *modes, const double *origin, const double *weights, long count) {
    double sums[SUMS_SIDE_BY_SIDE] = {0};
    for (long start = 0; start < count; start += SUMS_SIDE_BY_SIDE) {
        const long end = count - start < SUMS_SIDE_BY_SIDE ? count - start : SUMS_SIDE_BY_SIDE;
        for (long i = 0; i < end; i++) {
            const double x = origin == NULL ? modes[start + i] : modes[start + i] - origin[start + i];
            sums[i] += (weights == NULL ? x : weights[start + i] * x) * x;
        }
    }
    return total(sums, SUMS_SIDE_BY_SIDE);
}

static void squared_length_by_share(const double *modes, const double *origin, const double *weights, long size,
                                    long components, double *shares) {
#pragma omp for schedule(static)
    for (long share = 0; share < SHARES; share++) {
        const long start = size * share / SHARES;
        const long count = size * (share + 1) / SHARES - start;
        shares[share] = 0;
        for (long at = start; at < components * size; at += size)
            shares[share] +=
                stretch_squared(modes + at, origin ? origin + at : NULL, weights ? weights + start : NULL, count);
    }
}

/* Returns Σ weights · (modes − origin)². Each component has `size` numbers, and all share the weights.
   The origin and the weights may be NULL. */
double EXPORT(squared_length)(const lattice *lat, const double *modes, const double *origin, const double *weights,
                              long size, long components) {
    double shares[SHARES];
#pragma omp parallel num_threads(lat->threads)
    squared_length_by_share(modes, origin, weights, size, components, shares);
    return total(shares, SHARES);
}
