/* Re Tr E and its derivatives, for the operator E of mean_field.h. docs/algorithm.md derives the formula

       Tr E = 2 Σ_k Σ(k) / S̄(k) − 2 Σ_{q ≠ 0} P(q) Π(q),    with the bubble Π(q) = Σ_k Gy(k − q) / S̄(k).

   P is the field's power spectrum. Π is a convolution, and so a product in real space. Tr E is linear in 1/S̄, so its
   slope in the gap m² is the same formula with the slope of 1/S̄, which is Gy/S̄². */

#pragma once

#include <stdbool.h>
#include <stddef.h>

#include "../core/fft.h"
#include "../core/lattice.h"
#include "../core/lines.h"
#include "../core/simd.h"
#include "../core/sums.h"

/* Nothing here has a spin, so the two spins of a work array serve as two channels. In lat->work, they carry a
   quantity and its slope in m². In the field's modes, they carry φx + iφy and φz. */
enum { VALUE_CHANNEL, SLOPE_CHANNEL };
enum { XY_CHANNEL, Z_CHANNEL };

/* binding.py mirrors this structure. The slopes are in m², and are written only together with a gradient. */
typedef struct {
    double trace;             /* Re Tr E */
    double trace_slope;       /* that of Re Tr E */
    double log_modulus_slope; /* that of Σ log|S̄| */
} trace_result;

/* ---- Sums in double precision ---- */

/* The sums that are taken along the way. Each has one partial sum for every k block. */
typedef enum { SELF_ENERGY_SUM, SELF_ENERGY_SLOPE, LOG_MODULUS_SLOPE, BUBBLE_SUM, BUBBLE_SLOPE } trace_sum;

/* A sum for each lane. It is a plain array, since compilers split a vector of so many doubles by way of the stack. */
typedef double lane_sums[LANES];

INLINE void accumulate(lane_sums sums, vec terms) {
    for (int lane = 0; lane < LANES; lane++) sums[lane] += terms[lane];
}

INLINE void record_sum(const lattice *lat, trace_sum which, long k_block, const lane_sums sums) {
    double sum = 0;
    for (int lane = 0; lane < LANES; lane++) sum += sums[lane];
    lat->partial_sums[which * lat->k_blocks + k_block] = sum;
}

INLINE double recorded_total(const lattice *lat, trace_sum which) {
    return total(lat->partial_sums + which * lat->k_blocks, lat->k_blocks);
}

/* ---- The passes, in their order ---- */

/* lat->work = 1/S̄, and its slope if there are two channels, taken from θ to τ. It also takes the sums with Σ. */
static void enter_inverse_mean(const lattice *lat, const sandwich *op, const cvec *self_energy, long channels) {
    const long n_slices = lat->time.size;
    cvec *scratch = own_scratch(lat);
#pragma omp for schedule(static)
    for (long k_block = 0; k_block < lat->k_blocks; k_block++)
        for (long channel = 0; channel < channels; channel++) {
            const long line = line_of(k_block, channel);
            lane_sums sum = {0};
            lane_sums log_slope = {0};
            for (long t = 0; t < n_slices; t++) {
                const long at = k_block * n_slices + t;
                /* The product of the tables after and before is −1/S̄. */
                cvec value = scale(mul(load_interleaved(op->after + at), load_interleaved(op->before + at)), -1);
                if (channel == SLOPE_CHANNEL) {
                    const cvec ratio = mul(value, load_interleaved(op->middle + at)); /* Gy/S̄ */
                    accumulate(log_slope, -ratio.re);
                    value = mul(value, ratio);
                }
                accumulate(sum, mul(value, load_interleaved(self_energy + at)).re);
                PUT(scratch[t], value);
            }
            record_sum(lat, channel == SLOPE_CHANNEL ? SELF_ENERGY_SLOPE : SELF_ENERGY_SUM, k_block, sum);
            record_sum(lat, LOG_MODULUS_SLOPE, k_block, log_slope); /* The slope's channel writes last. */
            line_from_waves(lat, lat->work, line, scratch);
        }
}

/* Takes lat->work on to real space, multiplies it by Gy there, and comes back to momenta. Dropping the imaginary part
   in real space keeps only the part of Re Π that is even in q, which is all that P can see. */
static void convolve_with_gy(const lattice *lat, const cvec *gy_sites, long channels) {
    const long sites = lat->space.size;
#pragma omp for schedule(static)
    for (long tau_block = 0; tau_block < lat->tau_blocks; tau_block++)
        for (long channel = 0; channel < channels; channel++) {
            const cvec *gy = gy_sites + tau_block * sites;
            cvec *plane = plane_of(lat, lat->work, tau_block, channel);
            to_sites(lat, plane);
            for (long site = 0; site < sites; site++) {
                plane[site].re = mul(GET(plane[site]), GET(gy[site])).re;
                plane[site].im = (vec){0};
            }
            to_momenta(lat, plane);
        }
}

/* Fills the work array `modes` with the field's transform in space. */
static void field_to_momenta(const lattice *lat, cvec *modes) {
    const long sites = lat->space.size;
#pragma omp for schedule(static)
    for (long tau_block = 0; tau_block < lat->tau_blocks; tau_block++) {
        cvec *xy_plane = plane_of(lat, modes, tau_block, XY_CHANNEL);
        cvec *z_plane = plane_of(lat, modes, tau_block, Z_CHANNEL);
        const vec *block = lat->field + field_offset(lat, tau_block);
        for (long site = 0; site < sites; site++) {
            const vec *phi = block + COMPONENTS * site;
            PUT(xy_plane[site], ((cvec){phi[X], phi[Y]}));
            PUT(z_plane[site], ((cvec){phi[Z], {0}}));
        }
        /* The places beyond the lattice would enter the sums, and other functions leave numbers there. */
        for (long place = sites; place < lat->plane_stride; place++) {
            xy_plane[place] = (cvec){0};
            z_plane[place] = (cvec){0};
        }
        to_momenta(lat, xy_plane);
        to_momenta(lat, z_plane);
    }
}

/* Sums P · Π over all modes. For a gradient, it also multiplies the field's modes by Π and takes them back to τ. */
static void weigh_by_bubble(const lattice *lat, cvec *modes, bool with_gradient) {
    const long n_slices = lat->time.size;
    cvec *bubble = own_scratch(lat);
    cvec *slope = bubble + scratch_line_size(lat);
    cvec *phi = slope + scratch_line_size(lat);
#pragma omp for schedule(static)
    for (long k_block = 0; k_block < lat->k_blocks; k_block++) {
        line_to_waves(lat, lat->work, line_of(k_block, VALUE_CHANNEL), bubble);
        if (with_gradient) line_to_waves(lat, lat->work, line_of(k_block, SLOPE_CHANNEL), slope);
        lane_sums sum = {0};
        lane_sums slope_sum = {0};
        for (long channel = XY_CHANNEL; channel <= Z_CHANNEL; channel++) {
            line_to_waves(lat, modes, line_of(k_block, channel), phi);
            if (k_block == 0) { /* The uniform mode lies first. It is left out, since S̄ already holds it. */
                phi[0].re[0] = 0;
                phi[0].im[0] = 0;
            }
            for (long t = 0; t < n_slices; t++) {
                const vec power = phi[t].re * phi[t].re + phi[t].im * phi[t].im;
                accumulate(sum, power * bubble[t].re);
                if (with_gradient) accumulate(slope_sum, power * slope[t].re);
                phi[t].re *= bubble[t].re;
                phi[t].im *= bubble[t].re;
            }
            if (with_gradient) line_from_waves(lat, modes, line_of(k_block, channel), phi);
        }
        record_sum(lat, BUBBLE_SUM, k_block, sum);
        record_sum(lat, BUBBLE_SLOPE, k_block, slope_sum);
    }
}

/* sums = factor · the field whose transform in space is `modes`. */
static void momenta_to_sums(const lattice *lat, cvec *modes, vec *sums, float factor) {
    const long sites = lat->space.size;
#pragma omp for schedule(static)
    for (long tau_block = 0; tau_block < lat->tau_blocks; tau_block++) {
        cvec *xy_plane = plane_of(lat, modes, tau_block, XY_CHANNEL);
        cvec *z_plane = plane_of(lat, modes, tau_block, Z_CHANNEL);
        to_sites(lat, xy_plane);
        to_sites(lat, z_plane);
        vec *block = sums + field_offset(lat, tau_block);
        for (long site = 0; site < sites; site++) {
            vec *sum = block + COMPONENTS * site;
            sum[X] = factor * xy_plane[site].re;
            sum[Y] = factor * xy_plane[site].im;
            sum[Z] = factor * z_plane[site].re;
        }
    }
}

/* Writes Re Tr E to `result`. `gy_sites` is Gy in real space, as [τ block][site], and `spare` is a work array.

   Unless `sums` is NULL, it is overwritten with weight · ∂/∂field of Re Tr E at fixed m², in the layout that
   gradient.h adds to. The result then has its slopes too. */
void EXPORT(trace)(const lattice *lat, const sandwich *op, const cvec *self_energy, const cvec *gy_sites, cvec *spare,
                   vec *sums, double weight, trace_result *result) {
    const bool with_gradient = sums != NULL;
    const long channels = with_gradient ? 2 : 1;
    const double gradient_factor = -4 * weight; /* The formula gives −2, and P is a square, which gives 2. */
#pragma omp parallel num_threads(lat->threads)
    {
        enter_inverse_mean(lat, op, self_energy, channels);
        convolve_with_gy(lat, gy_sites, channels);
        field_to_momenta(lat, spare);
        weigh_by_bubble(lat, spare, with_gradient);
        if (with_gradient) momenta_to_sums(lat, spare, sums, gradient_factor);
    }
    result->trace = SPINS * (recorded_total(lat, SELF_ENERGY_SUM) - recorded_total(lat, BUBBLE_SUM));
    if (with_gradient) {
        result->trace_slope = SPINS * (recorded_total(lat, SELF_ENERGY_SLOPE) - recorded_total(lat, BUBBLE_SLOPE));
        result->log_modulus_slope = recorded_total(lat, LOG_MODULUS_SLOPE);
    }
}
