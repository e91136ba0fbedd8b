/* LANES Fourier transforms at once, in place, not normalised and never reordered.
   fft_plan.py lists the stages, and works out in which order sites and waves then lie. */

typedef struct {
    long radix, span, inner; /* a block is [radix][span][inner]; butterflies run along its first axis */
    const float *twiddles;   /* [span][radix] complex */
    const float *roots;      /* [radix] complex */
} fft_stage;

typedef struct {
    long size, n_stages;
    const fft_stage *stages;
} fft_plan;

INLINE void butterfly2(cvec *a, int step) {
    const cvec p = GET(a[0]), q = GET(a[step]);
    PUT(a[0], add(p, q));
    PUT(a[step], sub(p, q));
}

INLINE void butterfly4(cvec *a, int step) {
    butterfly2(a, 2 * step), butterfly2(a + step, 2 * step);
    const cvec s0 = GET(a[0]), s1 = GET(a[step]), d0 = GET(a[2 * step]), d1 = times_minus_i(GET(a[3 * step]));
    PUT(a[0], add(s0, s1));
    PUT(a[step], add(d0, d1));
    PUT(a[2 * step], sub(s0, s1));
    PUT(a[3 * step], sub(d0, d1));
}

INLINE void butterfly8(cvec *a, cvec *spare) {
    const float h = 0.70710678118654752f;
    butterfly4(a, 2), butterfly4(a + 1, 2);
    PUT(a[3], scale(add(GET(a[3]), times_minus_i(GET(a[3]))), h));
    PUT(a[5], times_minus_i(GET(a[5])));
    PUT(a[7], scale(sub(times_minus_i(GET(a[7])), GET(a[7])), h));
    UNROLL for (int q = 0; q < 8; q++) PUT(spare[q], GET(a[q]));
    UNROLL for (int q = 0; q < 4; q++) {
        PUT(a[q], add(GET(spare[2 * q]), GET(spare[2 * q + 1])));
        PUT(a[q + 4], sub(GET(spare[2 * q]), GET(spare[2 * q + 1])));
    }
}

/* Any odd radix: the terms q and radix − q share a cosine and a sine. */
INLINE void butterfly_odd(cvec *a, cvec *spare, long radix, const float *roots) {
    const cvec first = GET(a[0]);
    UNROLL_TWICE for (long q = 1; 2 * q < radix; q++) {
        PUT(spare[q], add(GET(a[q]), GET(a[radix - q])));
        PUT(spare[radix - q], sub(GET(a[q]), GET(a[radix - q])));
        PUT(a[0], add(GET(a[0]), GET(spare[q])));
    }
    UNROLL_TWICE for (long k = 1; 2 * k < radix; k++) {
        cvec even = add(first, scale(GET(spare[1]), roots[2 * k]));
        cvec odd = scale(GET(spare[radix - 1]), roots[2 * k + 1]);
        for (long q = 2, power = k; 2 * q < radix; q++) {
            power += power + k < radix ? k : k - radix;
            even = add(even, scale(GET(spare[q]), roots[2 * power]));
            odd = add(odd, scale(GET(spare[radix - q]), roots[2 * power + 1]));
        }
        PUT(a[k], sub(even, times_minus_i(odd)));
        PUT(a[radix - k], add(even, times_minus_i(odd)));
    }
}

/* One butterfly. The inverse is the forward one with real and imaginary parts swapped. */
INLINE void butterfly(cvec *data, long stride, cvec *a, long radix, const float *roots, const float *twiddles,
                      int twiddled, int inverse) {
    UNROLL for (long q = 0; q < radix; q++) {
        a[q].re = inverse ? data[q * stride].im : data[q * stride].re;
        a[q].im = inverse ? data[q * stride].re : data[q * stride].im;
        if (twiddled && inverse && q) PUT(a[q], rotate(GET(a[q]), twiddles + 2 * q));
    }
    if (radix == 2) butterfly2(a, 1);
    else if (radix == 4) butterfly4(a, 1);
    else if (radix == 8) butterfly8(a, a + radix);
    else butterfly_odd(a, a + radix, radix, roots);
    UNROLL for (long q = 0; q < radix; q++) {
        if (twiddled && !inverse && q) PUT(a[q], rotate(GET(a[q]), twiddles + 2 * q));
        data[q * stride].re = inverse ? a[q].im : a[q].re;
        data[q * stride].im = inverse ? a[q].re : a[q].im;
    }
}

INLINE void sweep(const fft_stage *stage, cvec *data, long size, cvec *a, long radix, const float *roots,
                  int inverse) {
    const long span = stage->span, inner = stage->inner, stride = span * inner;
    const float *twiddles = stage->twiddles;
    if (stride == 1) {
        for (cvec *block = data; block < data + size; block += radix)
            butterfly(block, 1, a, radix, roots, 0, 0, inverse);
        return;
    }
    for (cvec *block = data; block < data + size; block += radix * stride) {
        for (long i = 0; i < inner; i++) butterfly(block + i, stride, a, radix, roots, 0, 0, inverse);
        for (long j = 1; j < span; j++)
            for (long i = j * inner; i < (j + 1) * inner; i++)
                butterfly(block + i, stride, a, radix, roots, twiddles + 2 * j * radix, 1, inverse);
    }
}

/* A radix known to the compiler keeps a butterfly in registers. */
#define FIXED_RADIX(radix)                                           \
    case radix: {                                                    \
        cvec a[2 * radix];                                           \
        float roots[2 * radix];                                      \
        UNROLL for (int q = 0; q < 2 * radix; q++) roots[q] = stage->roots[q]; \
        sweep(stage, data, size, a, radix, roots, inverse);          \
        break;                                                       \
    }

INLINE void run_stage(const fft_stage *stage, cvec *data, long size, int inverse) {
    switch (stage->radix) {
        FIXED_RADIX(2) FIXED_RADIX(3) FIXED_RADIX(4) FIXED_RADIX(5) FIXED_RADIX(8)
    default: {
        cvec a[2 * stage->radix];
        sweep(stage, data, size, a, stage->radix, stage->roots, inverse);
    }
    }
}

/* Blocks up to this many vectors fit the first-level cache; larger ones are finished piece by piece. */
#define CACHED_BLOCK (28 * 1024 / (long)sizeof(cvec))

static void forward_from(const fft_stage *stage, const fft_stage *end, cvec *data, long size) {
    for (; stage < end; stage++) {
        run_stage(stage, data, size, 0);
        if (size > CACHED_BLOCK) {
            const long piece = size / stage->radix;
            for (long at = 0; at < size; at += piece) forward_from(stage + 1, end, data + at, piece);
            return;
        }
    }
}

static void inverse_from(const fft_stage *stage, const fft_stage *end, cvec *data, long size) {
    if (stage < end && size > CACHED_BLOCK) {
        const long piece = size / stage->radix;
        for (long at = 0; at < size; at += piece) inverse_from(stage + 1, end, data + at, piece);
        end = stage + 1;
    }
    while (end > stage) run_stage(--end, data, size, 1);
}

INLINE void fft(const fft_plan *p, cvec *data) { forward_from(p->stages, p->stages + p->n_stages, data, p->size); }
INLINE void ifft(const fft_plan *p, cvec *data) { inverse_from(p->stages, p->stages + p->n_stages, data, p->size); }
