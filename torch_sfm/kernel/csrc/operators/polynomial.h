/* The force of the fixed `Polynomials` of solvers/polynomial.py. It needs no inner product and no stopping test.

   The right side applies E again and again to ζ, and the left side applies E† to ξ. On each side, the last
   two steps act on the spinors of the force's two terms: x on the right, and z on the left. On the right, the
   spinor that arrives at each vertex is kept. On the left, it meets the one that arrives from the other side, and the
   two add to the gradient, as in gradient.h. So the gradient takes no applications of its own. */

#pragma once

#include <stddef.h>

#include "../core/lattice.h"
#include "../core/simd.h"
#include "../core/sums.h"
#include "apply.h"
#include "combine.h"
#include "mean_field.h"
#include "vertex.h"

/* solvers/polynomial.py has the same number of terms. */
enum { TERMS = 2 };
enum { FIRST_VERTEX, SECOND_VERTEX, VERTICES };

/* One of the two sides. binding.py mirrors this structure and the next. */
typedef struct {
    const double *weights; /* [row][degree + 1] */
    const cvec *start;     /* a spinor: ζ or ξ */
    cvec *spinors;         /* [2][TERMS]: those of the terms, and then 1 + E times each */
} polynomial_side;

typedef struct {
    long degree;
    polynomial_side right;
    polynomial_side left;
    cvec *xi;       /* a spinor */
    cvec *images;   /* [degree] spinors, which serve one side after the other */
    cvec *arrivals; /* [TERMS][VERTICES] work arrays, in real space */
} polynomial;

/* The term on whose spinor a step acts. It is negative for the steps that only make the next power. */
INLINE long term_of(const polynomial *p, long step) { return step - (p->degree - TERMS); }

/* The spinor to which a step applies E. */
INLINE const cvec *operand_of(const lattice *lat, const polynomial *p, const polynomial_side *side, long step) {
    if (term_of(p, step) >= 0) return nth_spinor(lat, side->spinors, term_of(p, step));
    return step == 0 ? side->start : nth_spinor(lat, p->images, step - 1);
}

/* Writes one line of the spinor that a row of weights makes of the start and the first `count` images. */
static void weigh_images(const lattice *lat, const polynomial *p, const polynomial_side *side, long row, long count,
                         long line, cvec *out) {
    const long at = spinor_offset(lat, line);
    const double *weights = side->weights + row * (p->degree + 1);
    const vec *start = (const vec *)(side->start + at);
    combine_line(lat, (vec *)(out + at), start, weights[0], (const vec *)(p->images + at), count, weights + 1);
}

static void begin_step(const lattice *lat, const sandwich *op, const polynomial *p, const polynomial_side *side,
                       long step, long line) {
    const long term = term_of(p, step);
    if (term >= 0) weigh_images(lat, p, side, term, step, line, nth_spinor(lat, side->spinors, term));
    enter_line(lat, line, operand_of(lat, p, side, step), op->before, op->imaginary_sign);
}

static void end_step(const lattice *lat, const sandwich *op, const polynomial *p, const polynomial_side *side,
                     long step, long line) {
    const cvec *operand = operand_of(lat, p, side, step);
    cvec *image = nth_spinor(lat, p->images, step);
    leave_line(lat, op, line, image, operand);
    if (term_of(p, step) < 0) return;
    cvec *sum = nth_spinor(lat, side->spinors, TERMS + term_of(p, step));
    const long at = spinor_offset(lat, line);
    for (long i = at; i < at + lat->time.size; i++) PUT(sum[i], add(GET(operand[i]), GET(image[i])));
}

/* What is done at one vertex of a step. The left side passes the two vertices in the opposite order. */
INLINE arrival arrival_at(const lattice *lat, const polynomial *p, long step, long which, vec *sums) {
    if (term_of(p, step) < 0) return (arrival){0};
    cvec *kept = p->arrivals + VERTICES * term_of(p, step) * work_size(lat);
    if (sums == NULL) return (arrival){.keep = kept + which * work_size(lat)};
    return (arrival){.meet = kept + (SECOND_VERTEX - which) * work_size(lat), .sums = sums};
}

/* Takes all steps of a side, but for the end of the last. `sums` is NULL for the right side. */
static void take_steps(const lattice *lat, const sandwich *op, const polynomial *p, const polynomial_side *side,
                       vec *sums) {
    for (long step = 0; step < p->degree; step++) {
        /* One step ends and the next begins while each line is in the cache. */
#pragma omp for schedule(static)
        for (long line = 0; line < line_count(lat); line++) {
            if (step > 0) end_step(lat, op, p, side, step - 1, line);
            begin_step(lat, op, p, side, step, line);
        }
        vertex(lat, arrival_at(lat, p, step, FIRST_VERTEX, sums));
        propagate(lat, op->middle, op->imaginary_sign);
        vertex(lat, arrival_at(lat, p, step, SECOND_VERTEX, sums));
    }
}

static void add_polynomial(const lattice *lat, const sandwich *op, const polynomial *p, vec *sums) {
    take_steps(lat, op, p, &p->right, NULL);
#pragma omp for schedule(static)
    for (long line = 0; line < line_count(lat); line++) {
        end_step(lat, op, p, &p->right, p->degree - 1, line);
        weigh_images(lat, p, &p->right, TERMS, p->degree, line, p->xi);
    }

    const sandwich adjoint = {op->before, op->middle, op->after, op->diagonal, CONJUGATED};
    take_steps(lat, &adjoint, p, &p->left, sums);
#pragma omp for schedule(static)
    for (long line = 0; line < line_count(lat); line++) {
        end_step(lat, &adjoint, p, &p->left, p->degree - 1, line);
        lat->partial_sums[line] = 0;
        for (long term = 0; term < TERMS; term++) {
            cvec *x = nth_spinor(lat, p->right.spinors, term), *s_x = nth_spinor(lat, x, TERMS);
            cvec *z = nth_spinor(lat, p->left.spinors, term), *s_dagger_z = nth_spinor(lat, z, TERMS);
            lat->partial_sums[line] += gap_slope_of_line(lat, op, line, x, s_x, z, s_dagger_z, 0);
        }
    }
}

/* Adds ∂/∂field of Σ Re z† E x to `sums`, as gradient.h does. Returns the two terms' gap_slope. */
double EXPORT(add_polynomial)(const lattice *lat, const sandwich *op, const polynomial *p, vec *sums) {
#pragma omp parallel num_threads(lat->threads)
    add_polynomial(lat, op, p, sums);
    return total(lat->partial_sums, line_count(lat));
}
