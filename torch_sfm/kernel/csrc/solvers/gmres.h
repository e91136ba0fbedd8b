/* Solves (1 + E) x = source for a sandwich E, by the method of solvers/gmres.py.

   It sums the series 1 − E + E² − … while that converges fast, and goes on with restarted GMRES. GMRES builds a basis
   of unit vectors by applying E again and again, and takes the x in that basis whose residual is smallest.

   Every thread runs all of this code and keeps its own copy of the scalars. Only the loops over lines are shared. */

#pragma once

#include <math.h>
#include <stdbool.h>
#include <stddef.h>

#include "../core/lattice.h"
#include "../core/simd.h"
#include "../core/sums.h"
#include "../operators/apply.h"
#include "krylov.h"

/* While each term of the series is below this share of the last, it is as fast as GMRES and needs no Gram-Schmidt.
   solvers/gmres.py has the same number. */
#define FAST_CONTRACTION 0.4

static double norm_of(const lattice *lat, const vec *spinor) {
    double square;
    squared_norm_by_line(lat, (const float *)spinor);
    share_totals(lat, 1, &square);
    return sqrt(square);
}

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
        double *column = columns[step];
        arnoldi_step(lat, op, basis, step + 1, column);
        const double remainder = column[step + 1];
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
    }

    /* The rotated matrix is triangular, so the weights of the best x follow from the last one up. */
    for (long j = step - 1; j >= 0; j--) {
        weights[j] = target[j];
        for (long k = j + 1; k < step; k++) weights[j] -= columns[k][j] * weights[k];
        weights[j] /= columns[j][j];
    }
    update_and_measure(lat, x, 1, basis, step, weights);

    /* Undoing the rotations gives the residual in the basis, which saves the next cycle an application of E. */
    if (*norm > goal) {
        weights[step] = target[step];
        for (long j = step - 1; j >= 0; j--) {
            weights[j] = -sine[j] * weights[j + 1];
            weights[j + 1] *= cosine[j];
        }
        *norm = update_and_measure(lat, basis, weights[0], basis + vecs_per_spinor(lat), step, weights + 1);
    }
    return step;
}

static long solve(const lattice *lat, const sandwich *op, vec *x, const vec *source, vec *basis, long restart,
                  long max_iterations, double tolerance, double *relative_residual) {
    const double source_norm = norm_of(lat, source);
    const double goal = tolerance * source_norm;
    double norm = source_norm;
    long iterations = 0;

    /* The series. Its latest term, sign · basis[0], is not yet in x, and is the residual of x. */
    const vec *term = source;
    double sign = 1;
    bool is_fast;
    combine(lat, x, 1, NULL, source, 1, &sign); /* x = source */
    do {
        if (iterations > 0) update_and_measure(lat, x, 1, term, 1, &sign);
        apply(lat, op, (cvec *)basis, (const cvec *)term);
        iterations++;
        term = basis;
        sign = -sign;
        const double previous_norm = norm;
        norm = norm_of(lat, term);
        is_fast = norm < FAST_CONTRACTION * previous_norm;
    } while (norm > goal && is_fast && iterations < max_iterations);
    if (norm <= goal && is_fast) update_and_measure(lat, x, 1, term, 1, &sign); /* It improves x at no cost. */

    /* GMRES takes over from that residual. */
    while (norm > goal && isfinite(norm) && iterations < max_iterations) {
        const long iterations_left = max_iterations - iterations;
        const long max_steps = iterations_left < restart ? iterations_left : restart;
        update_and_measure(lat, basis, sign / norm, basis, 0, NULL);
        sign = 1;
        iterations += gmres_cycle(lat, op, x, basis, max_steps, &norm, goal);
    }
#pragma omp master
    *relative_residual = source_norm == 0 ? 0 : norm / source_norm;
    return iterations;
}

/* Solves (1 + op) x = source, and returns how often it applied op. `basis` has room for restart + 1 spinors.
   The caller must compare *relative_residual with the tolerance, to see whether the solve succeeded. */
long EXPORT(solve)(const lattice *lat, const sandwich *op, vec *x, const vec *source, vec *basis, long restart,
                   long max_iterations, double tolerance, double *relative_residual) {
    long iterations = 0; /* Every thread counts the same number, so the largest is that number. */
#pragma omp parallel num_threads(lat->threads) reduction(max : iterations)
    iterations = solve(lat, op, x, source, basis, restart, max_iterations, tolerance, relative_residual);
    return iterations;
}
