/* The choice between two fresh momenta that makes each mode's length oppose its last one. samplers/hmc.py says why.

   Momenta have the layout of the modes in modes.h. A mode's length runs over all components, and both parts of each. */

#pragma once

#include "../core/lattice.h"
#include "../operators/modes.h"

#define MODES_AT_ONCE 256 /* so few that they are still in the first-level cache when they are copied */

/* squares[i] = the squared length of mode i, for `count` modes from the one to which `momentum` points. */
INLINE void squared_lengths(double *squares, const double *momentum, long count, long components, long per_component) {
    for (long i = 0; i < count; i++) squares[i] = 0;
    for (long c = 0; c < components; c++) {
        const double *parts = momentum + c * per_component;
        for (long i = 0; i < count; i++) {
            const double re = parts[PARTS * i], im = parts[PARTS * i + 1];
            squares[i] += re * re + im * im;
        }
    }
}

static void oppose(const lattice *lat, double *restrict first, const double *second, const double *old,
                   const double *medians, long components) {
    const long modes = lat->time.size * stored_momenta(lat);
    const long per_component = PARTS * modes;
#pragma omp for schedule(static)
    for (long start = 0; start < modes; start += MODES_AT_ONCE) {
        const long count = modes - start < MODES_AT_ONCE ? modes - start : MODES_AT_ONCE;
        double of_first[MODES_AT_ONCE], of_second[MODES_AT_ONCE], of_old[MODES_AT_ONCE];
        squared_lengths(of_first, first + PARTS * start, count, components, per_component);
        squared_lengths(of_second, second + PARTS * start, count, components, per_component);
        squared_lengths(of_old, old + PARTS * start, count, components, per_component);

        /* The choice is a matter of chance, so an `if` would be mispredicted half of the time. */
        long takes_second[PARTS * MODES_AT_ONCE];
        for (long i = 0; i < count; i++)
            takes_second[PARTS * i] = takes_second[PARTS * i + 1] =
                (of_second[i] < of_first[i]) == (of_old[i] > medians[start + i]);
        for (long c = 0; c < components; c++) {
            const long at = c * per_component + PARTS * start;
            for (long i = 0; i < PARTS * count; i++) {
                const double own = first[at + i], other = second[at + i];
                first[at + i] = takes_second[i] ? other : own;
            }
        }
    }
}

/* Leaves in each mode of `first` the shorter of `first` and `second` if `old` was long there, or else the longer.
   A mode is long if its squared length exceeds its entry of `medians`. */
void EXPORT(oppose)(const lattice *lat, double *first, const double *second, const double *old, const double *medians,
                    long components) {
#pragma omp parallel num_threads(lat->threads)
    oppose(lat, first, second, old, medians, components);
}
