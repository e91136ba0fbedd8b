/* The unitary Fourier transform of a boson field, with a scale for each mode. A trajectory needs both directions for
   every force.

   Modes are doubles in the layout of torch's rfftn: [component][ω][qx][qy][re, im]. Only qy ≤ Ly/2 is stored, since
   the mode (−ω, −q) of a real field is the conjugate of (ω, q). The scale has that layout without the first axis.

   One complex transform serves two real components. So the components 0 and 1 travel as the real and the imaginary
   part of spin up, and component 2 as the real part of spin down. On the way they lie in `waves`, which has the
   layout of a spinor but is not interleaved. */

#pragma once

#include <math.h>
#include <stdbool.h>
#include <stddef.h>

#include "../core/fft.h"
#include "../core/lattice.h"
#include "../core/lines.h"
#include "../core/simd.h"
#include "fields.h"

/* The parts of a complex number, as offsets among the modes. */
enum { RE, IM, PARTS };

/* The same among the floats of `waves`, where a cvec has all real parts first. */
enum { WAVE_RE = 0, WAVE_IM = LANES };

/* The first vec of the component c in a τ block of lat->work. The next lies PARTS further. */
INLINE vec *component_in_work(const lattice *lat, long tau_block, long c) {
    return (vec *)plane_of(lat, lat->work, tau_block, c / PARTS) + c % PARTS;
}

/* The real part of spin up of the wave (ω, q), where q = qx · Ly + qy. */
INLINE float *wave_of(const lattice *lat, cvec *waves, long omega, long q) {
    const unsigned long place = lat->place_of_momentum[q]; /* Unsigned numbers are faster to divide. */
    const long line = line_of(place / LANES, SPIN_UP);
    return (float *)(waves + spinor_offset(lat, line) + lat->place_of_frequency[omega]) + place % LANES;
}

/* The same wave's spin down lies one line further. */
INLINE float *spin_down_of(const lattice *lat, float *up) { return up + LANES * vecs_per_line(lat); }

/* The index of −q along an axis in FFT order. */
INLINE long opposite(long q, long size) { return q == 0 ? 0 : size - q; }

INLINE long stored_qy_count(const lattice *lat) { return lat->size_y / 2 + 1; }
INLINE long qx_count(const lattice *lat) { return lat->space.size / lat->size_y; }

/* Where a mode lies in one component, or in the scale. size_x is qx_count, whose division is too slow to repeat. */
INLINE long mode_offset(const lattice *lat, long size_x, long omega, long qx, long qy) {
    return PARTS * ((omega * size_x + qx) * stored_qy_count(lat) + qy);
}

INLINE long doubles_per_component(const lattice *lat) { return mode_offset(lat, qx_count(lat), lat->time.size, 0, 0); }

INLINE double unitary_norm(const lattice *lat) { return 1 / sqrt(lat->time.size * lat->space.size); }

/* ---- From a field to its modes ---- */

static void field_to_work(const lattice *lat, const float *field, long components) {
#pragma omp for schedule(static)
    for (long tau_block = 0; tau_block < lat->tau_blocks; tau_block++) {
        for (long c = 0; c < SPINS * PARTS; c++) {
            const float *component = c < components ? field + component_offset(lat, c) : NULL;
            load_slices(lat, tau_block, component, component_in_work(lat, tau_block, c), PARTS, 1);
        }
        fft(&lat->space, plane_of(lat, lat->work, tau_block, SPIN_UP));
        fft(&lat->space, plane_of(lat, lat->work, tau_block, SPIN_DOWN));
    }
}

static void work_to_waves(const lattice *lat, cvec *waves) {
    cvec *scratch = own_scratch(lat);
#pragma omp for schedule(static)
    for (long line = 0; line < line_count(lat); line++) {
        cvec *to = waves + spinor_offset(lat, line);
        line_to_waves(lat, lat->work, line, scratch);
        for (long t = 0; t < lat->time.size; t++) PUT(to[t], GET(scratch[t]));
    }
}

/* Spin up is u = φ₀ + iφ₁, so φ₀(q) = [u(q) + u(−q)*] / 2, and φ₁(q) = [u(q) − u(−q)*] / 2i. */
static void waves_to_modes(const lattice *lat, double *modes, cvec *waves, const double *scale, long components) {
    const long n_slices = lat->time.size;
    const long size_x = qx_count(lat);
    const long size_y = lat->size_y;
    const long next_component = doubles_per_component(lat);
    const double norm = unitary_norm(lat);
#pragma omp for schedule(static)
    for (long omega = 0; omega < n_slices; omega++)
        for (long qx = 0; qx < size_x; qx++)
            for (long qy = 0; qy < stored_qy_count(lat); qy++) {
                const long minus_q = opposite(qx, size_x) * size_y + opposite(qy, size_y);
                float *up = wave_of(lat, waves, omega, qx * size_y + qy);
                const float *mirror = wave_of(lat, waves, opposite(omega, n_slices), minus_q);
                const float *down = spin_down_of(lat, up);
                const long at = mode_offset(lat, size_x, omega, qx, qy);
                const double factor = norm * scale[at];
                const double half_factor = factor / 2;

                double *mode = modes + at;
                mode[RE] = half_factor * (up[WAVE_RE] + mirror[WAVE_RE]);
                mode[IM] = half_factor * (up[WAVE_IM] - mirror[WAVE_IM]);
                if (components > 1) {
                    mode[next_component + RE] = half_factor * (up[WAVE_IM] + mirror[WAVE_IM]);
                    mode[next_component + IM] = half_factor * (mirror[WAVE_RE] - up[WAVE_RE]);
                }
                if (components > 2) {
                    mode[2 * next_component + RE] = factor * down[WAVE_RE];
                    mode[2 * next_component + IM] = factor * down[WAVE_IM];
                }
            }
}

/* modes = scale · the transform of the field. `waves` has room for a spinor. */
void EXPORT(to_modes)(const lattice *lat, double *modes, const float *field, const double *scale, long components,
                      cvec *waves) {
#pragma omp parallel num_threads(lat->threads)
    {
        field_to_work(lat, field, components);
        work_to_waves(lat, waves);
        waves_to_modes(lat, modes, waves, scale, components);
    }
}

/* ---- From modes to their field ---- */

/* The last k block may have lanes that hold no momentum, and that modes_to_waves therefore does not write. */
static void clear_last_k_block(const lattice *lat, cvec *waves) {
    cvec *block = waves + spinor_offset(lat, line_of(lat->k_blocks - 1, SPIN_UP));
    for (long i = 0; i < SPINS * lat->time.size; i++) block[i] = (cvec){0};
}

static void modes_to_waves(const lattice *lat, cvec *waves, const double *modes, const double *scale,
                           long components) {
    const long n_slices = lat->time.size;
    const long size_x = qx_count(lat);
    const long size_y = lat->size_y;
    const long next_component = doubles_per_component(lat);
    const double norm = unitary_norm(lat);
#pragma omp for schedule(static)
    for (long omega = 0; omega < n_slices; omega++)
        for (long qx = 0; qx < size_x; qx++)
            for (long qy = 0; qy < size_y; qy++) {
                /* A mode that is not stored is the conjugate of its opposite. */
                const bool is_stored = qy < stored_qy_count(lat);
                const long imaginary_sign = is_stored ? 1 : -1;
                const long at =
                    is_stored ? mode_offset(lat, size_x, omega, qx, qy)
                              : mode_offset(lat, size_x, opposite(omega, n_slices), opposite(qx, size_x), size_y - qy);
                const double *first = modes + at;
                const double *second = first + next_component;
                const double *third = second + next_component;
                const double factor = norm * scale[at];

                float *up = wave_of(lat, waves, omega, qx * size_y + qy);
                float *down = spin_down_of(lat, up);
                up[WAVE_RE] = factor * (first[RE] - (components > 1 ? imaginary_sign * second[IM] : 0));
                up[WAVE_IM] = factor * (imaginary_sign * first[IM] + (components > 1 ? second[RE] : 0));
                down[WAVE_RE] = components > 2 ? factor * third[RE] : 0;
                down[WAVE_IM] = components > 2 ? factor * imaginary_sign * third[IM] : 0;
            }
}

static void waves_to_work(const lattice *lat, const cvec *waves) {
    const long n_slices = lat->time.size;
    cvec *scratch = own_scratch(lat);
#pragma omp for schedule(static)
    for (long line = 0; line < line_count(lat); line++) {
        const cvec *from = waves + spinor_offset(lat, line);
        for (long t = 0; t < n_slices; t++) PUT(scratch[t], GET(from[t]));
        line_from_waves(lat, lat->work, line, scratch);
    }
}

static void work_to_field(const lattice *lat, float *field, long components) {
#pragma omp for schedule(static)
    for (long tau_block = 0; tau_block < lat->tau_blocks; tau_block++) {
        ifft(&lat->space, plane_of(lat, lat->work, tau_block, SPIN_UP));
        ifft(&lat->space, plane_of(lat, lat->work, tau_block, SPIN_DOWN));
        for (long c = 0; c < components; c++) {
            float *component = field + component_offset(lat, c);
            store_slices(lat, tau_block, component, component_in_work(lat, tau_block, c), PARTS, 1);
        }
    }
}

/* Writes the field whose transform is scale · modes. `waves` has room for a spinor. */
void EXPORT(from_modes)(const lattice *lat, float *field, const double *modes, const double *scale, long components,
                        cvec *waves) {
    clear_last_k_block(lat, waves);
#pragma omp parallel num_threads(lat->threads)
    {
        modes_to_waves(lat, waves, modes, scale, components);
        waves_to_work(lat, waves);
        work_to_field(lat, field, components);
    }
}
