/* The structures that Python fills in, and the helpers that find a place in each memory layout.

     spinor   [k block][spin][θ]       cvec, interleaved, with lanes along k
     table    [k block][row][θ]        the same; one row serves both spins, or each has its own
     work     [τ block][spin][place]   cvec, with lanes along τ; a place holds a site or a momentum
     field    [τ block][site][xyz]     vec, with lanes along τ

   docs/kernel.md explains them. Python owns all memory, and binding.py mirrors both structures. */

#pragma once

#ifdef _OPENMP
#include <omp.h>
#endif

#include "fft.h"
#include "simd.h"

enum { SPIN_UP, SPIN_DOWN, SPINS };
enum { X, Y, Z, COMPONENTS }; /* of the field */

/* trace.h and modes.h work on three lines at once. binding.py has the same number. */
#define SCRATCH_LINES_PER_THREAD 3

typedef struct {
    fft_plan time;     /* Its size is N, the number of slices. */
    fft_plan space;    /* Its size is Lx · Ly, the number of sites in a slice. */
    long tau_blocks;   /* N / LANES, rounded up */
    long k_blocks;     /* Lx · Ly / LANES, rounded up */
    long plane_stride; /* the distance between two planes of a work array */
    long threads;      /* how many to use in this call */
    long size_y;       /* Ly */
    long table_rows;   /* 1 or SPINS */

    /* The transforms do not reorder, so these say where things lie. */
    const long *slice_at_place;
    const long *place_of_site;
    const long *place_of_frequency;
    const long *place_of_momentum;

    vec *field;           /* φ times the coupling and the norm of the transforms */
    cvec *work;           /* a work array that any function may overwrite */
    cvec *scratch_lines;  /* [thread][SCRATCH_LINES_PER_THREAD][scratch_line_size] */
    double *partial_sums; /* [sum][line]; see sums.h */
} lattice;

/* The operator diagonal + after · V · middle · V · before, each of whose parts is a table. */
typedef struct {
    const cvec *after;
    const cvec *middle; /* If it is NULL, there is a single V. */
    const cvec *before;
    const cvec *diagonal; /* It may be NULL. */
    float imaginary_sign; /* AS_GIVEN or CONJUGATED */
} sandwich;

/* The factors for a table's imaginary part. binding.py has the same numbers. */
#define AS_GIVEN 1.0f
#define CONJUGATED (-1.0f)

/* ---- Spinors and tables. A line is all θ for one k block and one spin. ---- */

INLINE long line_count(const lattice *lat) { return SPINS * lat->k_blocks; }
INLINE long line_of(long k_block, long spin) { return SPINS * k_block + spin; }
INLINE long k_block_of(long line) { return line / SPINS; }
INLINE long spin_of(long line) { return line % SPINS; }

/* Where a line begins in a spinor, and where its factors begin in a table, counted in cvec. */
INLINE long spinor_offset(const lattice *lat, long line) { return line * lat->time.size; }
INLINE long table_offset(const lattice *lat, long line) {
    return (lat->table_rows == SPINS ? line : k_block_of(line)) * lat->time.size;
}

/* One of a row of spinors. */
INLINE cvec *nth_spinor(const lattice *lat, cvec *row, long n) { return row + spinor_offset(lat, n * line_count(lat)); }

/* The solvers have only real weights, so they see a spinor as a row of vec, two for each cvec. */
INLINE long vecs_per_line(const lattice *lat) { return 2 * lat->time.size; }
INLINE long vecs_per_spinor(const lattice *lat) { return line_count(lat) * vecs_per_line(lat); }

/* ---- Work arrays. A plane is all places for one τ block and one spin. ---- */

INLINE long tau_block_stride(const lattice *lat) { return SPINS * lat->plane_stride; }
INLINE long work_size(const lattice *lat) { return lat->tau_blocks * tau_block_stride(lat); }

INLINE cvec *plane_of(const lattice *lat, cvec *work, long tau_block, long spin) {
    return work + (SPINS * tau_block + spin) * lat->plane_stride;
}

/* The plan for space begins with the momenta, so that it ends with the sites in small pieces, as vertex.h needs. */
INLINE void to_sites(const lattice *lat, cvec *plane) { fft(&lat->space, plane); }
INLINE void to_momenta(const lattice *lat, cvec *plane) { ifft(&lat->space, plane); }

/* ---- Fields ---- */

/* Where a τ block begins in the field or in a gradient, counted in vec. */
INLINE long field_offset(const lattice *lat, long tau_block) { return COMPONENTS * tau_block * lat->space.size; }

/* Where a component begins in a field as torch keeps it, [component][τ][x][y], counted in floats. */
INLINE long component_offset(const lattice *lat, long component) {
    return component * lat->time.size * lat->space.size;
}

/* ---- Each thread's own memory ---- */

INLINE long thread_number(void) {
#ifdef _OPENMP
    return omp_get_thread_num();
#else
    return 0;
#endif
}

/* A scratch line holds one line, padded to whole τ blocks. */
INLINE long scratch_line_size(const lattice *lat) { return lat->tau_blocks * LANES; }

/* The first of the calling thread's scratch lines. */
INLINE cvec *own_scratch(const lattice *lat) {
    return lat->scratch_lines + thread_number() * SCRATCH_LINES_PER_THREAD * scratch_line_size(lat);
}
