/* Solves (1 + E) x = source for a sandwich E, by the method of solvers/gmres.py.

   It sums the series 1 − E + E² − … while that converges fast, and goes on with restarted GMRES. GMRES builds a basis
   of unit vectors by applying E again and again, and takes the x in that basis whose residual is smallest.

   Every thread runs all of this code and keeps its own copy of the scalars. Only the loops over lines are shared. */

#ifndef SFM_GMRES_H
#define SFM_GMRES_H

#include <math.h>
#include <stdbool.h>
#include <stddef.h>

#include "../core/lattice.h"
#include "../core/simd.h"
#include "../core/sums.h"
#include "../operators/apply.h"
#include "gram_schmidt.h"

/* While each term of the series is below this share of the last, it is as fast as GMRES and needs no Gram-Schmidt.
   solvers/gmres.py has the same number. */
#define FAST_CONTRACTION 0.4

/* ---- Sums and combinations of spinors. A basis is a row of spinors in memory. ---- */

/* result[j] = Re basis[j]† spinor, for j below `count`. */
static void overlaps(const lattice *lat, const vec *basis, long count, const vec *spinor, double *result) {
    const long length = vecs_per_line(lat);
    const long lines = line_count(lat);
#pragma omp for schedule(static)
    for (long line = 0; line < lines; line++)
        for (long j = 0; j < count; j++) {
            const vec *a = basis + j * vecs_per_spinor(lat) + line * length;
            const vec *b = spinor + line * length;
            vec even = {0}; /* With two sums, an addition need not wait for the one before it. */
            vec odd = {0};
            for (long i = 0; i < length; i += 2) {
                even += a[i] * b[i];
                odd += a[i + 1] * b[i + 1];
            }
            lat->partial_sums[j * lines + line] = lane_sum(even + odd);
        }
    share_totals(lat, count, result);
}

static double norm_of(const lattice *lat, const vec *spinor) {
    double square;
    overlaps(lat, spinor, 1, spinor, &square);
    return sqrt(square);
}

/* out = own_weight · out + Σ weights[j] · basis[j]. If own_weight is 0, `out` may hold anything, even NaN. */
static void accumulate(const lattice *lat, vec *out, double own_weight, const vec *basis, long count,
                       const double *weights) {
    const long length = vecs_per_line(lat);
#pragma omp for schedule(static)
    for (long line = 0; line < line_count(lat); line++) {
        vec *to = out + line * length;
        /* Two spinors are added at a time, and a missing one has no weight. The first round is never left out,
           since it also scales `out`. */
        for (long j = 0; j == 0 || j < count; j += 2) {
            const vec *a = basis + j * vecs_per_spinor(lat) + line * length;
            const vec *b = j + 1 < count ? a + vecs_per_spinor(lat) : a;
            const float to_weight = j == 0 ? own_weight : 1;
            const float a_weight = j < count ? weights[j] : 0;
            const float b_weight = j + 1 < count ? weights[j + 1] : 0;
            if (to_weight == 0)
                for (long i = 0; i < length; i++) to[i] = a_weight * a[i] + b_weight * b[i];
            else
                for (long i = 0; i < length; i++) to[i] = to_weight * to[i] + a_weight * a[i] + b_weight * b[i];
        }
    }
}

INLINE void copy_spinor(const lattice *lat, vec *to, const vec *from) {
    const double one = 1;
    accumulate(lat, to, 0, from, 1, &one);
}

/* to += factor · from */
INLINE void add_spinor(const lattice *lat, vec *to, double factor, const vec *from) {
    accumulate(lat, to, 1, from, 1, &factor);
}

INLINE void scale_spinor(const lattice *lat, vec *spinor, double factor) {
    accumulate(lat, spinor, factor, spinor, 0, NULL);
}

/* ---- The solver ---- */

/* Improves x by one cycle of GMRES, and returns how often it applied E, which is at most `max_steps`.

   basis[0] is the residual's direction and *norm its length. The cycle stops once that length is down to `goal`, and
   writes it to *norm. If the goal is not reached, basis[0] is left holding the whole new residual.

   In the basis, 1 + E is a small matrix with one diagonal below the main one. Each of its columns brings a plane
   rotation that clears that diagonal. The same rotations act on `target`, the residual in the basis, whose last entry
   is then the part that no x can remove. */
static long gmres_cycle(const lattice *lat, const sandwich *op, vec *x, vec *basis, long max_steps, double *norm,
                        double goal) {
    double columns[max_steps][max_steps + 1];
    double cosine[max_steps];
    double sine[max_steps];
    double target[max_steps + 1];
    double weights[max_steps + 1];
    target[0] = *norm;

    long step = 0;
    while (step < max_steps && *norm > goal) {
        const vec *newest = basis + step * vecs_per_spinor(lat);
        vec *image = basis + (step + 1) * vecs_per_spinor(lat);
        double *column = columns[step];
        apply(lat, op, (cvec *)image, (const cvec *)newest);
        overlaps(lat, basis, step + 2, image, column);
        const double remainder = remaining_length(column, step + 1);
        const double inverse = inverse_or_zero(remainder);
        for (long j = 0; j <= step; j++) weights[j] = -column[j] * inverse;
        column[step] += 1; /* This turns a column of E into one of 1 + E. */

        /* The column goes through the earlier rotations, and then gets its own. */
        for (long j = 0; j < step; j++) {
            const double upper = cosine[j] * column[j] + sine[j] * column[j + 1];
            column[j + 1] = cosine[j] * column[j + 1] - sine[j] * column[j];
            column[j] = upper;
        }
        const double length = hypot(column[step], remainder);
        cosine[step] = column[step] / length;
        sine[step] = remainder / length;
        column[step] = length;
        target[step + 1] = -sine[step] * target[step];
        target[step] *= cosine[step];

        step++;
        *norm = fabs(target[step]);
        /* The image becomes the next unit vector, unless none is needed. */
        if (*norm > goal) accumulate(lat, image, inverse, basis, step, weights);
    }

    /* The rotated matrix is triangular, so the weights of the best x follow from the last one up. */
    for (long j = step - 1; j >= 0; j--) {
        weights[j] = target[j];
        for (long k = j + 1; k < step; k++) weights[j] -= columns[k][j] * weights[k];
        weights[j] /= columns[j][j];
    }
    accumulate(lat, x, 1, basis, step, weights);

    /* Undoing the rotations gives the residual in the basis, which saves the next cycle an application of E. */
    if (*norm > goal) {
        weights[step] = target[step];
        for (long j = step - 1; j >= 0; j--) {
            weights[j] = -sine[j] * weights[j + 1];
            weights[j + 1] *= cosine[j];
        }
        accumulate(lat, basis, weights[0], basis + vecs_per_spinor(lat), step, weights + 1);
    }
    return step;
}

typedef struct {
    long iterations;
    double relative_residual;
} solve_report;

static solve_report solve(const lattice *lat, const sandwich *op, vec *x, const vec *source, vec *basis, long restart,
                          long max_iterations, double tolerance) {
    const double source_norm = norm_of(lat, source);
    const double goal = tolerance * source_norm;
    double norm = source_norm;
    long iterations = 0;

    /* The series. Its latest term, sign · basis[0], is not yet in x, and is the residual of x. */
    const vec *term = source;
    double sign = 1;
    bool is_fast;
    copy_spinor(lat, x, source);
    do {
        if (iterations > 0) add_spinor(lat, x, sign, term);
        apply(lat, op, (cvec *)basis, (const cvec *)term);
        iterations++;
        term = basis;
        sign = -sign;
        const double previous_norm = norm;
        norm = norm_of(lat, term);
        is_fast = norm < FAST_CONTRACTION * previous_norm;
    } while (norm > goal && is_fast && iterations < max_iterations);
    if (norm <= goal && is_fast) add_spinor(lat, x, sign, term); /* It improves x at no cost. */

    /* GMRES takes over from that residual. */
    while (norm > goal && isfinite(norm) && iterations < max_iterations) {
        const long iterations_left = max_iterations - iterations;
        const long max_steps = iterations_left < restart ? iterations_left : restart;
        scale_spinor(lat, basis, sign / norm);
        sign = 1;
        iterations += gmres_cycle(lat, op, x, basis, max_steps, &norm, goal);
        if (norm > goal) norm = norm_of(lat, basis);
    }
    return (solve_report){.iterations = iterations, .relative_residual = source_norm == 0 ? 0 : norm / source_norm};
}

/* Solves (1 + op) x = source, and returns how often it applied op. `basis` has room for restart + 1 spinors.
   The caller must compare *relative_residual with the tolerance, to see whether the solve succeeded. */
long EXPORT(solve)(const lattice *lat, const sandwich *op, vec *x, const vec *source, vec *basis, long restart,
                   long max_iterations, double tolerance, double *relative_residual) {
    solve_report report = {0};
#pragma omp parallel num_threads(lat->threads)
    {
        const solve_report own_report = solve(lat, op, x, source, basis, restart, max_iterations, tolerance);
#pragma omp master
        report = own_report;
    }
    *relative_residual = report.relative_residual;
    return report.iterations;
}

#endif
