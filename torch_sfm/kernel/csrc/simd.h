/* Vectors of LANES floats, in the vector extensions of GCC and Clang. LANES is 4, 8 or 16. */

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")
#define UNROLL_TWICE _Pragma("GCC unroll 2")

typedef float vec __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef struct { vec re, im; } cvec;

#define INDICES_4(f) f(0), f(1), f(2), f(3)
#define INDICES_8(f) INDICES_4(f), f(4), f(5), f(6), f(7)
#define INDICES_16(f) INDICES_8(f), f(8), f(9), f(10), f(11), f(12), f(13), f(14), f(15)
#define JOIN_(a, b) a##b
#define JOIN(a, b) JOIN_(a, b)

/* Lane i of the result is lane f(i) of a followed by b. */
#ifdef __clang__
#define SHUFFLE(a, b, f) __builtin_shufflevector(a, b, JOIN(INDICES_, LANES)(f))
#else
typedef int lane_mask __attribute__((vector_size(4 * LANES)));
#define SHUFFLE(a, b, f) __builtin_shuffle(a, b, (lane_mask){JOIN(INDICES_, LANES)(f)})
#endif

/* These stay within groups of four lanes, which makes each a single instruction. */
#define ZIP_LOW(i) (((i) & ~3) + ((i) & 3) / 2 + ((i) & 1) * LANES)
#define ZIP_HIGH(i) (ZIP_LOW(i) + 2)
#define EVENS(i) (((i) & ~3) + ((i) & 1) * 2 + ((i) & 2) / 2 * LANES)
#define ODDS(i) (EVENS(i) + 1)
/* Of two neighbouring runs of d lanes, the first of a and of b, or the second of each. */
#define FIRSTS(i, d) ((i) & (d) ? (i) - (d) + LANES : (i))
#define FIRSTS_2(i) FIRSTS(i, 2)
#define FIRSTS_4(i) FIRSTS(i, 4)
#define FIRSTS_8(i) FIRSTS(i, 8)
#define SECONDS_2(i) (FIRSTS(i, 2) + 2)
#define SECONDS_4(i) (FIRSTS(i, 4) + 4)
#define SECONDS_8(i) (FIRSTS(i, 8) + 8)

/* Array elements go through these: GCC copies a whole struct by way of the stack, at half the speed. */
#define GET(z) ((cvec){(z).re, (z).im})
#define PUT(z, value) do { const cvec put_ = (value); (z).re = put_.re, (z).im = put_.im; } while (0)

INLINE cvec add(cvec a, cvec b) { return (cvec){a.re + b.re, a.im + b.im}; }
INLINE cvec sub(cvec a, cvec b) { return (cvec){a.re - b.re, a.im - b.im}; }
INLINE cvec scale(cvec a, float s) { return (cvec){a.re * s, a.im * s}; }
INLINE cvec times_minus_i(cvec a) { return (cvec){a.im, -a.re}; }
INLINE cvec mul(cvec a, cvec b) { return (cvec){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }
INLINE cvec rotate(cvec a, const float *w) {
    return (cvec){a.re * w[0] - a.im * w[1], a.re * w[1] + a.im * w[0]};
}

/* LANES complex numbers as torch stores them, to and from real and imaginary parts apart.
   The lanes come out shuffled; compiled.py knows their order. */
INLINE cvec load_interleaved(const cvec *p) {
    return (cvec){SHUFFLE(p->re, p->im, EVENS), SHUFFLE(p->re, p->im, ODDS)};
}
INLINE void store_interleaved(cvec *p, cvec a) {
    p->re = SHUFFLE(a.re, a.im, ZIP_LOW);
    p->im = SHUFFLE(a.re, a.im, ZIP_HIGH);
}

#define SWAP_RUNS(r, d)                                  \
    UNROLL for (int i = 0; i < LANES; i++) if (!(i & d)) { \
        vec a = r[i], b = r[i + d];                      \
        r[i] = SHUFFLE(a, b, FIRSTS_##d);                \
        r[i + d] = SHUFFLE(a, b, SECONDS_##d);           \
    }

/* Transpose a LANES × LANES block whose rows are every second vector. */
INLINE void transpose_part(const vec *from, vec *to) {
    vec r[LANES];
    UNROLL for (int i = 0; i < LANES; i += 4) {
        vec a = from[2 * i], b = from[2 * i + 2], c = from[2 * i + 4], d = from[2 * i + 6];
        vec ab0 = SHUFFLE(a, b, ZIP_LOW), ab1 = SHUFFLE(a, b, ZIP_HIGH);
        vec cd0 = SHUFFLE(c, d, ZIP_LOW), cd1 = SHUFFLE(c, d, ZIP_HIGH);
        r[i] = SHUFFLE(ab0, cd0, FIRSTS_2);
        r[i + 1] = SHUFFLE(ab0, cd0, SECONDS_2);
        r[i + 2] = SHUFFLE(ab1, cd1, FIRSTS_2);
        r[i + 3] = SHUFFLE(ab1, cd1, SECONDS_2);
    }
#if LANES >= 8
    SWAP_RUNS(r, 4)
#endif
#if LANES >= 16
    SWAP_RUNS(r, 8)
#endif
    UNROLL for (int i = 0; i < LANES; i++) to[2 * i] = r[i];
}

INLINE void transpose(const cvec *from, cvec *to) {
    transpose_part(&from->re, &to->re);
    transpose_part(&from->im, &to->im);
}
