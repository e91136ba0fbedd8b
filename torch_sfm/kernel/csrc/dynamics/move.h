/* A kick and the drift that follows it, in one pass over the coordinates q and their momenta p. */

#pragma once

#include "../core/lattice.h"

/* The columns of a move's matrix. Its first row makes the new q, and its second the new p. */
enum { FROM_Q, FROM_P, FROM_GRADIENT, SOURCES };

#define PIECE 4096 /* numbers */

static void move(double *new_q, double *new_p, const double *q, const double *p, const double *gradient, long size,
                 const double *matrix) {
    const double q_q = matrix[FROM_Q], q_p = matrix[FROM_P], q_gradient = matrix[FROM_GRADIENT];
    const double p_q = matrix[SOURCES + FROM_Q], p_p = matrix[SOURCES + FROM_P];
    const double p_gradient = matrix[SOURCES + FROM_GRADIENT];
    /* The pieces do not depend on the threads, since the ends of a vectorised loop may round differently. */
#pragma omp for schedule(static)
    for (long start = 0; start < size; start += PIECE) {
        const long end = start + PIECE < size ? start + PIECE : size;
#pragma omp simd
        for (long i = start; i < end; i++) {
            const double position = q[i], momentum = p[i], slope = gradient[i];
            new_q[i] = q_q * position + q_p * momentum + q_gradient * slope;
            new_p[i] = p_q * position + p_p * momentum + p_gradient * slope;
        }
    }
}

/* (new_q, new_p) = matrix · (q, p, gradient), for arrays of `size` numbers. `new_p` may be `p` itself. */
void EXPORT(move)(const lattice *lat, double *new_q, double *new_p, const double *q, const double *p,
                  const double *gradient, long size, const double *matrix) {
#pragma omp parallel num_threads(lat->threads)
    move(new_q, new_p, q, p, gradient, size, matrix);
}
