/* The product of a sandwich and a spinor, where a run spends most of its time.

   Tables act in (θ, k), and the vertex V acts in (τ, x, y). The spinor goes back and forth in five passes:
   enter, vertex, propagate, vertex and leave. Each pass does all that it can on one line or one τ block while that
   is in the cache. */

#pragma once

#include <stddef.h>

#include "../core/fft.h"
#include "../core/lattice.h"
#include "../core/lines.h"
#include "../core/simd.h"
#include "vertex.h"

/* Multiplies a value by an entry of a table, or by its conjugate. */
INLINE cvec weigh(cvec value, const cvec *entry, float imaginary_sign) {
    cvec factor = load_interleaved(entry);
    factor.im *= imaginary_sign;
    return mul(value, factor);
}

/* Writes one line of lat->work = table · spinor, taken from θ to τ. */
static void enter_line(const lattice *lat, long line, const cvec *spinor, const cvec *table, float imaginary_sign) {
    const long n_slices = lat->time.size;
    const cvec *values = spinor + spinor_offset(lat, line);
    const cvec *factors = table + table_offset(lat, line);
    cvec *scratch = own_scratch(lat);
    for (long t = 0; t < n_slices; t++)
        PUT(scratch[t], weigh(load_interleaved(values + t), factors + t, imaginary_sign));
    line_from_waves(lat, lat->work, line, scratch);
}

static void enter(const lattice *lat, const cvec *spinor, const cvec *table, float imaginary_sign) {
#pragma omp for schedule(static)
    for (long line = 0; line < line_count(lat); line++) enter_line(lat, line, spinor, table, imaginary_sign);
}

/* Takes lat->work from τ to θ, multiplies it by a table, and takes it back. */
static void propagate(const lattice *lat, const cvec *table, float imaginary_sign) {
    const long n_slices = lat->time.size;
    cvec *scratch = own_scratch(lat);
#pragma omp for schedule(static)
    for (long line = 0; line < line_count(lat); line++) {
        const cvec *factors = table + table_offset(lat, line);
        line_to_waves(lat, lat->work, line, scratch);
        for (long t = 0; t < n_slices; t++) PUT(scratch[t], weigh(GET(scratch[t]), factors + t, imaginary_sign));
        line_from_waves(lat, lat->work, line, scratch);
    }
}

/* Writes one line of out = after · (lat->work, taken from τ to θ) + diagonal · spinor. */
static void leave_line(const lattice *lat, const sandwich *op, long line, cvec *out, const cvec *spinor) {
    const long n_slices = lat->time.size;
    const long in_spinor = spinor_offset(lat, line);
    const long in_table = table_offset(lat, line);
    const cvec *after = op->after;
    const cvec *diagonal = op->diagonal;
    const float sign = op->imaginary_sign;
    cvec *scratch = own_scratch(lat);
    line_to_waves(lat, lat->work, line, scratch);
    for (long t = 0; t < n_slices; t++) {
        cvec value = weigh(GET(scratch[t]), after + in_table + t, sign);
        if (diagonal != NULL)
            value = add(value, weigh(load_interleaved(spinor + in_spinor + t), diagonal + in_table + t, sign));
        store_interleaved(out + in_spinor + t, value);
    }
}

/* Does all passes of op · spinor but the last, which is leave_line on every line. */
static void begin_apply(const lattice *lat, const sandwich *op, const cvec *spinor) {
    enter(lat, spinor, op->before, op->imaginary_sign);
    vertex(lat, (arrival_use){0});
    if (op->middle != NULL) {
        propagate(lat, op->middle, op->imaginary_sign);
        vertex(lat, (arrival_use){0});
    }
}

/* out = op · spinor, where `out` may be the spinor itself. */
static void apply(const lattice *lat, const sandwich *op, cvec *out, const cvec *spinor) {
    begin_apply(lat, op, spinor);
#pragma omp for schedule(static)
    for (long line = 0; line < line_count(lat); line++) leave_line(lat, op, line, out, spinor);
}

/* Here and in every header, a parallel region only calls static functions. clang compiles the region's own body
   without the variant's instruction set, so vector code cannot stand there. */
void EXPORT(apply)(const lattice *lat, const sandwich *op, cvec *out, const cvec *spinor) {
#pragma omp parallel num_threads(lat->threads)
    apply(lat, op, out, spinor);
}
