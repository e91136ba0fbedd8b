/* The gradient of |p(E) ζ|², for a polynomial p with the coefficients c. It needs no inner product and no test.

   E = D + after · W · before, with W = V · middle · V. The powers x_k = before · Eᵏ ζ follow from

       x_k = D x_(k−1) + t W x_(k−1),    with t = after · before,

   which joins the last pass of one application to the first of the next. The gradient is then found by going through
   the same steps backwards, as autograd would:

       λ_k = c_k y + D† λ_(k+1) + W† t† λ_(k+1),    with y = −Σ c_k x_k / before².

   On the way forward, the spinor that arrives at each vertex is kept. On the way back, it meets the one that arrives
   from the other side, and the two add a term to the gradient, as in gradient.h. */

#pragma once

#include "../core/fft.h"
#include "../core/lattice.h"
#include "../core/lines.h"
#include "../core/simd.h"
#include "../core/sums.h"
#include "apply.h"
#include "vertex.h"

/* binding.py mirrors this structure. Its spinors are not interleaved. */
typedef struct {
    long degree;
    const double *coefficients; /* [degree + 1] */
    cvec *powers;               /* [degree + 1] spinors: the x_k */
    cvec *seed;                 /* a spinor: y */
    cvec *adjoint;              /* a spinor: the latest λ */
    cvec *arrivals;             /* [degree][FIRST_VERTEX, SECOND_VERTEX] work arrays, in real space */
} polynomial;

enum { FIRST_VERTEX, SECOND_VERTEX, VERTICES };

INLINE cvec *power_of(const lattice *lat, const polynomial *p, long k, long line) {
    return p->powers + spinor_offset(lat, k * line_count(lat) + line);
}

INLINE cvec *arrival_of(const lattice *lat, const polynomial *p, long k, long which) {
    return p->arrivals + (VERTICES * k + which) * work_size(lat);
}

INLINE vec real_product(cvec a, cvec b) { return a.re * b.re + a.im * b.im; }

/* The table t at one entry. `before` is real. */
INLINE cvec joined_table(const sandwich *op, long entry) {
    return scale_lanes(load_interleaved(op->after + entry), load_interleaved(op->before + entry).re);
}

/* ---- The way forward ---- */

/* Makes x_k, from W x_(k−1) in lat->work or from the source. Unless it is the last, it goes on into lat->work. */
static void next_power(const lattice *lat, const sandwich *op, const polynomial *p, long k, const cvec *source) {
    const long n_slices = lat->time.size;
    cvec *scratch = own_scratch(lat);
#pragma omp for schedule(static)
    for (long line = 0; line < line_count(lat); line++) {
        const long at = table_offset(lat, line);
        cvec *power = power_of(lat, p, k, line);
        const cvec *last = k > 0 ? power_of(lat, p, k - 1, line) : source + spinor_offset(lat, line);
        if (k > 0) line_to_waves(lat, lat->work, line, scratch);
        for (long t = 0; t < n_slices; t++) {
            const cvec value = k > 0 ? add(mul(GET(scratch[t]), joined_table(op, at + t)),
                                           mul(GET(last[t]), load_interleaved(op->diagonal + at + t)))
                                     : mul(load_interleaved(last + t), load_interleaved(op->before + at + t));
            PUT(power[t], value);
            PUT(scratch[t], value);
        }
        if (k < p->degree) line_from_waves(lat, lat->work, line, scratch);
    }
}

/* ---- The way back ---- */

/* Makes one line of y, and begins the line's slope in the gap m² with that of the factor 1/before². */
static void make_seed(const lattice *lat, const sandwich *op, const polynomial *p, long line) {
    const long n_slices = lat->time.size;
    const long at = table_offset(lat, line);
    cvec *seed = p->seed + spinor_offset(lat, line);
    vec slope = {0};
    for (long t = 0; t < n_slices; t++) {
        cvec sum = {0};
        for (long k = 0; k <= p->degree; k++)
            sum = add(sum, scale(GET(power_of(lat, p, k, line)[t]), p->coefficients[k]));
        const vec before = load_interleaved(op->before + at + t).re;
        const cvec y = scale_lanes(sum, -1 / (before * before));
        PUT(seed[t], y);
        slope -= mul(joined_table(op, at + t), load_interleaved(op->middle + at + t)).re * real_product(y, sum);
    }
    lat->partial_sums[line] = lane_sum(slope);
}

/* Makes λ_k, and adds its share of the slope in m². Unless it is the last, t† λ_k goes on into lat->work.

   With ratio = t · middle, both t and 1 + D have the relative slope −ratio, and `before` has −Re ratio / 2. */
static void next_adjoint(const lattice *lat, const sandwich *op, const polynomial *p, long k) {
    const long n_slices = lat->time.size;
    const float coefficient = p->coefficients[k];
    cvec *scratch = own_scratch(lat);
#pragma omp for schedule(static)
    for (long line = 0; line < line_count(lat); line++) {
        if (k == p->degree) make_seed(lat, op, p, line);
        else line_to_waves(lat, lat->work, line, scratch);
        const long at = table_offset(lat, line);
        const cvec *seed = p->seed + spinor_offset(lat, line);
        const cvec *power = power_of(lat, p, k, line);
        cvec *adjoint = p->adjoint + spinor_offset(lat, line);
        vec slope = {0};
        for (long t = 0; t < n_slices; t++) {
            const cvec later = k < p->degree ? GET(adjoint[t]) : (cvec){0}; /* λ_(k+1) */
            cvec value = add(scale(GET(seed[t]), coefficient), weigh(later, op->diagonal + at + t, CONJUGATED));
            if (k < p->degree) value = add(value, GET(scratch[t]));
            const cvec table = joined_table(op, at + t);
            const cvec ratio = mul(table, load_interleaved(op->middle + at + t));
            slope += 2 * real_product(k > 0 ? add(value, later) : later, mul(ratio, GET(power[t])));
            if (k == 0) slope += ratio.re * real_product(value, GET(power[t]));
            PUT(adjoint[t], value);
            PUT(scratch[t], mul(value, conjugate(table)));
        }
        lat->partial_sums[line] += lane_sum(slope);
        if (k > 0) line_from_waves(lat, lat->work, line, scratch);
    }
}

static void add_polynomial(const lattice *lat, const sandwich *op, const polynomial *p, const cvec *source, vec *sums) {
    next_power(lat, op, p, 0, source);
    for (long k = 0; k < p->degree; k++) {
        vertex(lat, (arrival){.keep = arrival_of(lat, p, k, FIRST_VERTEX)});
        propagate(lat, op->middle, AS_GIVEN);
        vertex(lat, (arrival){.keep = arrival_of(lat, p, k, SECOND_VERTEX)});
        next_power(lat, op, p, k + 1, source);
    }
    next_adjoint(lat, op, p, p->degree);
    for (long k = p->degree - 1; k >= 0; k--) {
        vertex(lat, (arrival){.meet = arrival_of(lat, p, k, SECOND_VERTEX), .sums = sums});
        propagate(lat, op->middle, CONJUGATED);
        vertex(lat, (arrival){.meet = arrival_of(lat, p, k, FIRST_VERTEX), .sums = sums});
        next_adjoint(lat, op, p, k);
    }
}

/* Adds −½ ∂/∂field of |p(E) source|² at fixed m² to `sums`, in the layout of gradient.h. Returns its slope in m². */
double EXPORT(add_polynomial)(const lattice *lat, const sandwich *op, const polynomial *p, const cvec *source,
                              vec *sums) {
#pragma omp parallel num_threads(lat->threads)
    add_polynomial(lat, op, p, source, sums);
    return total(lat->partial_sums, line_count(lat));
}
