/* The unitary Fourier transform of a boson field, with a scale for each mode. A trajectory needs both directions for
   every force.

   Modes are doubles in the layout of torch's rfftn: [component][ω][qx][qy][re, im]. Only qy ≤ Ly/2 is stored, since
   the mode (−ω, −q) of a real field is the conjugate of (ω, q). The scale has that layout without the first axis.

   The transform in τ takes one batch at a time, which is LANES consecutive stored momenta.

   In space, one complex transform serves two real components. So the components 0 and 1 travel as the real and the
   imaginary part of spin up, and component 2 as the real part of spin down. */

#pragma once

#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <string.h>

#include "../core/fft.h"
#include "../core/lattice.h"
#include "../core/simd.h"
#include "fields.h"

/* A complex number has a real and an imaginary part. */
enum { PARTS = 2 };

/* The first vec of the component c in a τ block of lat->work. The next lies PARTS further. */
INLINE vec *component_in_work(const lattice *lat, long tau_block, long c) {
    return (vec *)plane_of(lat, lat->work, tau_block, c / PARTS) + c % PARTS;
}

INLINE long stored_qy_count(const lattice *lat) { return lat->size_y / 2 + 1; }
INLINE long stored_momenta(const lattice *lat) { return lat->space.size / lat->size_y * stored_qy_count(lat); }
INLINE double unitary_norm(const lattice *lat) { return 1 / sqrt(lat->time.size * lat->space.size); }

/* ---- A batch of stored momenta ---- */

/* The index of −q along an axis in FFT order. */
INLINE long opposite(long q, long size) { return q == 0 ? 0 : size - q; }

/* Where the momentum q in one lane of a batch lies in a plane, and where −q does. */
typedef struct {
    long place;
    long mirror;
    bool is_used;          /* The last batch may have lanes with no momentum. */
    bool is_mirror_stored; /* −q is stored too where qy is 0 or π. */
} momentum;

/* Describes the lanes of the batch that begins with the stored momentum `first`. Returns how many are in use. */
static long describe_batch(const lattice *lat, long first, momentum *lanes) {
    const long size_y = lat->size_y;
    const long size_x = lat->space.size / size_y;
    long used = 0;
    for (long lane = 0; lane < LANES; lane++) {
        const long index = first + number_in_lane(lane);
        const long qx = index / stored_qy_count(lat);
        const long qy = index % stored_qy_count(lat);
        lanes[lane] = (momentum){0};
        if (qx >= size_x) continue;
        lanes[lane].place = lat->place_of_momentum[qx * size_y + qy];
        lanes[lane].mirror = lat->place_of_momentum[opposite(qx, size_x) * size_y + opposite(qy, size_y)];
        lanes[lane].is_used = true;
        lanes[lane].is_mirror_stored = opposite(qy, size_y) == qy;
        used++;
    }
    return used;
}

/* The calling thread's scratch line for the component c. */
INLINE cvec *component_line(const lattice *lat, long c) { return own_scratch(lat) + c * scratch_line_size(lat); }

/* ---- From modes to their field ---- */

/* Fills a component's scratch line with a batch of `used` momenta. `modes` and `scale` point to that batch at ω = 0. */
INLINE void read_batch(const lattice *lat, cvec *line, const double *modes, const double *scale, long used) {
    const long per_frequency = PARTS * stored_momenta(lat);
    const double norm = unitary_norm(lat);
    for (long omega = 0; omega < lat->time.size; omega++) {
        const long at = omega * per_frequency;
        float numbers[PARTS * LANES] = {0};
        for (long i = 0; i < PARTS * used; i++) numbers[i] = norm * scale[at + i] * modes[at + i];
        cvec interleaved;
        memcpy(&interleaved, numbers, sizeof numbers);
        PUT(line[lat->place_of_frequency[omega]], load_interleaved(&interleaved));
    }
}

/* Copies one τ block of the three scratch lines to lat->work. On each slice, φ(−q) is the conjugate of φ(q). */
static void batch_to_work(const lattice *lat, const momentum *lanes, long tau_block) {
    cvec tiles[COMPONENTS][LANES];
    for (long c = 0; c < COMPONENTS; c++) transpose(component_line(lat, c) + tau_block * LANES, tiles[c]);
    cvec *up = plane_of(lat, lat->work, tau_block, SPIN_UP);
    cvec *down = plane_of(lat, lat->work, tau_block, SPIN_DOWN);
    for (long lane = 0; lane < LANES; lane++) {
        const momentum q = lanes[lane];
        if (!q.is_used) continue;
        const cvec first = GET(tiles[0][lane]), second = GET(tiles[1][lane]), third = GET(tiles[2][lane]);
        PUT(up[q.place], sub(first, times_minus_i(second)));
        PUT(down[q.place], third);
        if (q.is_mirror_stored) continue;
        PUT(up[q.mirror], conjugate(add(first, times_minus_i(second))));
        PUT(down[q.mirror], conjugate(third));
    }
}

/* lat->work = scale · modes, taken from ω to τ. */
static void modes_to_work(const lattice *lat, const double *modes, const double *scale, long components) {
    const long per_component = PARTS * stored_momenta(lat) * lat->time.size;
#pragma omp for schedule(static)
    for (long first = 0; first < stored_momenta(lat); first += LANES) {
        momentum lanes[LANES];
        const long used = describe_batch(lat, first, lanes);
        for (long c = 0; c < COMPONENTS; c++) {
            cvec *line = component_line(lat, c);
            const long filled = c < components ? lat->time.size : 0;
            for (long t = filled; t < scratch_line_size(lat); t++) PUT(line[t], (cvec){0});
            if (c >= components) continue;
            const double *batch = modes + c * per_component + PARTS * first;
            /* With a constant length, the inner loop becomes a few vector instructions. */
            if (used == LANES) read_batch(lat, line, batch, scale + PARTS * first, LANES);
            else read_batch(lat, line, batch, scale + PARTS * first, used);
            ifft(&lat->time, line);
        }
        for (long tau_block = 0; tau_block < lat->tau_blocks; tau_block++) batch_to_work(lat, lanes, tau_block);
    }
}

static void work_to_field(const lattice *lat, float *field, long components) {
#pragma omp for schedule(static)
    for (long tau_block = 0; tau_block < lat->tau_blocks; tau_block++) {
        to_sites(lat, plane_of(lat, lat->work, tau_block, SPIN_UP));
        to_sites(lat, plane_of(lat, lat->work, tau_block, SPIN_DOWN));
        for (long c = 0; c < components; c++) {
            float *component = field + component_offset(lat, c);
            store_slices(lat, tau_block, component, component_in_work(lat, tau_block, c), PARTS, 1);
        }
    }
}

/* Writes the field whose transform is scale · modes. */
void EXPORT(from_modes)(const lattice *lat, float *field, const double *modes, const double *scale, long components) {
#pragma omp parallel num_threads(lat->threads)
    {
        modes_to_work(lat, modes, scale, components);
        work_to_field(lat, field, components);
    }
}

/* ---- From a field to its modes ---- */

static void field_to_work(const lattice *lat, const float *field, long components) {
#pragma omp for schedule(static)
    for (long tau_block = 0; tau_block < lat->tau_blocks; tau_block++) {
        for (long c = 0; c < SPINS * PARTS; c++) {
            const float *component = c < components ? field + component_offset(lat, c) : NULL;
            load_slices(lat, tau_block, component, component_in_work(lat, tau_block, c), PARTS);
        }
        to_momenta(lat, plane_of(lat, lat->work, tau_block, SPIN_UP));
        to_momenta(lat, plane_of(lat, lat->work, tau_block, SPIN_DOWN));
    }
}

/* The reverse of batch_to_work. Spin up is u = φ₀ + iφ₁, so φ₀ = [u(q) + u(−q)*] / 2, and φ₁ = [u(q) − u(−q)*] / 2i. */
static void work_to_batch(const lattice *lat, const momentum *lanes, long tau_block) {
    cvec tiles[COMPONENTS][LANES];
    const cvec *up = plane_of(lat, lat->work, tau_block, SPIN_UP);
    const cvec *down = plane_of(lat, lat->work, tau_block, SPIN_DOWN);
    for (long lane = 0; lane < LANES; lane++) {
        const cvec own = GET(up[lanes[lane].place]);
        const cvec mirrored = conjugate(GET(up[lanes[lane].mirror]));
        PUT(tiles[0][lane], scale(add(own, mirrored), 0.5f));
        PUT(tiles[1][lane], scale(times_minus_i(sub(own, mirrored)), 0.5f));
        PUT(tiles[2][lane], GET(down[lanes[lane].place]));
    }
    for (long c = 0; c < COMPONENTS; c++) transpose(tiles[c], component_line(lat, c) + tau_block * LANES);
}

/* The reverse of read_batch. */
INLINE void write_batch(const lattice *lat, const cvec *line, double *restrict modes, const double *scale, long used) {
    const long per_frequency = PARTS * stored_momenta(lat);
    const double norm = unitary_norm(lat);
    for (long omega = 0; omega < lat->time.size; omega++) {
        const long at = omega * per_frequency;
        cvec interleaved;
        store_interleaved(&interleaved, GET(line[lat->place_of_frequency[omega]]));
        float numbers[PARTS * LANES];
        memcpy(numbers, &interleaved, sizeof numbers);
        for (long i = 0; i < PARTS * used; i++) modes[at + i] = norm * scale[at + i] * numbers[i];
    }
}

/* modes = scale · lat->work, taken from τ to ω. */
static void work_to_modes(const lattice *lat, double *modes, const double *scale, long components) {
    const long per_component = PARTS * stored_momenta(lat) * lat->time.size;
#pragma omp for schedule(static)
    for (long first = 0; first < stored_momenta(lat); first += LANES) {
        momentum lanes[LANES];
        const long used = describe_batch(lat, first, lanes);
        for (long tau_block = 0; tau_block < lat->tau_blocks; tau_block++) work_to_batch(lat, lanes, tau_block);
        for (long c = 0; c < components; c++) {
            cvec *line = component_line(lat, c);
            double *batch = modes + c * per_component + PARTS * first;
            fft(&lat->time, line);
            if (used == LANES) write_batch(lat, line, batch, scale + PARTS * first, LANES);
            else write_batch(lat, line, batch, scale + PARTS * first, used);
        }
    }
}

/* modes = scale · the transform of the field. */
void EXPORT(to_modes)(const lattice *lat, double *modes, const float *field, const double *scale, long components) {
#pragma omp parallel num_threads(lat->threads)
    {
        field_to_work(lat, field, components);
        work_to_modes(lat, modes, scale, components);
    }
}

/* Averages each mode with the conjugate of its opposite, in the planes qy = 0 and qy = π, which store both. */
void EXPORT(make_real)(const lattice *lat, double *modes, long components) {
    const long n_slices = lat->time.size;
    const long size_x = lat->space.size / lat->size_y;
    const long per_row = PARTS * stored_qy_count(lat);
    for (long c = 0; c < components; c++)
        for (long omega = 0; omega < n_slices; omega++)
            for (long qx = 0; qx < size_x; qx++) {
                const long row = omega * size_x + qx;
                const long opposite_row = opposite(omega, n_slices) * size_x + opposite(qx, size_x);
                if (opposite_row < row) continue; /* This pair has had its turn. */
                double *own = modes + (c * n_slices * size_x + row) * per_row;
                double *other = own + (opposite_row - row) * per_row;
                for (long at = 0; at < per_row; at += per_row - PARTS) { /* the first qy, and the last */
                    own[at] = other[at] = (own[at] + other[at]) / 2;
                    own[at + 1] = (own[at + 1] - other[at + 1]) / 2;
                    other[at + 1] = -own[at + 1];
                }
            }
}
