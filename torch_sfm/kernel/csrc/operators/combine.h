/* Sums of spinors with real weights. A basis is a row of spinors in memory. */

#pragma once

#include <stddef.h>

#include "../core/lattice.h"
#include "../core/simd.h"

/* to = first_weight · first + Σ weights[j] · basis[j], where `first` may be `to` itself.
   Each pointer is to the start of the same line in its spinor. */
INLINE void combine_line(const lattice *lat, vec *to, const vec *first, float first_weight, const vec *basis,
                         long count, const double *weights) {
    const long length = vecs_per_line(lat);
    const long next = vecs_per_spinor(lat);
    long j = 0;
    do { /* Three spinors are added at a time. A missing one is `first` again, with no weight. */
        const vec *a = j < count ? basis + j * next : first;
        const vec *b = j + 1 < count ? a + next : first;
        const vec *c = j + 2 < count ? b + next : first;
        const float a_weight = j < count ? weights[j] : 0;
        const float b_weight = j + 1 < count ? weights[j + 1] : 0;
        const float c_weight = j + 2 < count ? weights[j + 2] : 0;
        for (long i = 0; i < length; i++)
            to[i] = first_weight * first[i] + a_weight * a[i] + b_weight * b[i] + c_weight * c[i];
        first = to;
        first_weight = 1;
        j += 3;
    } while (j < count);
}

/* All rows are made together, line by line, so that the basis is read from memory only once. */
static void combine(const lattice *lat, vec *out, long rows, const vec *offset, const vec *basis, long count,
                    const double *weights) {
#pragma omp for schedule(static)
    for (long line = 0; line < line_count(lat); line++) {
        const long at = line * vecs_per_line(lat);
        const vec *first = basis + at;
        for (long row = 0; row < rows; row++) {
            const double *row_weights = weights + row * count;
            vec *to = out + row * vecs_per_spinor(lat) + at;
            combine_line(lat, to, first, row_weights[0], first + vecs_per_spinor(lat), count - 1, row_weights + 1);
            if (offset != NULL) /* It comes last, so that its large entries are rounded only once. */
                for (long i = 0; i < vecs_per_line(lat); i++) to[i] += offset[at + i];
        }
    }
}

/* out[row] = offset + Σ weights[row][j] · basis[j], for j below `count`. The offset may be NULL. */
void EXPORT(combine)(const lattice *lat, vec *out, long rows, const vec *offset, const vec *basis, long count,
                     const double *weights) {
#pragma omp parallel num_threads(lat->threads)
    combine(lat, out, rows, offset, basis, count, weights);
}
