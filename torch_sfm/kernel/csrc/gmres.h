/* solvers/gmres.py, for an operator in the kernel's layout. Every thread of a team runs it and keeps its own
   copy of the scalars. Sums go line by line, so they do not depend on the number of threads. */

#define FAST_CONTRACTION 0.4

INLINE long line_length(const lattice *l) { return 2 * l->time.size; }
INLINE long spinor_length(const lattice *l) { return 2 * l->k_blocks * line_length(l); }

/* result[j] = Re basis[j]† w */
static void overlaps(const lattice *l, const vec *basis, long count, const vec *w, double *result) {
    const long n = line_length(l), lines = 2 * l->k_blocks;
#pragma omp for schedule(static)
    for (long line = 0; line < lines; line++)
        for (long j = 0; j < count; j++) {
            const vec *a = basis + j * spinor_length(l) + line * n, *b = w + line * n;
            vec even = {0}, odd = {0};
            for (long i = 0; i < n; i += 2) even += a[i] * b[i], odd += a[i + 1] * b[i + 1];
            l->partial_sums[j * lines + line] = lane_sum(even + odd);
        }
    for (long j = 0; j < count; j++) result[j] = total(l->partial_sums + j * lines, lines);
#pragma omp barrier
}

static double norm_of(const lattice *l, const vec *w) {
    double square;
    overlaps(l, w, 1, w, &square);
    return sqrt(square);
}

/* out = keep · out + Σ weight[j] · basis[j] */
static void combine(const lattice *l, vec *out, double keep, const vec *basis, long count, const double *weight) {
    const long n = line_length(l);
#pragma omp for schedule(static)
    for (long line = 0; line < 2 * l->k_blocks; line++) {
        vec *to = out + line * n;
        for (long j = 0; j == 0 || j < count; j += 2) { /* two at a time; a missing one has weight 0 */
            const vec *a = basis + j * spinor_length(l) + line * n, *b = j + 1 < count ? a + spinor_length(l) : a;
            const float k = j ? 1 : keep, p = j < count ? weight[j] : 0, q = j + 1 < count ? weight[j + 1] : 0;
            if (k == 0) for (long i = 0; i < n; i++) to[i] = p * a[i] + q * b[i]; /* out may hold anything */
            else for (long i = 0; i < n; i++) to[i] = k * to[i] + p * a[i] + q * b[i];
        }
    }
}

/* One cycle from the unit residual basis[0], whose true length is *norm. Leaves the new residual there. */
static long gmres_cycle(const lattice *l, const sandwich *e, vec *x, vec *basis, long steps, double *norm,
                        double goal) {
    double h[steps][steps + 1], cosine[steps], sine[steps], target[steps + 1], weight[steps + 1];
    long n = 0;
    target[0] = *norm;
    while (n < steps && *norm > goal) {
        vec *w = basis + (n + 1) * spinor_length(l);
        double *column = h[n];
        apply(l, e, (cvec *)w, (cvec *)(w - spinor_length(l)));
        overlaps(l, basis, n + 2, w, column);
        double square = column[n + 1]; /* what Gram-Schmidt leaves, by Pythagoras, as far as rounding can tell */
        for (long j = 0; j <= n; j++) square -= column[j] * column[j];
        const double left = sqrt(fmax(square, 1e-6 * column[n + 1])), inverse = left > 0 ? 1 / left : 0;
        for (long j = 0; j <= n; j++) weight[j] = -column[j] * inverse;
        column[n] += 1;
        for (long j = 0; j < n; j++) {
            const double upper = cosine[j] * column[j] + sine[j] * column[j + 1];
            column[j + 1] = cosine[j] * column[j + 1] - sine[j] * column[j], column[j] = upper;
        }
        const double length = hypot(column[n], left);
        cosine[n] = column[n] / length, sine[n] = left / length, column[n] = length;
        target[n + 1] = -sine[n] * target[n], target[n] *= cosine[n];
        *norm = fabs(target[++n]);
        if (*norm > goal) combine(l, w, inverse, basis, n, weight);
    }
    for (long j = n - 1; j >= 0; j--) {
        weight[j] = target[j];
        for (long k = j + 1; k < n; k++) weight[j] -= h[k][j] * weight[k];
        weight[j] /= h[j][j];
    }
    combine(l, x, 1, basis, n, weight);
    if (*norm > goal) {
        weight[n] = target[n];
        for (long j = n - 1; j >= 0; j--) weight[j] = -sine[j] * weight[j + 1], weight[j + 1] *= cosine[j];
        combine(l, basis, weight[0], basis + spinor_length(l), n, weight + 1);
    }
    return n;
}

/* Solves (1 + e) x = source, with room for restart + 1 spinors in basis. Returns the iterations. */
long EXPORT(solve)(const lattice *l, const sandwich *e, vec *x, const vec *source, vec *basis, long restart,
                   long max_iterations, double tolerance, double *relative_residual) {
    long taken = 0;
#pragma omp parallel num_threads(l->threads)
    {
        const double start = norm_of(l, source), goal = tolerance * start;
        double norm = start, before, sign = 1;
        long iterations = 0;
        combine(l, x, 0, source, 1, &sign);
        do { /* x has taken in all terms of the Neumann series but the latest, which is its residual */
            if (iterations) combine(l, x, 1, basis, 1, &sign);
            apply(l, e, (cvec *)basis, (const cvec *)(iterations++ ? basis : source));
            sign = -sign, before = norm, norm = norm_of(l, basis);
        } while (norm > goal && norm < FAST_CONTRACTION * before && iterations < max_iterations);
        if (norm <= goal && norm < FAST_CONTRACTION * before) combine(l, x, 1, basis, 1, &sign);
        while (norm > goal && isfinite(norm) && iterations < max_iterations) {
            const long left = max_iterations - iterations;
            combine(l, basis, sign / norm, basis, 0, 0), sign = 1;
            iterations += gmres_cycle(l, e, x, basis, left < restart ? left : restart, &norm, goal);
            if (norm > goal) norm = norm_of(l, basis);
        }
#pragma omp master
        taken = iterations, *relative_residual = start == 0 ? 0 : norm / start;
    }
    return taken;
}
