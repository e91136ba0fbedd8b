/* Arnoldi's method, which builds the basis in which a function of an operator is taken. fermions/krylov.py drives it,
   and gmres.h takes the same steps.

   A basis is a row of spinors in memory, and all weights are real. Every thread runs all of this code, and only the
   loops over lines are shared. */

#pragma once

#include <math.h>
#include <stddef.h>

#include "../core/lattice.h"
#include "../core/simd.h"
#include "../core/sums.h"
#include "../operators/apply.h"
#include "../operators/combine.h"

/* So little of a vector may be left that single precision hides it. This share of its square is then assumed. */
#define SMALLEST_REMAINDER 1e-6

/* Rounding can spoil the length that was foreseen for a new vector. If it is further from 1 than this, the vector is
   scaled once more. */
#define LENGTH_SLACK 1e-4

/* These are the numbers of Recurrence.oldest in interface.py, which gives the reasons for them. */
#define SHORT_WINDOW 2
#define SHORT_STEPS 14
#define FAST_DECAY 0.5

/* ---- Work on one line. Each pointer is to the start of that line in its spinor. ---- */

/* With this many sums side by side, no addition has to wait for the one before it. */
enum { PARALLEL_SUMS = 4 };

/* Returns Re a†b. */
INLINE double line_overlap(const vec *a, const vec *b, long length) {
    vec sums[PARALLEL_SUMS] = {0};
    long i = 0;
    for (; i + PARALLEL_SUMS <= length; i += PARALLEL_SUMS)
        UNROLL for (int k = 0; k < PARALLEL_SUMS; k++) sums[k] += a[i + k] * b[i + k];
    for (; i < length; i++) sums[0] += a[i] * b[i];
    return lane_sum(sums[0] + sums[1] + sums[2] + sums[3]);
}

/* results[j · stride] = Re basis[j]† b. Memory delivers several spinors at once faster than one after the other. */
INLINE void line_overlaps(const lattice *lat, const vec *basis, long count, const vec *b, double *results,
                          long stride) {
    const long length = vecs_per_line(lat);
    const long next = vecs_per_spinor(lat);
    long j = 0;
    for (; j + PARALLEL_SUMS <= count; j += PARALLEL_SUMS) {
        vec sums[PARALLEL_SUMS] = {0};
        for (long i = 0; i < length; i++)
            UNROLL for (int k = 0; k < PARALLEL_SUMS; k++) sums[k] += basis[(j + k) * next + i] * b[i];
        for (int k = 0; k < PARALLEL_SUMS; k++) results[(j + k) * stride] = lane_sum(sums[k]);
    }
    for (; j < count; j++) results[j * stride] = line_overlap(basis + j * next, b, length);
}

/* ---- Growing a basis ---- */

/* The length that a vector will have left, once it has lost its parts along `count` unit vectors. Pythagoras tells
   this in advance, so that one pass over the memory can both subtract and scale. overlaps[j] is the vector's overlap
   with unit vector j, and overlaps[count] is that with itself. */
INLINE double remaining_length(const double *overlaps, long count) {
    double square = overlaps[count];
    for (long j = 0; j < count; j++) square -= overlaps[j] * overlaps[j];
    return sqrt(fmax(square, SMALLEST_REMAINDER * overlaps[count]));
}

/* The factor that scales a vector to length 1. A vector of no length stays zero. */
INLINE double inverse_or_zero(double length) { return length > 0 ? 1 / length : 0; }

/* spinor = own_weight · spinor + Σ weights[j] · basis[j]. Returns its new length. */
static double update_and_measure(const lattice *lat, vec *spinor, double own_weight, const vec *basis, long count,
                                 const double *weights) {
    const long length = vecs_per_line(lat);
    const long lines = line_count(lat);
    /* A single thread goes backwards, to begin with the lines that the last pass left in the cache. Several must not,
       since each would then get the lines that are in the cache of another. */
#pragma omp for schedule(static)
    for (long turn = 0; turn < lines; turn++) {
        const long line = lat->threads == 1 ? lines - 1 - turn : turn;
        vec *part = spinor + line * length;
        combine_line(lat, part, part, own_weight, basis + line * length, count, weights);
        lat->partial_sums[line] = line_overlap(part, part, length);
    }
    double square;
    share_totals(lat, 1, &square);
    return sqrt(square);
}

/* Makes recent[count] from op · recent[count − 1], as a unit vector at right angles to the `count` before it.
   column[0 … count] receives the weights with which all of these add up to op · recent[count − 1]. */
static void arnoldi_step(const lattice *lat, const sandwich *op, vec *recent, long count, double *column) {
    const long length = vecs_per_line(lat);
    const long lines = line_count(lat);
    vec *image = recent + count * vecs_per_spinor(lat);
    const cvec *newest = (const cvec *)(image - vecs_per_spinor(lat));

    /* The overlaps of each line of the image are taken while it is still in the cache. */
    begin_apply(lat, op, newest);
#pragma omp for schedule(static)
    for (long line = 0; line < lines; line++) {
        leave_line(lat, op, line, (cvec *)image, newest);
        line_overlaps(lat, recent + line * length, count + 1, image + line * length, lat->partial_sums + line, lines);
    }
    share_totals(lat, count + 1, column);

    double weights[count];
    const double remainder = remaining_length(column, count);
    const double inverse = inverse_or_zero(remainder);
    for (long j = 0; j < count; j++) weights[j] = -column[j] * inverse;
    const double norm = update_and_measure(lat, image, inverse, recent, count, weights);
    column[count] = remainder;
    if (fabs(norm - 1) > LENGTH_SLACK) {
        update_and_measure(lat, image, inverse_or_zero(norm), recent, 0, weights);
        column[count] *= norm;
    }
}

/* The index of the oldest vector that the vector `new` is set at right angles to. */
static long oldest(const double *columns, long stride, long new) {
    long easy = 1;
    while (easy < new && easy < SHORT_STEPS && columns[(easy - 1) * stride + easy] < FAST_DECAY) easy++;
    return easy > SHORT_WINDOW ? easy - SHORT_WINDOW : 0;
}

static long arnoldi(const lattice *lat, const sandwich *op, vec *basis, long steps, long last_step, double *columns,
                    long stride, double *at_minus_one, const double *enough) {
    do {
        const long first = oldest(columns, stride, steps + 1);
        const long count = steps + 1 - first;
        double column[count + 1];
        arnoldi_step(lat, op, basis + first * vecs_per_spinor(lat), count, column);

        /* One thread writes to the shared arrays, and the others wait for it. */
#pragma omp single
        {
            double value = at_minus_one[steps];
            for (long j = 0; j < count; j++) value += column[j] * at_minus_one[first + j];
            for (long j = 0; j <= count; j++) columns[steps * stride + first + j] = column[j];
            at_minus_one[steps + 1] = column[count] == 0 ? INFINITY : -value / column[count];
        }
        steps++;
    } while (steps < last_step && fabs(at_minus_one[steps]) < enough[steps]);
    return steps;
}

/* Adds vectors to a basis that holds those from 0 to `steps`, up to `last_step` at most, and returns the index of the
   newest. The three arrays are those of Recurrence in interface.py, and `columns` has rows of `stride` numbers. */
long EXPORT(arnoldi)(const lattice *lat, const sandwich *op, vec *basis, long steps, long last_step, double *columns,
                     long stride, double *at_minus_one, const double *enough) {
    long newest = steps; /* Every thread reaches the same index, so the largest is that index. */
#pragma omp parallel num_threads(lat->threads) reduction(max : newest)
    newest = arnoldi(lat, op, basis, steps, last_step, columns, stride, at_minus_one, enough);
    return newest;
}
