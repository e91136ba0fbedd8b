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

/* Multiplies a value by an entry of a table, or by its conjugate. */
INLINE cvec weigh(cvec value, const cvec *entry, float imaginary_sign) {
    cvec factor = load_interleaved(entry);
    factor.im *= imaginary_sign;
    return mul(value, factor);
}

/* work = table · spinor, taken from θ to τ. */
static void enter(const lattice *lat, cvec *work, const cvec *spinor, const cvec *table, float imaginary_sign) {
    const long n_slices = lat->time.size;
    cvec *scratch = own_scratch(lat);
#pragma omp for schedule(static)
    for (long line = 0; line < line_count(lat); line++) {
        const cvec *values = spinor + spinor_offset(lat, line);
        const cvec *factors = table + table_offset(lat, line);
        for (long t = 0; t < n_slices; t++)
            PUT(scratch[t], weigh(load_interleaved(values + t), factors + t, imaginary_sign));
        line_from_waves(lat, work, line, scratch);
    }
}

/* Takes `work` from τ to θ, multiplies it by a table, and takes it back. */
static void propagate(const lattice *lat, cvec *work, const cvec *table, float imaginary_sign) {
    const long n_slices = lat->time.size;
    cvec *scratch = own_scratch(lat);
#pragma omp for schedule(static)
    for (long line = 0; line < line_count(lat); line++) {
        const cvec *factors = table + table_offset(lat, line);
        line_to_waves(lat, work, line, scratch);
        for (long t = 0; t < n_slices; t++) PUT(scratch[t], weigh(GET(scratch[t]), factors + t, imaginary_sign));
        line_from_waves(lat, work, line, scratch);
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

/* to = φ·σ from, for one τ block of two work arrays, which may be the same. `from` holds sites, and `to` momenta. */
static void scatter_block(const lattice *lat, long tau_block, cvec *from, cvec *to) {
    const long sites = lat->space.size;
    const vec *phi = lat->field + field_offset(lat, tau_block);
    cvec *from_up = plane_of(lat, from, tau_block, SPIN_UP);
    cvec *from_down = plane_of(lat, from, tau_block, SPIN_DOWN);
    cvec *to_up = plane_of(lat, to, tau_block, SPIN_UP);
    cvec *to_down = plane_of(lat, to, tau_block, SPIN_DOWN);

    for (long site = 0; site < sites; site++) {
        const vec x = phi[COMPONENTS * site + X];
        const vec y = phi[COMPONENTS * site + Y];
        const vec z = phi[COMPONENTS * site + Z];
        const cvec up = GET(from_up[site]);
        const cvec down = GET(from_down[site]);
        /* φ·σ has the rows (z, x − iy) and (x + iy, −z). */
        to_up[site].re = z * up.re + x * down.re + y * down.im;
        to_up[site].im = z * up.im + x * down.im - y * down.re;
        to_down[site].re = x * up.re - y * up.im - z * down.re;
        to_down[site].im = x * up.im + y * up.re - z * down.im;
    }
    fft(&lat->space, to_down);
    fft(&lat->space, to_up);
}

/* to = V from, for work arrays that hold momenta. If they differ, `from` is left in real space for the gradient. */
static void vertex(const lattice *lat, cvec *from, cvec *to) {
#pragma omp for schedule(static)
    for (long tau_block = 0; tau_block < lat->tau_blocks; tau_block++) {
        for (long spin = 0; spin < SPINS; spin++) ifft(&lat->space, plane_of(lat, from, tau_block, spin));
        scatter_block(lat, tau_block, from, to);
    }
}

/* Does all passes of op · spinor but the last, which is leave_line on every line. */
static void begin_apply(const lattice *lat, const sandwich *op, const cvec *spinor) {
    enter(lat, lat->work, spinor, op->before, op->imaginary_sign);
    vertex(lat, lat->work, lat->work);
    if (op->middle != NULL) {
        propagate(lat, lat->work, op->middle, op->imaginary_sign);
        vertex(lat, lat->work, lat->work);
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
