/* The Yukawa vertex V on one band in Fourier space. Compiled once for each instruction set, with LANES
   and VARIANT defined. twin.py is the same in a few lines of torch.

   A transform's lanes must run along an axis that it does not touch, so there are two layouts:
     spinors  [k block][spin][θ]      lanes along k, for transforms in τ; tables lack the spin axis
     work     [τ block][spin][site]   lanes along τ, for transforms in space and for V
   Lanes beyond the lattice hold zeros. The caller owns all memory. */

#include <math.h>

#include "simd.h"

#include "fft.h"

#ifdef _OPENMP
#include <omp.h>
#else
static int omp_get_thread_num(void) { return 0; }
#endif

#define EXPORT(name) JOIN(JOIN(sfm_, VARIANT), _##name)

typedef struct {
    fft_plan time, space;
    long tau_blocks, k_blocks;
    long plane;                      /* the distance between spins in `work` */
    long threads;
    long side;                       /* L */
    const long *tau_sites;           /* the slice at each place */
    const long *site_places, *omega_places, *wave_places; /* the place of each site, frequency and momentum */
    vec *field;                      /* [τ block][site][3] */
    cvec *work;
    cvec *lines;                     /* [thread][LINES_PER_THREAD][τ blocks · LANES] */
    double *partial_sums;            /* [sums taken at once][lines] */
} lattice;

/* diagonal + after · V · middle · V · before. With no middle there is one V; sign = −1 conjugates the tables. */
typedef struct {
    const cvec *after, *middle, *before, *diagonal;
    float sign;
} sandwich;

#define LINES_PER_THREAD 3 /* trace.h works on three at once */

INLINE long line_room(const lattice *l) { return l->tau_blocks * LANES; }
INLINE cvec *own_line(const lattice *l) { return l->lines + omp_get_thread_num() * LINES_PER_THREAD * line_room(l); }

/* A line is all τ for one block of k and one spin; `index` is 2 · k block + spin. */
INLINE cvec *line_start(const lattice *l, cvec *work, long index) {
    return work + index % 2 * l->plane + index / 2 * LANES;
}

/* The hardware does not foresee this stride, so fetch the same spin's next line. */
INLINE void prefetch_next(const cvec *block) {
    UNROLL for (unsigned long byte = 0; byte < LANES * sizeof(cvec); byte += 64)
        __builtin_prefetch((const char *)(block + LANES) + byte, 1, 2);
}

static void line_to_waves(const lattice *l, cvec *work, long index, cvec *line) {
    const cvec *block = line_start(l, work, index);
    for (long t = 0; t < l->tau_blocks; t++, block += 2 * l->plane) {
        prefetch_next(block);
        transpose(block, line + t * LANES);
    }
    fft(&l->time, line);
}

static void line_from_waves(const lattice *l, cvec *work, long index, cvec *line) {
    ifft(&l->time, line);
    for (long t = l->time.size; t < l->tau_blocks * LANES; t++) line[t].re = line[t].im = (vec){0};
    cvec *block = line_start(l, work, index);
    for (long t = 0; t < l->tau_blocks; t++, block += 2 * l->plane) transpose(line + t * LANES, block);
}

/* sign = −1 conjugates the table. */
INLINE cvec weigh(cvec value, const cvec *table, float sign) {
    cvec factor = load_interleaved(table);
    factor.im *= sign;
    return mul(value, factor);
}

/* work = table · spinor, taken from θ to τ. */
static void enter(const lattice *l, cvec *work, const cvec *spinor, const cvec *table, float sign) {
    const long n = l->time.size;
    cvec *line = own_line(l);
#pragma omp for schedule(static)
    for (long index = 0; index < 2 * l->k_blocks; index++) {
        const cvec *from = spinor + index * n, *factor = table + index / 2 * n;
        for (long t = 0; t < n; t++) PUT(line[t], weigh(load_interleaved(from + t), factor + t, sign));
        line_from_waves(l, work, index, line);
    }
}

/* Multiply work by a table in (θ, k). */
static void propagate(const lattice *l, cvec *work, const cvec *table, float sign) {
    const long n = l->time.size;
    cvec *line = own_line(l);
#pragma omp for schedule(static)
    for (long index = 0; index < 2 * l->k_blocks; index++) {
        const cvec *factor = table + index / 2 * n;
        line_to_waves(l, work, index, line);
        for (long t = 0; t < n; t++) PUT(line[t], weigh(GET(line[t]), factor + t, sign));
        line_from_waves(l, work, index, line);
    }
}

/* One line of out = after · (work, taken from τ to θ), plus diagonal · spinor if there is a diagonal. */
static void leave_line(const lattice *l, const sandwich *e, long index, cvec *out, const cvec *spinor) {
    const long n = l->time.size, at = index * n, row = index / 2 * n;
    const cvec *table = e->after, *diagonal = e->diagonal;
    const float sign = e->sign;
    cvec *line = own_line(l);
    line_to_waves(l, l->work, index, line);
    for (long t = 0; t < n; t++) {
        cvec value = weigh(GET(line[t]), table + row + t, sign);
        if (diagonal) value = add(value, weigh(load_interleaved(spinor + at + t), diagonal + row + t, sign));
        store_interleaved(out + at + t, value);
    }
}

/* to = φ·σ from, for one block of slices. `from` is left in real space, unless it is `to`. */
static void vertex_block(const lattice *l, long t, cvec *from, cvec *to) {
    const long sites = l->space.size, plane = l->plane;
    const vec *phi = l->field + 3 * t * sites;
    from += 2 * t * plane, to += 2 * t * plane;
    ifft(&l->space, from), ifft(&l->space, from + plane);
    cvec *up = to, *down = to + plane;
    for (long i = 0; i < sites; i++, phi += 3) {
        const vec x = phi[0], y = phi[1], z = phi[2];
        const cvec u = GET(from[i]), d = GET(from[i + plane]);
        up[i].re = z * u.re + x * d.re + y * d.im, up[i].im = z * u.im + x * d.im - y * d.re;
        down[i].re = x * u.re - y * u.im - z * d.re, down[i].im = x * u.im + y * u.re - z * d.im;
    }
    fft(&l->space, down), fft(&l->space, up);
}

static void vertex(const lattice *l) {
#pragma omp for schedule(static)
    for (long t = 0; t < l->tau_blocks; t++) vertex_block(l, t, l->work, l->work);
}

long EXPORT(lanes)(void) { return LANES; }

#include "fields.h"

/* All of e · spinor but the last stage, which is leave_line. */
static void begin_apply(const lattice *l, const sandwich *e, const cvec *spinor) {
    enter(l, l->work, spinor, e->before, e->sign);
    vertex(l);
    if (e->middle) propagate(l, l->work, e->middle, e->sign), vertex(l);
}

/* out may be the spinor itself. */
static void apply(const lattice *l, const sandwich *e, cvec *out, const cvec *spinor) {
    begin_apply(l, e, spinor);
#pragma omp for schedule(static)
    for (long index = 0; index < 2 * l->k_blocks; index++) leave_line(l, e, index, out, spinor);
}

void EXPORT(apply)(const lattice *l, const sandwich *e, cvec *out, const cvec *spinor) {
#pragma omp parallel num_threads(l->threads)
    apply(l, e, out, spinor);
}

#include "gradient.h"

#include "mean_field.h"

#include "gmres.h"

#include "krylov.h"

#include "trace.h"
