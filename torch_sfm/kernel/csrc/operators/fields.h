/* Copies of a real field between torch's layout, [component][τ][x][y], and the kernel's, whose lanes run along τ.
   Each copy transposes tiles of LANES slices by LANES sites. */

#pragma once

#include <stddef.h>

#include "../core/lattice.h"
#include "../core/simd.h"

/* How many of a τ block's lanes hold a slice. Only the last block can have fewer than LANES. */
INLINE long lanes_in_use(const lattice *lat, long tau_block) {
    const long slices_left = lat->time.size - tau_block * LANES;
    return slices_left < LANES ? slices_left : LANES;
}

/* A tile that would reach beyond the slice is moved back, and overlaps the one before it.
   There is always room for that, since a slice has at least 16 sites. */
INLINE long tile_start(const lattice *lat, long site) {
    return site + LANES <= lat->space.size ? site : lat->space.size - LANES;
}

/* The slice that a lane of a τ block holds. */
INLINE long slice_in_lane(const lattice *lat, long tau_block, long lane) {
    return lat->slice_at_place[tau_block * LANES + lane];
}

/* to[stride · place] = one τ block of a component in torch's layout. A NULL component counts as zero. */
static void load_slices(const lattice *lat, long tau_block, const float *component, vec *to, long stride) {
    const long sites = lat->space.size;
    const long used = component != NULL ? lanes_in_use(lat, tau_block) : 0;
    cvec by_slice[LANES] = {0}; /* Only the real parts of these two are used, since transpose_part skips the rest. */
    cvec by_site[LANES];
    for (long site = 0; site < sites; site += LANES) {
        const long first = tile_start(lat, site);
        for (long lane = 0; lane < used; lane++)
            by_slice[lane].re = *(const vec *)(component + slice_in_lane(lat, tau_block, lane) * sites + first);
        transpose_part(&by_slice->re, &by_site->re);
        for (long j = 0; j < LANES; j++) to[stride * lat->place_of_site[first + j]] = by_site[j].re;
    }
}

/* The reverse of load_slices: one τ block of a component in torch's layout = factor · from[stride · place]. */
static void store_slices(const lattice *lat, long tau_block, float *component, const vec *from, long stride,
                         float factor) {
    const long sites = lat->space.size;
    const long used = lanes_in_use(lat, tau_block);
    cvec by_slice[LANES];
    cvec by_site[LANES];
    for (long site = 0; site < sites; site += LANES) {
        const long first = tile_start(lat, site);
        for (long j = 0; j < LANES; j++) by_site[j].re = factor * from[stride * lat->place_of_site[first + j]];
        transpose_part(&by_site->re, &by_slice->re);
        for (long lane = 0; lane < used; lane++)
            *(vec *)(component + slice_in_lane(lat, tau_block, lane) * sites + first) = by_slice[lane].re;
    }
}

static void set_field(const lattice *lat, const float *phi, double factor) {
#pragma omp for schedule(static)
    for (long tau_block = 0; tau_block < lat->tau_blocks; tau_block++) {
        vec *block = lat->field + field_offset(lat, tau_block);
        for (long c = 0; c < COMPONENTS; c++)
            load_slices(lat, tau_block, phi + component_offset(lat, c), block + c, COMPONENTS);
        /* The factor stays in double precision. Its rounding would be the same on every site, and so would add up. */
        float *numbers = (float *)block;
        for (long i = 0; i < COMPONENTS * lat->space.size * LANES; i++) numbers[i] *= factor;
    }
}

/* lat->field = factor · phi, where phi has all three components. */
void EXPORT(set_field)(const lattice *lat, const float *phi, double factor) {
#pragma omp parallel num_threads(lat->threads)
    set_field(lat, phi, factor);
}
