/* The product of the vertex V = φ·σ and a work array, and the terms that it adds to a gradient.

   The work array holds momenta, and V acts on sites. So each plane goes to real space and back. The way there cuts it
   into ever smaller pieces, and each piece is taken all the way back while it is in the cache. The smallest pieces
   stay in the registers, so the array is never in real space as a whole. */

#pragma once

#include <stddef.h>

#include "../core/fft.h"
#include "../core/lattice.h"
#include "../core/simd.h"

/* What else is done with the arrival, which is the spinor in real space just before V acts on it.
   Both arrays hold sites, and either may be NULL. */
typedef struct {
    cvec *keep;       /* a work array, to which it is copied */
    const cvec *meet; /* a work array b. With a for the spinor, Re a† σ b is then added to `sums` on every site. */
    vec *sums;        /* in the layout of the field */
} arrival_use;

/* The arrays of one τ block. The spinors point to spin up, and spin down lies `to_down` further. */
typedef struct {
    cvec *work;
    const vec *field;
    arrival_use extra;
    long to_down;
} block_arrays;

/* sum[X, Y, Z] += Re a† σ b */
INLINE void add_bilinear(vec *sum, cvec a_up, cvec a_down, cvec b_up, cvec b_down) {
    sum[X] = sum[X] + a_up.re * b_down.re + a_up.im * b_down.im + a_down.re * b_up.re + a_down.im * b_up.im;
    sum[Y] = sum[Y] + b_up.re * a_down.im - b_up.im * a_down.re - b_down.re * a_up.im + b_down.im * a_up.re;
    sum[Z] = sum[Z] + a_up.re * b_up.re + a_up.im * b_up.im - a_down.re * b_down.re - a_down.im * b_down.im;
}

/* Replaces the two spins on one site by V times them. */
INLINE void scatter(const block_arrays *block, long site, cvec *spin_up, cvec *spin_down) {
    const cvec up = GET(*spin_up);
    const cvec down = GET(*spin_down);
    cvec *keep = block->extra.keep;
    const cvec *meet = block->extra.meet;
    if (keep != NULL) {
        PUT(keep[site], up);
        PUT(keep[site + block->to_down], down);
    }
    if (meet != NULL) {
        vec *sum = block->extra.sums + COMPONENTS * site;
        add_bilinear(sum, up, down, GET(meet[site]), GET(meet[site + block->to_down]));
    }

    /* φ·σ has the rows (z, x − iy) and (x + iy, −z). */
    const vec x = block->field[COMPONENTS * site + X];
    const vec y = block->field[COMPONENTS * site + Y];
    const vec z = block->field[COMPONENTS * site + Z];
    spin_up->re = z * up.re + x * down.re + y * down.im;
    spin_up->im = z * up.im + x * down.im - y * down.re;
    spin_down->re = x * up.re - y * up.im - z * down.re;
    spin_down->im = x * up.im + y * up.re - z * down.im;
}

/* Does the transform's last stage, V, and the inverse of that stage, on `count` places from `first` on. */
INLINE void scatter_butterflies(block_arrays block, long first, long count, cvec *a, long radix, const cfloat *roots) {
    cvec *up = a, *down = a + radix, *spare = a + 2 * radix;
    for (long place = first; place < first + count; place += radix) {
        read_butterfly(block.work + place, up, spare, radix, roots);
        read_butterfly(block.work + place + block.to_down, down, spare, radix, roots);
        UNROLL for (long q = 0; q < radix; q++) scatter(&block, place + q, up + q, down + q);
        write_butterfly(block.work + place, up, spare, radix, roots);
        write_butterfly(block.work + place + block.to_down, down, spare, radix, roots);
    }
}

static void scatter_piece(const block_arrays *block, const fft_stage *last, long first, long count) {
    WITH_RADIX(last, scatter_butterflies(*block, first, count, a, radix, roots));
}

/* A piece with at most so many points, in both spins together, is cut no further. It then lies in the second-level
   cache, and smaller pieces would lose more to their short loops than they gain from the first level. */
#define LARGEST_PIECE 1000

/* Applies V to a piece that has been through the stages before `stage`, and leaves it at that same point. */
static void scatter_from(const block_arrays *block, const fft_stage *stage, const fft_stage *last, long first,
                         long count) {
    cvec *up = block->work + first;
    cvec *down = up + block->to_down;
    const bool fits = SPINS * count <= LARGEST_PIECE || stage == last;
    const fft_stage *end = fits ? last : stage + 1;
    forward_from(stage, end, up, count);
    forward_from(stage, end, down, count);
    if (fits) scatter_piece(block, last, first, count);
    else
        for (long at = first; at < first + count; at += count / stage->radix)
            scatter_from(block, end, last, at, count / stage->radix);
    inverse_from(stage, end, down, count);
    inverse_from(stage, end, up, count);
}

/* lat->work = V · lat->work. */
static void vertex(const lattice *lat, arrival_use extra) {
    const fft_stage *stages = lat->space.stages;
#pragma omp for schedule(static)
    for (long tau_block = 0; tau_block < lat->tau_blocks; tau_block++) {
        const long in_work = tau_block * tau_block_stride(lat);
        const long in_field = field_offset(lat, tau_block);
        block_arrays block = {lat->work + in_work, lat->field + in_field, {0}, lat->plane_stride};
        if (extra.keep != NULL) block.extra.keep = extra.keep + in_work;
        if (extra.meet != NULL) {
            block.extra.meet = extra.meet + in_work;
            block.extra.sums = extra.sums + in_field;
        }
        scatter_from(&block, stages, stages + lat->space.n_stages - 1, 0, lat->space.size);
    }
}
