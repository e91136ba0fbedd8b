/* The gradient of Re left† · op · right with respect to the field, at fixed tables.

   The field stands in both vertices of after · V · middle · V · before, so the gradient has two terms. Each is
   Re a† σ b on every site, where a and b are the spinors that arrive at that vertex from its two sides. From the
   right, they are right_outer = before · right and right_inner = middle · V · right_outer. These two are kept.
   Then `left` goes through the adjoint operator, and meets one of them at each vertex.

   With no middle there is one vertex, and one term.

   A force has several such gradients. They are added up in `sums`, which has the layout of the field, and only their
   total is copied to torch's layout. */

#pragma once

#include <stdbool.h>

#include "../core/lattice.h"
#include "../core/simd.h"
#include "apply.h"
#include "fields.h"
#include "vertex.h"

static void clear_sums(const lattice *lat, vec *sums) {
#pragma omp for schedule(static)
    for (long tau_block = 0; tau_block < lat->tau_blocks; tau_block++)
        for (long i = field_offset(lat, tau_block); i < field_offset(lat, tau_block + 1); i++) sums[i] = (vec){0};
}

static void add_gradient(const lattice *lat, const sandwich *op, vec *sums, bool is_first, const cvec *left,
                         const cvec *right, cvec *spare) {
    cvec *right_outer = spare;
    cvec *right_inner = spare + work_size(lat);
    if (is_first) clear_sums(lat, sums);
    enter(lat, right, op->before, AS_GIVEN);
    vertex(lat, (arrival_use){.keep = right_outer});
    if (op->middle != NULL) {
        propagate(lat, op->middle, AS_GIVEN);
        vertex(lat, (arrival_use){.keep = right_inner});
    }
    enter(lat, left, op->after, CONJUGATED);
    if (op->middle != NULL) {
        vertex(lat, (arrival_use){.meet = right_inner, .sums = sums});
        propagate(lat, op->middle, CONJUGATED);
    }
    vertex(lat, (arrival_use){.meet = right_outer, .sums = sums});
}

/* Adds the gradient to `sums`, or overwrites them if it is the first. `spare` has room for two work arrays. */
void EXPORT(add_gradient)(const lattice *lat, const sandwich *op, vec *sums, bool is_first, const cvec *left,
                          const cvec *right, cvec *spare) {
#pragma omp parallel num_threads(lat->threads)
    add_gradient(lat, op, sums, is_first, left, right, spare);
}

static void store_gradient(const lattice *lat, float *out, const vec *sums, double factor) {
#pragma omp for schedule(static)
    for (long tau_block = 0; tau_block < lat->tau_blocks; tau_block++) {
        const vec *block = sums + field_offset(lat, tau_block);
        for (long c = 0; c < COMPONENTS; c++)
            store_slices(lat, tau_block, out + component_offset(lat, c), block + c, COMPONENTS, factor);
    }
}

/* out = factor · sums, in torch's layout and with all three components. */
void EXPORT(store_gradient)(const lattice *lat, float *out, const vec *sums, double factor) {
#pragma omp parallel num_threads(lat->threads)
    store_gradient(lat, out, sums, factor);
}
