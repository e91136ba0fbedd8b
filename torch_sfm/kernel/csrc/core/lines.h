/* Transforms along τ, one line at a time.

   A work array has its lanes along τ, but a transform along τ needs them along k. So a line is gathered from the work
   array by transposing one tile of LANES slices by LANES momenta from each τ block, and is put back in the same way. */

#pragma once

#include "fft.h"
#include "lattice.h"
#include "simd.h"

#define CACHE_LINE_BYTES 64

/* The arguments of __builtin_prefetch. */
enum { PREFETCH_FOR_WRITING = 1, PREFETCH_TO_SECOND_LEVEL = 2 };

/* A line's tile in the first τ block. Its other tiles follow at distances of tau_block_stride. */
INLINE cvec *first_tile(const lattice *lat, cvec *work, long line) {
    return work + spin_of(line) * lat->plane_stride + k_block_of(line) * LANES;
}

/* The hardware does not foresee the long jumps between tiles, so this asks early for the next k block's tile. */
INLINE void prefetch_next_tile(const cvec *tile) {
    UNROLL for (unsigned long byte = 0; byte < LANES * sizeof(cvec); byte += CACHE_LINE_BYTES)
        __builtin_prefetch((const char *)(tile + LANES) + byte, PREFETCH_FOR_WRITING, PREFETCH_TO_SECOND_LEVEL);
}

/* Copies a line of `work` to `scratch`, and takes it from τ to θ there. */
static void line_to_waves(const lattice *lat, cvec *work, long line, cvec *scratch) {
    const cvec *tile = first_tile(lat, work, line);
    for (long tau_block = 0; tau_block < lat->tau_blocks; tau_block++) {
        prefetch_next_tile(tile);
        transpose(tile, scratch + tau_block * LANES);
        tile += tau_block_stride(lat);
    }
    fft(&lat->time, scratch);
}

/* Takes `scratch` from θ to τ, and copies it to a line of `work`. Lanes beyond the last slice become zero. */
static void line_from_waves(const lattice *lat, cvec *work, long line, cvec *scratch) {
    ifft(&lat->time, scratch);
    for (long t = lat->time.size; t < scratch_line_size(lat); t++) PUT(scratch[t], (cvec){0});
    cvec *tile = first_tile(lat, work, line);
    for (long tau_block = 0; tau_block < lat->tau_blocks; tau_block++) {
        transpose(scratch + tau_block * LANES, tile);
        tile += tau_block_stride(lat);
    }
}
