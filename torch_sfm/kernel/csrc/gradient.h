/* The gradient of Re left† e right with respect to the field.
   The terms of a force are added up in `sums`, laid out as [τ block][site][3], and only then handed to torch. */

/* sum[site][3] += Re left† σ right, for one block of slices in real space. */
static void add_bilinear(const lattice *l, vec *sum, const cvec *left, const cvec *right) {
    for (long i = 0; i < l->space.size; i++, sum += 3) {
        const cvec p = GET(left[i]), q = GET(left[i + l->plane]), r = GET(right[i]), s = GET(right[i + l->plane]);
        sum[0] += p.re * s.re + p.im * s.im + q.re * r.re + q.im * r.im;
        sum[1] += p.re * s.im - p.im * s.re - q.re * r.im + q.im * r.re;
        sum[2] += p.re * r.re + p.im * r.im - q.re * s.re - q.im * s.im;
    }
}

/* Adds the gradient to `sums`, or overwrites them if it is the first. `spare` has room for three work arrays. */
void EXPORT(add_gradient)(const lattice *l, const sandwich *e, vec *sums, long is_first, const cvec *left,
                          const cvec *right, cvec *spare) {
    const long sites = l->space.size, block = 2 * l->plane, size = l->tau_blocks * block;
    cvec *outer[2] = {spare, spare + size}, *inner[2] = {l->work, spare + 2 * size};
#pragma omp parallel num_threads(l->threads)
    {
        for (int side = 0; side < 2; side++) { /* inner = middle · V · outer, or its adjoint on the left */
            enter(l, outer[side], side ? right : left, side ? e->before : e->after, side ? 1 : -1);
#pragma omp for schedule(static)
            for (long t = 0; t < l->tau_blocks; t++) vertex_block(l, t, outer[side], inner[side]);
            propagate(l, inner[side], e->middle, side ? 1 : -1);
        }
#pragma omp for schedule(static)
        for (long t = 0; t < l->tau_blocks; t++) {
            vec *sum = sums + 3 * sites * t;
            if (is_first)
                for (long i = 0; i < 3 * sites; i++) sum[i] = (vec){0};
            for (int side = 0; side < 2; side++) {
                cvec *up = inner[side] + t * block;
                ifft(&l->space, up), ifft(&l->space, up + l->plane);
                add_bilinear(l, sum, outer[1 - side] + t * block, up);
            }
        }
    }
}

/* out[3][τ][x][y] = factor · sums */
void EXPORT(store_gradient)(const lattice *l, float *out, const vec *sums, double factor) {
    const long sites = l->space.size;
#pragma omp parallel for schedule(static) num_threads(l->threads)
    for (long t = 0; t < l->tau_blocks; t++)
        for (long c = 0; c < 3; c++)
            store_slices(l, t, out + c * l->time.size * sites, sums + 3 * sites * t + c, 3, factor);
}
