/* Sums whose rounding does not depend on the number of threads.

   The thread that has a line writes that line's sum to lat->partial_sums. When all threads are done, the partial sums
   are added in the order of the lines, in double precision. */

#pragma once

#include "lattice.h"
#include "simd.h"

INLINE double lane_sum(vec a) {
    double sum = 0;
    for (int lane = 0; lane < LANES; lane++) sum += a[lane];
    return sum;
}

static double total(const double *terms, long count) {
    double sum = 0;
    for (long i = 0; i < count; i++) sum += terms[i];
    return sum;
}

/* Gives every thread the totals of `count` sums, each of which has a partial sum for every line. */
static void share_totals(const lattice *lat, long count, double *totals) {
    for (long j = 0; j < count; j++) totals[j] = total(lat->partial_sums + j * line_count(lat), line_count(lat));
    /* No thread may write new partial sums until all have read these. */
#pragma omp barrier
}

#define FLOATS_PER_CVEC (2 * LANES)

/* Each square is taken in double precision, since an energy must be right to 0.01 on a lattice of any size. */
static void squared_norm_by_line(const lattice *lat, const float *spinor) {
    const long floats_per_line = FLOATS_PER_CVEC * lat->time.size;
#pragma omp for schedule(static)
    for (long line = 0; line < line_count(lat); line++) {
        const float *start = spinor + line * floats_per_line;
        double sums[FLOATS_PER_CVEC] = {0};
        for (const float *x = start; x < start + floats_per_line; x += FLOATS_PER_CVEC)
            for (int i = 0; i < FLOATS_PER_CVEC; i++) sums[i] += (double)x[i] * x[i];
        lat->partial_sums[line] = total(sums, FLOATS_PER_CVEC);
    }
}

/* *result = spinor† spinor */
void EXPORT(squared_norm)(const lattice *lat, const float *spinor, double *result) {
#pragma omp parallel num_threads(lat->threads)
    squared_norm_by_line(lat, spinor);
    *result = total(lat->partial_sums, line_count(lat));
}
