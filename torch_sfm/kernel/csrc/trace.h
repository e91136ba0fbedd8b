/* Re Tr E and its derivatives, for the operator E of complement.py. docs/algorithm.md derives the formula

       Tr E = 2 Σ_k Σ(k) / S̄(k) − 2 Σ_{q ≠ 0} P(q) Π(q),    with the bubble Π(q) = Σ_k Gy(k − q) / S̄(k).

   P is the field's power spectrum. Π is a convolution, and so a product in real space. A work array has room for
   two spins: here the first carries a quantity, and the second its slope in m². */

/* The sums that are taken along the way. Each has one partial sum for every block of k. */
enum { SELF_ENERGY_SUM, SELF_ENERGY_SLOPE, LOG_MODULUS_SLOPE, BUBBLE_SUM, BUBBLE_SLOPE, TRACE_SUMS };

typedef double wide_vec __attribute__((vector_size(8 * LANES)));
#define WIDEN(a) __builtin_convertvector(a, wide_vec)

/* A function that takes a wide vector by value would depend on the instruction set, so this takes its address. */
INLINE void record_sum(const lattice *l, int which, long k_block, const wide_vec *lanes) {
    double sum = 0;
    for (int lane = 0; lane < LANES; lane++) sum += (*lanes)[lane];
    l->partial_sums[which * l->k_blocks + k_block] = sum;
}

INLINE double recorded_total(const lattice *l, int which) {
    return total(l->partial_sums + which * l->k_blocks, l->k_blocks);
}

/* work = 1/S̄ and its slope Gy/S̄², taken from θ to τ. */
static void enter_inverse_mean(const lattice *l, const sandwich *e, const cvec *self_energy, long spins) {
    const long n = l->time.size;
    cvec *line = own_line(l);
#pragma omp for schedule(static)
    for (long block = 0; block < l->k_blocks; block++)
        for (long spin = 0; spin < spins; spin++) {
            wide_vec sum = {0}, log_slope = {0};
            for (long t = 0, at = block * n; t < n; t++, at++) {
                cvec value = scale(mul(load_interleaved(e->after + at), load_interleaved(e->before + at)), -1);
                if (spin == 1) {
                    const cvec ratio = mul(value, load_interleaved(e->middle + at));
                    log_slope -= WIDEN(ratio.re);
                    value = mul(value, ratio);
                }
                sum += WIDEN(mul(value, load_interleaved(self_energy + at)).re);
                PUT(line[t], value);
            }
            record_sum(l, spin ? SELF_ENERGY_SLOPE : SELF_ENERGY_SUM, block, &sum);
            record_sum(l, LOG_MODULUS_SLOPE, block, &log_slope);
            line_from_waves(l, l->work, 2 * block + spin, line);
        }
}

/* Goes on to real space, multiplies by Gy there, and comes back to momenta. Keeping only the real part in real
   space keeps only the part of Re Π that is even in q, which is all that P can see. */
static void convolve_with_gy(const lattice *l, const cvec *gy_sites, long spins) {
    const long sites = l->space.size;
#pragma omp for schedule(static)
    for (long t = 0; t < l->tau_blocks; t++)
        for (long spin = 0; spin < spins; spin++) {
            cvec *plane = l->work + (2 * t + spin) * l->plane;
            ifft(&l->space, plane);
            for (long i = 0; i < sites; i++) {
                plane[i].re = mul(GET(plane[i]), GET(gy_sites[t * sites + i])).re;
                plane[i].im = (vec){0};
            }
            fft(&l->space, plane);
        }
}

/* modes = the field's transform in space. φx + iφy rides as the first spin, and φz as the second. */
static void field_to_momenta(const lattice *l, cvec *modes) {
    const long sites = l->space.size;
#pragma omp for schedule(static)
    for (long t = 0; t < l->tau_blocks; t++) {
        cvec *first = modes + 2 * t * l->plane, *second = first + l->plane;
        const vec *phi = l->field + 3 * t * sites;
        for (long i = 0; i < sites; i++, phi += 3) {
            PUT(first[i], ((cvec){phi[0], phi[1]}));
            PUT(second[i], ((cvec){phi[2], {0}}));
        }
        for (long i = sites; i < l->plane; i++) first[i] = second[i] = (cvec){0};
        fft(&l->space, first);
        fft(&l->space, second);
    }
}

/* Sums P · Π over all modes. For a gradient, it also multiplies the field's modes by Π and takes them back to τ. */
static void weigh_by_bubble(const lattice *l, cvec *modes, int with_gradient) {
    const long n = l->time.size;
    cvec *bubble = own_line(l), *slope = bubble + line_room(l), *line = slope + line_room(l);
#pragma omp for schedule(static)
    for (long block = 0; block < l->k_blocks; block++) {
        line_to_waves(l, l->work, 2 * block, bubble);
        if (with_gradient) line_to_waves(l, l->work, 2 * block + 1, slope);
        wide_vec sum = {0}, slope_sum = {0};
        for (long spin = 0; spin < 2; spin++) {
            line_to_waves(l, modes, 2 * block + spin, line);
            if (block == 0) line[0].re[0] = line[0].im[0] = 0; /* the uniform mode, which S̄ already holds */
            for (long t = 0; t < n; t++) {
                const vec power = line[t].re * line[t].re + line[t].im * line[t].im;
                sum += WIDEN(power * bubble[t].re);
                if (with_gradient) slope_sum += WIDEN(power * slope[t].re);
                line[t].re *= bubble[t].re;
                line[t].im *= bubble[t].re;
            }
            if (with_gradient) line_from_waves(l, modes, 2 * block + spin, line);
        }
        record_sum(l, BUBBLE_SUM, block, &sum);
        record_sum(l, BUBBLE_SLOPE, block, &slope_sum);
    }
}

/* sums[τ block][site][3] = factor · the field whose transform in space is `modes`. */
static void momenta_to_sums(const lattice *l, cvec *modes, vec *sums, float factor) {
    const long sites = l->space.size;
#pragma omp for schedule(static)
    for (long t = 0; t < l->tau_blocks; t++) {
        cvec *first = modes + 2 * t * l->plane, *second = first + l->plane;
        ifft(&l->space, first);
        ifft(&l->space, second);
        vec *sum = sums + 3 * t * sites;
        for (long i = 0; i < sites; i++, sum += 3) {
            sum[0] = factor * first[i].re;
            sum[1] = factor * first[i].im;
            sum[2] = factor * second[i].re;
        }
    }
}

/* result[0] = Re Tr E. `gy_sites` is Gy in real space, as [τ block][site]. `spare` has room for one work array.

   If there are `sums`, they receive weight · ∂/∂field of Re Tr E at fixed m². Then result[1] is the slope of
   Re Tr E in m², and result[2] that of Σ log|S̄|. */
void EXPORT(trace)(const lattice *l, const sandwich *e, const cvec *self_energy, const cvec *gy_sites, cvec *spare,
                   vec *sums, double weight, double *result) {
    const int with_gradient = sums != 0;
    const long spins = with_gradient ? 2 : 1;
#pragma omp parallel num_threads(l->threads)
    {
        enter_inverse_mean(l, e, self_energy, spins);
        convolve_with_gy(l, gy_sites, spins);
        field_to_momenta(l, spare);
        weigh_by_bubble(l, spare, with_gradient);
        if (with_gradient) momenta_to_sums(l, spare, sums, -4 * weight); /* −2 from the formula, and 2 from the square */
    }
    result[0] = 2 * (recorded_total(l, SELF_ENERGY_SUM) - recorded_total(l, BUBBLE_SUM));
    if (with_gradient) {
        result[1] = 2 * (recorded_total(l, SELF_ENERGY_SLOPE) - recorded_total(l, BUBBLE_SLOPE));
        result[2] = recorded_total(l, LOG_MODULUS_SLOPE);
    }
}
