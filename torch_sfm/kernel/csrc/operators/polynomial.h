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

/* binding.py mirrors this structure. */
typedef struct {
    long degree;
    const double *weights; /* those of the right side, of the left side, and of ξ */
    const cvec *source;    /* the pseudofermion ζ */
    cvec *memory;          /* polynomial_spinors says how much */
} polynomial;

typedef struct {
    const double *weights; /* [TERMS][degree + 1] */
    const cvec *start;     /* a spinor: ζ or ξ */
    cvec *images;          /* [degree] spinors */
    cvec *terms;           /* [TERMS] spinors: x or z */
} polynomial_side;

/* A polynomial's weights and memory, cut into their parts. */
typedef struct {
    long degree;
    polynomial_side right;
    polynomial_side left;
    const double *xi_weights; /* [TERMS] */
    cvec *arrivals;           /* [TERMS][VERTICES] work arrays, in real space */
} sides;

/* Where each part begins in the memory, counted in spinors. The arrivals follow the images. The left side's image s
   overwrites the right side's image s − 2. The right side's last two survive, since slope_of_term reads them. */
enum { X_AT = 0, Z_AT = X_AT + TERMS, XI_AT = Z_AT + TERMS, LEFT_IMAGES_AT, RIGHT_IMAGES_AT = LEFT_IMAGES_AT + TERMS };

/* How many spinors of memory polynomials of this degree need. */
long EXPORT(polynomial_spinors)(const lattice *lat, long degree) {
    const long spinor_size = spinor_offset(lat, line_count(lat));
    return RIGHT_IMAGES_AT + degree + (TERMS * VERTICES * work_size(lat) + spinor_size - 1) / spinor_size;
}

static sides sides_of(const lattice *lat, const polynomial *p) {
    const long per_side = TERMS * (p->degree + 1);
    cvec *memory = p->memory;
    return (sides){
        .degree = p->degree,
        .right = {p->weights, p->source, nth_spinor(lat, memory, RIGHT_IMAGES_AT), nth_spinor(lat, memory, X_AT)},
        .left = {p->weights + per_side, nth_spinor(lat, memory, XI_AT), nth_spinor(lat, memory, LEFT_IMAGES_AT),
                 nth_spinor(lat, memory, Z_AT)},
        .xi_weights = p->weights + 2 * per_side,
        .arrivals = nth_spinor(lat, memory, RIGHT_IMAGES_AT + p->degree),
    };
}

/* The term on whose spinor a step acts. It is negative for the steps that only make the next power. */
INLINE long term_of(const sides *p, long step) { return step - (p->degree - TERMS); }

/* The spinor to which a step applies E. */
INLINE const cvec *operand_of(const lattice *lat, const sides *p, const polynomial_side *side, long step) {
    if (term_of(p, step) >= 0) return nth_spinor(lat, side->terms, term_of(p, step));
    return step == 0 ? side->start : nth_spinor(lat, side->images, step - 1);
}

INLINE vec *line_in(const lattice *lat, const cvec *spinor, long line) {
    return (vec *)(spinor + spinor_offset(lat, line));
}

/* ---- Work on one line ---- */

static void begin_step(const lattice *lat, const sandwich *op, const sides *p, const polynomial_side *side,
                       long step, long line) {
    const cvec *operand = operand_of(lat, p, side, step);
    if (term_of(p, step) >= 0) {
        const double *weights = side->weights + term_of(p, step) * (p->degree + 1);
        combine_line(lat, line_in(lat, operand, line), line_in(lat, side->start, line), weights[0],
                     line_in(lat, side->images, line), step, weights + 1);
    }
    enter_line(lat, line, operand, op->before, op->imaginary_sign);
}

static void end_step(const lattice *lat, const sandwich *op, const sides *p, const polynomial_side *side,
                     long step, long line) {
    leave_line(lat, op, line, nth_spinor(lat, side->images, step), operand_of(lat, p, side, step));
}

/* One line of a term's gap_slope, once the left side has ended that term's step. */
static double slope_of_term(const lattice *lat, const sandwich *op, const sides *p, long step, long line) {
    const double one = 1;
    const vec *x = line_in(lat, operand_of(lat, p, &p->right, step), line);
    const vec *z = line_in(lat, operand_of(lat, p, &p->left, step), line);
    cvec *s_x = own_scratch(lat);
    cvec *s_dagger_z = s_x + scratch_line_size(lat);
    combine_line(lat, (vec *)s_x, x, 1, line_in(lat, nth_spinor(lat, p->right.images, step), line), 1, &one);
    combine_line(lat, (vec *)s_dagger_z, z, 1, line_in(lat, nth_spinor(lat, p->left.images, step), line), 1, &one);
    return gap_slope_of_line(lat, op, line, (const cvec *)x, s_x, (const cvec *)z, s_dagger_z, 0);
}

/* ---- The two sides. In both, one step ends and the next begins while each line is in the cache. ---- */

INLINE cvec *kept_arrival(const lattice *lat, const sides *p, long step, long which) {
    return term_of(p, step) < 0 ? NULL : p->arrivals + (VERTICES * term_of(p, step) + which) * work_size(lat);
}

static void right_side(const lattice *lat, const sandwich *op, const sides *p) {
    for (long step = 0; step < p->degree; step++) {
#pragma omp for schedule(static)
        for (long line = 0; line < line_count(lat); line++) {
            if (step > 0) end_step(lat, op, p, &p->right, step - 1, line);
            begin_step(lat, op, p, &p->right, step, line);
        }
        vertex(lat, (arrival_use){.keep = kept_arrival(lat, p, step, FIRST_VERTEX)});
        propagate(lat, op->middle, AS_GIVEN);
        vertex(lat, (arrival_use){.keep = kept_arrival(lat, p, step, SECOND_VERTEX)});
    }
}

/* Ends the right side's last step, and makes ξ. */
static void make_xi(const lattice *lat, const sandwich *op, const sides *p, long line) {
    end_step(lat, op, p, &p->right, p->degree - 1, line);
    const cvec *of_terms = nth_spinor(lat, p->right.images, p->degree - TERMS);
    combine_line(lat, line_in(lat, p->left.start, line), line_in(lat, p->right.start, line), 1,
                 line_in(lat, of_terms, line), TERMS, p->xi_weights);
}

static void left_side(const lattice *lat, const sandwich *op, const sides *p, vec *sums) {
    const sandwich adjoint = {op->before, op->middle, op->after, op->diagonal, CONJUGATED};
    for (long step = 0; step <= p->degree; step++) {
#pragma omp for schedule(static)
        for (long line = 0; line < line_count(lat); line++) {
            if (step == 0) {
                make_xi(lat, op, p, line);
                lat->partial_sums[line] = 0;
            } else {
                end_step(lat, &adjoint, p, &p->left, step - 1, line);
            }
            if (term_of(p, step - 1) >= 0) lat->partial_sums[line] += slope_of_term(lat, op, p, step - 1, line);
            if (step < p->degree) begin_step(lat, &adjoint, p, &p->left, step, line);
        }
        if (step == p->degree) return;
        vertex(lat, (arrival_use){.meet = kept_arrival(lat, p, step, SECOND_VERTEX), .sums = sums});
        propagate(lat, op->middle, CONJUGATED);
        vertex(lat, (arrival_use){.meet = kept_arrival(lat, p, step, FIRST_VERTEX), .sums = sums});
    }
}

/* Adds ∂/∂field of Σ Re z† E x to `sums`, as gradient.h does. Returns the two terms' gap_slope. */
double EXPORT(add_polynomial)(const lattice *lat, const sandwich *op, const polynomial *p, vec *sums) {
    const sides both = sides_of(lat, p);
#pragma omp parallel num_threads(lat->threads)
    {
        right_side(lat, op, &both);
        left_side(lat, op, &both, sums);
    }
    return total(lat->partial_sums, line_count(lat));
}
