/* A whole force of the filtered action in one call, from the field's modes to those of the gradient.

   It takes the steps of `FermionAction.mode_gradient`, for the built-in vertex. The field never leaves the kernel's
   layout on the way, and Python is not woken between them. */

#pragma once

#include <stdbool.h>
#include <stddef.h>

#include "../core/fft.h"
#include "../core/lattice.h"
#include "../core/simd.h"
#include "../core/sums.h"
#include "../operators/fields.h"
#include "../operators/mean_field.h"
#include "../operators/modes.h"
#include "../operators/polynomial.h"
#include "../operators/trace.h"

/* What a force needs of the model and of the metric. binding.py mirrors this structure. */
typedef struct {
    const double *field_scale;    /* from the coordinates to the modes of φ, as in modes.h */
    const double *gradient_scale; /* from the modes of the gradient to the coordinates */
    const double *stiffness;      /* the free boson's gradient is this times the coordinates */
    const float *couplings;       /* [place]: the vertex is this times φ */
    const cvec *kx;               /* the tables of mean_field.h and trace.h */
    const cvec *self_energy;
    const cvec *gy_sites;
    long components;
    long first_axis; /* the axis of spin to which component 0 couples */
    long flavors;
    bool is_exponential; /* whether the slices are, so that the kernel's vertex is 2 tanh(V/2) */
} force_tables;

/* A length below this is taken as this, which avoids 0/0. */
#define TINY_SQUARE 1e-20f

/* tanh(x)/x from x², by Lambert's continued fraction. It is right to single precision up to x = 3, far beyond any
   usable time step. An error would only cost acceptance. */
INLINE vec tanh_ratio(vec square) {
    return (135135 + square * (17325 + square * (378 + square))) /
           (135135 + square * (62370 + square * (3150 + 28 * square)));
}

/* Sets lat->field from φ, whose modes in space are in lat->work. It keeps the factor by which the slicing stretches
   each vector, and the sum of each component over each τ block. */
static void make_vertex(const lattice *lat, const force_tables *tables, vec *stretches, vec *block_sums) {
    const long sites = lat->space.size;
    const float norm = 1.0 / (lat->time.size * sites);
#pragma omp for schedule(static)
    for (long tau_block = 0; tau_block < lat->tau_blocks; tau_block++) {
        for (long spin = 0; spin < SPINS; spin++) to_sites(lat, plane_of(lat, lat->work, tau_block, spin));
        vec *field = lat->field + field_offset(lat, tau_block);
        vec sums[COMPONENTS] = {0};
        for (long site = 0; site < sites; site++) {
            vec v[COMPONENTS] = {0};
            UNROLL for (long axis = 0; axis < COMPONENTS; axis++) {
                const long c = axis - tables->first_axis;
                if (0 <= c && c < tables->components)
                    v[axis] = tables->couplings[site] * component_in_work(lat, tau_block, c)[PARTS * site];
            }
            vec stretch = (vec){0} + 1;
            if (tables->is_exponential) {
                stretch = tanh_ratio((v[X] * v[X] + v[Y] * v[Y] + v[Z] * v[Z]) / 4);
                stretches[tau_block * sites + site] = stretch;
            }
            UNROLL for (long axis = 0; axis < COMPONENTS; axis++) {
                sums[axis] += stretch * v[axis];
                field[COMPONENTS * site + axis] = norm * stretch * v[axis];
            }
        }
        for (long axis = 0; axis < COMPONENTS; axis++) block_sums[COMPONENTS * tau_block + axis] = sums[axis];
    }
}

/* Writes the mean of the vertex, and returns its square, the gap m². */
static double mean_of_vertex(const lattice *lat, const vec *block_sums, double *mean) {
    for (long axis = 0; axis < COMPONENTS; axis++) {
        mean[axis] = 0;
        for (long tau_block = 0; tau_block < lat->tau_blocks; tau_block++)
            mean[axis] += lane_sum(block_sums[COMPONENTS * tau_block + axis]) / (lat->time.size * lat->space.size);
    }
    return mean[X] * mean[X] + mean[Y] * mean[Y] + mean[Z] * mean[Z];
}

/* Turns a gradient in the kernel's vertex `w` into one in the model's. This is ExponentialSlicing.pull_back. */
INLINE void pull_back_exponential(vec *gradient, const vec *w, vec across, float flavors) {
    const vec square = w[X] * w[X] + w[Y] * w[Y] + w[Z] * w[Z];
    const vec along = 1 - square / 4;
    const vec overlap = w[X] * gradient[X] + w[Y] * gradient[Y] + w[Z] * gradient[Z];
    const vec radial = (along - across) * overlap / (square + TINY_SQUARE) - flavors;
    UNROLL for (long axis = 0; axis < COMPONENTS; axis++) gradient[axis] = across * gradient[axis] + radial * w[axis];
}

/* lat->work = the modes in space of ∂S/∂φ. That is made of `sums`, of the slope through the gap, and of `rest`. */
static void gather_gradient(const lattice *lat, const force_tables *tables, const vec *sums, const vec *stretches,
                            const float *through_gap, const float *rest) {
    const long sites = lat->space.size;
    const float volume = lat->time.size * sites;
#pragma omp for schedule(static)
    for (long tau_block = 0; tau_block < lat->tau_blocks; tau_block++) {
        for (long c = 0; c < SPINS * PARTS; c++) {
            vec *component = component_in_work(lat, tau_block, c);
            if (rest != NULL && c < tables->components)
                load_slices(lat, tau_block, rest + component_offset(lat, c), component, PARTS);
            else
                for (long site = 0; site < sites; site++) component[PARTS * site] = (vec){0};
        }
        for (long site = 0; site < sites; site++) {
            const long at = field_offset(lat, tau_block) + COMPONENTS * site;
            vec gradient[COMPONENTS], w[COMPONENTS];
            UNROLL for (long axis = 0; axis < COMPONENTS; axis++) {
                gradient[axis] = through_gap[axis] - 2 / volume * sums[at + axis];
                w[axis] = volume * lat->field[at + axis];
            }
            if (tables->is_exponential)
                pull_back_exponential(gradient, w, stretches[tau_block * sites + site], tables->flavors);
            UNROLL for (long axis = 0; axis < COMPONENTS; axis++) {
                const long c = axis - tables->first_axis;
                if (0 <= c && c < tables->components)
                    component_in_work(lat, tau_block, c)[PARTS * site] += tables->couplings[site] * gradient[axis];
            }
        }
        for (long spin = 0; spin < SPINS; spin++) to_momenta(lat, plane_of(lat, lat->work, tau_block, spin));
    }
}

static void add_free_boson(const lattice *lat, const force_tables *tables, double *gradient, const double *q) {
    const long per_frequency = PARTS * stored_momenta(lat);
#pragma omp for schedule(static)
    for (long omega = 0; omega < lat->time.size; omega++)
        for (long c = 0; c < tables->components; c++) {
            const double *stiffness = tables->stiffness + omega * per_frequency;
            const long start = (c * lat->time.size + omega) * per_frequency;
            for (long i = 0; i < per_frequency; i++) gradient[start + i] += stiffness[i] * q[start + i];
        }
}

/* gradient = ∂S/∂q, with fixed polynomials in place of the filter. `rest` is the gradient of the boson's other terms,
   in torch's layout, or NULL. The tables of `op` and the field are overwritten. `spare` has two work arrays. */
void EXPORT(force)(const lattice *lat, const sandwich *op, const polynomial *p, const force_tables *tables,
                   double *gradient, const double *q, const float *rest, vec *sums, cvec *spare) {
    vec *stretches = (vec *)(spare + work_size(lat)); /* The trace takes the first work array. */
    vec *block_sums = stretches + lat->tau_blocks * lat->space.size;
#pragma omp parallel num_threads(lat->threads)
    {
        modes_to_work(lat, q, tables->field_scale, tables->components);
        make_vertex(lat, tables, stretches, block_sums);
    }
    double mean[COMPONENTS];
    EXPORT(scale_by_mean)(lat, op, tables->kx, tables->self_energy, mean_of_vertex(lat, block_sums, mean));

    /* All that is summed is multiplied by −2 at the end, so the trace enters with half of its weight. */
    trace_result exact;
    EXPORT(trace)(lat, op, tables->self_energy, tables->gy_sites, spare, sums, tables->flavors / 2.0, &exact);
    const double gap_slope = EXPORT(add_polynomial)(lat, op, p, sums) -
                             tables->flavors * (exact.trace_slope + 2 * exact.log_modulus_slope);
    float through_gap[COMPONENTS];
    for (long axis = 0; axis < COMPONENTS; axis++)
        through_gap[axis] = 2 * gap_slope * mean[axis] / (lat->time.size * lat->space.size);

#pragma omp parallel num_threads(lat->threads)
    {
        gather_gradient(lat, tables, sums, stretches, through_gap, rest);
        work_to_modes(lat, gradient, tables->gradient_scale, tables->components);
        add_free_boson(lat, tables, gradient, q);
    }
}
