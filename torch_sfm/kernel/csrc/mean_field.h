/* The tables that follow the mean field, and sums in double precision. interface.py has each in a line of torch. */

INLINE vec square_root(vec a) {
    for (int lane = 0; lane < LANES; lane++) a[lane] = sqrtf(a[lane]);
    return a;
}

INLINE double lane_sum(vec a) {
    double sum = 0;
    for (int lane = 0; lane < LANES; lane++) sum += a[lane];
    return sum;
}

static double total(const double *terms, long count) {
    double sum = 0;
    for (long i = 0; i < count; i++) sum += terms[i];
    return sum;
}

/* Fills e's after, before and diagonal for S̄ = kx − self_energy − gap · middle. */
static void scale_by_mean(const lattice *l, const sandwich *e, const cvec *kx, const cvec *self_energy, double gap) {
#pragma omp for schedule(static)
    for (long i = 0; i < l->k_blocks * l->time.size; i++) {
        const cvec shift = add(load_interleaved(self_energy + i), scale(load_interleaved(e->middle + i), gap));
        const cvec mean = sub(load_interleaved(kx + i), shift);
        const vec inverse_square = 1 / (mean.re * mean.re + mean.im * mean.im);
        const vec inverse_modulus = square_root(inverse_square), inverse_a = square_root(inverse_modulus);
        const vec factor = inverse_modulus * inverse_a;
        store_interleaved((cvec *)e->before + i, (cvec){inverse_a, {0}});
        store_interleaved((cvec *)e->after + i, (cvec){-factor * mean.re, factor * mean.im});
        store_interleaved((cvec *)e->diagonal + i, mul(shift, (cvec){inverse_square * mean.re, -inverse_square * mean.im}));
    }
}

/* clang compiles a parallel region without this file's instruction set, so a region only calls a function. */
void EXPORT(scale_by_mean)(const lattice *l, const sandwich *e, const cvec *kx, const cvec *self_energy, double gap) {
#pragma omp parallel num_threads(l->threads)
    scale_by_mean(l, e, kx, self_energy, gap);
}

static void gap_slope_by_line(const lattice *l, const sandwich *e, const cvec *right, const cvec *image,
                              const cvec *left, const cvec *left_image, double flavors) {
    const long n = l->time.size;
#pragma omp for schedule(static)
    for (long index = 0; index < 2 * l->k_blocks; index++) {
        vec sum = {0};
        for (long at = index * n, row = index / 2 * n; at < (index + 1) * n; at++, row++) {
            const cvec scaled = mul(load_interleaved(e->after + row), load_interleaved(e->before + row));
            const cvec ratio = mul(scaled, load_interleaved(e->middle + row)); /* −Gy / S̄ */
            const cvec x = load_interleaved(right + at), z = load_interleaved(left + at);
            const cvec w = load_interleaved(left_image + at);
            const cvec pushed = mul((cvec){ratio.re, 2 * ratio.im}, load_interleaved(image + at));
            sum += ratio.re * (w.re * x.re + w.im * x.im - (float)flavors) + z.re * pushed.re + z.im * pushed.im;
        }
        l->partial_sums[index] = lane_sum(sum);
    }
}

void EXPORT(gap_slope)(const lattice *l, const sandwich *e, const cvec *right, const cvec *image, const cvec *left,
                       const cvec *left_image, double flavors, double *result) {
#pragma omp parallel num_threads(l->threads)
    gap_slope_by_line(l, e, right, image, left, left_image, flavors);
    *result = total(l->partial_sums, 2 * l->k_blocks);
}

void EXPORT(squared_norm)(const lattice *l, const float *spinor, double *result) {
    const long n = 2 * LANES * l->time.size;
#pragma omp parallel for schedule(static) num_threads(l->threads)
    for (long index = 0; index < 2 * l->k_blocks; index++) {
        double sums[2 * LANES] = {0};
        for (const float *x = spinor + index * n; x < spinor + (index + 1) * n; x += 2 * LANES)
            for (int lane = 0; lane < 2 * LANES; lane++) sums[lane] += (double)x[lane] * x[lane];
        l->partial_sums[index] = total(sums, 2 * LANES);
    }
    *result = total(l->partial_sums, 2 * l->k_blocks);
}
