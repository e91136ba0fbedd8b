/* What depends on the field only through the gap m², the square of its uniform part.

   S̄ = Kx − Σ − m² Gy stands in for the Fourier diagonal of the Schur complement. With A = |S̄|^½ and B = S̄/A, the
   operator E is the sandwich with after = −1/B, middle = Gy, before = 1/A and diagonal = (Σ + m² Gy)/S̄. */

#pragma once

#include "../core/lattice.h"
#include "../core/simd.h"
#include "../core/sums.h"

static void scale_by_mean(const lattice *lat, const sandwich *op, const cvec *kx, const cvec *self_energy, double gap) {
    const long table_size = lat->k_blocks * lat->table_rows * lat->time.size;
#pragma omp for schedule(static)
    for (long i = 0; i < table_size; i++) {
        const cvec shift = add(load_interleaved(self_energy + i), scale(load_interleaved(op->middle + i), gap));
        const cvec mean = sub(load_interleaved(kx + i), shift); /* S̄ */
        const vec inverse_square = 1 / (mean.re * mean.re + mean.im * mean.im);
        const vec inverse_modulus = square_root(inverse_square);
        const vec inverse_a = square_root(inverse_modulus);
        const vec inverse_a_cubed = inverse_modulus * inverse_a;
        store_interleaved((cvec *)op->before + i, (cvec){inverse_a, {0}});

        const cvec minus_inverse_b = {-inverse_a_cubed * mean.re, inverse_a_cubed * mean.im};
        store_interleaved((cvec *)op->after + i, minus_inverse_b);

        const cvec inverse_mean = {inverse_square * mean.re, -inverse_square * mean.im};
        store_interleaved((cvec *)op->diagonal + i, mul(shift, inverse_mean));
    }
}

/* Overwrites the tables after, before and diagonal of `op`, whose middle must be Gy, so that it is E. */
void EXPORT(scale_by_mean)(const lattice *lat, const sandwich *op, const cvec *kx, const cvec *self_energy,
                           double gap) {
#pragma omp parallel num_threads(lat->threads)
    scale_by_mean(lat, op, kx, self_energy, gap);
}

/* With ratio = −Gy/S̄, the slope of log S̄ in m² is `ratio`. So that of log A is Re ratio / 2, and that of log B is
   ratio − Re ratio / 2. S̃ = B⁻¹ S A⁻¹ depends on m² only through A and B.
   The four pointers are to the start of the line in their spinors. */
static double gap_slope_of_line(const lattice *lat, const sandwich *op, long line, const cvec *x, const cvec *s_x,
                                const cvec *z, const cvec *s_dagger_z, float flavors) {
    const long line_in_table = table_offset(lat, line);
    vec sum = {0};
    for (long t = 0; t < lat->time.size; t++) {
        const long entry = line_in_table + t;
        const cvec minus_inverse = mul(load_interleaved(op->after + entry), load_interleaved(op->before + entry));
        const cvec ratio = mul(minus_inverse, load_interleaved(op->middle + entry));

        /* A's slope stands between S̃†z and x, and B's between z and S̃x. */
        const cvec right_of_a = load_interleaved(x + t);
        const cvec left_of_b = load_interleaved(z + t);
        const cvec left_of_a = load_interleaved(s_dagger_z + t);
        const cvec right_of_b = mul((cvec){ratio.re, 2 * ratio.im}, load_interleaved(s_x + t));
        sum += ratio.re * (left_of_a.re * right_of_a.re + left_of_a.im * right_of_a.im - flavors) +
               left_of_b.re * right_of_b.re + left_of_b.im * right_of_b.im;
    }
    return lane_sum(sum);
}

static void gap_slope_by_line(const lattice *lat, const sandwich *op, const cvec *x, const cvec *s_x, const cvec *z,
                              const cvec *s_dagger_z, double flavors) {
#pragma omp for schedule(static)
    for (long line = 0; line < line_count(lat); line++) {
        const long at = spinor_offset(lat, line);
        lat->partial_sums[line] = gap_slope_of_line(lat, op, line, x + at, s_x + at, z + at, s_dagger_z + at, flavors);
    }
}

/* *result = ∂/∂m² of −2 Re z† S̃ x − 2 · flavors · Σ log|S̄|, at fixed x and z, where S̃ = 1 + op. */
void EXPORT(gap_slope)(const lattice *lat, const sandwich *op, const cvec *x, const cvec *s_x, const cvec *z,
                       const cvec *s_dagger_z, double flavors, double *result) {
#pragma omp parallel num_threads(lat->threads)
    gap_slope_by_line(lat, op, x, s_x, z, s_dagger_z, flavors);
    *result = total(lat->partial_sums, line_count(lat));
}
