/* The gradient of Re left† · op · right with respect to the field, at fixed tables.

   The field stands in both vertices of after · V · middle · V · before, so the gradient has two terms. Each is
   Re a† σ b on every site, where a and b are the spinors that arrive at that vertex from its two sides:

       left_outer  = after† · left                right_outer = before · right
       left_inner  = middle† · V · left_outer     right_inner = middle · V · right_outer

   With no middle there is one vertex, and one term, in which the two outer spinors meet.

   A force has several such gradients. They are added up in `sums`, which has the layout of the field, and only their
   total is copied to torch's layout. */

#pragma once

#include <stdbool.h>

#include "../core/fft.h"
#include "../core/lattice.h"
#include "../core/simd.h"
#include "apply.h"
#include "fields.h"

/* sums += Re a† σ b on every site of one τ block. `a` and `b` point to that block's spin up, in real space. */
static void add_bilinear(const lattice *lat, vec *sums, const cvec *a, const cvec *b) {
    for (long site = 0; site < lat->space.size; site++) {
        const cvec a_up = GET(a[site]);
        const cvec a_down = GET(a[site + lat->plane_stride]);
        const cvec b_up = GET(b[site]);
        const cvec b_down = GET(b[site + lat->plane_stride]);
        vec *sum = sums + COMPONENTS * site;
        sum[X] += a_up.re * b_down.re + a_up.im * b_down.im + a_down.re * b_up.re + a_down.im * b_up.im;
        sum[Y] += a_up.re * b_down.im - a_up.im * b_down.re - a_down.re * b_up.im + a_down.im * b_up.re;
        sum[Z] += a_up.re * b_up.re + a_up.im * b_up.im - a_down.re * b_down.re - a_down.im * b_down.im;
    }
}

/* Adds one vertex's term to the sums of one τ block. `outer` is in real space, and `inner` is taken there. */
static void add_term(const lattice *lat, long tau_block, vec *block_sums, cvec *outer, cvec *inner) {
    cvec *inner_up = plane_of(lat, inner, tau_block, SPIN_UP);
    ifft(&lat->space, inner_up);
    ifft(&lat->space, plane_of(lat, inner, tau_block, SPIN_DOWN));
    add_bilinear(lat, block_sums, plane_of(lat, outer, tau_block, SPIN_UP), inner_up);
}

static void add_gradient(const lattice *lat, const sandwich *op, vec *sums, bool is_first, const cvec *left,
                         const cvec *right, cvec *spare) {
    cvec *left_outer = spare;
    cvec *left_inner = lat->work;
    cvec *right_outer = spare + work_size(lat);
    cvec *right_inner = spare + 2 * work_size(lat);
    enter(lat, left_outer, left, op->after, CONJUGATED);
    if (op->middle != NULL) {
        vertex(lat, left_outer, left_inner);
        propagate(lat, left_inner, op->middle, CONJUGATED);
    }
    enter(lat, right_outer, right, op->before, AS_GIVEN);
    if (op->middle != NULL) {
        vertex(lat, right_outer, right_inner);
        propagate(lat, right_inner, op->middle, AS_GIVEN);
    }

    const long vecs_per_block = COMPONENTS * lat->space.size;
#pragma omp for schedule(static)
    for (long tau_block = 0; tau_block < lat->tau_blocks; tau_block++) {
        vec *block_sums = sums + field_offset(lat, tau_block);
        if (is_first)
            for (long i = 0; i < vecs_per_block; i++) block_sums[i] = (vec){0};
        if (op->middle != NULL) {
            add_term(lat, tau_block, block_sums, right_outer, left_inner);
            add_term(lat, tau_block, block_sums, left_outer, right_inner);
        } else {
            for (long spin = 0; spin < SPINS; spin++) ifft(&lat->space, plane_of(lat, left_outer, tau_block, spin));
            add_term(lat, tau_block, block_sums, left_outer, right_outer);
        }
    }
}

/* Adds the gradient to `sums`, or overwrites them if it is the first. `spare` has room for three work arrays. */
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
