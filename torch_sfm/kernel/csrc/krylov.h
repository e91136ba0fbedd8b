/* Arnoldi's method, which builds the basis in which a function of an operator is taken. krylov.py drives it.
   A basis is a row of spinors in memory. All scalars are real, and sums go line by line, as in gmres.h. */

/* A new vector whose length is further from 1 than this is scaled once more. */
#define LENGTH_SLACK 1e-4

/* Gram-Schmidt may leave so little of a vector that rounding hides it. This share of its square is then assumed. */
#define SMALLEST_REMAINDER 1e-6

/* Re a†b for one line. */
INLINE double line_overlap(const vec *a, const vec *b, long length) {
    vec sums[4] = {0}; /* four, so that no addition waits for the one before it */
    long i = 0;
    for (; i + 4 <= length; i += 4)
        UNROLL for (int k = 0; k < 4; k++) sums[k] += a[i + k] * b[i + k];
    for (; i < length; i++) sums[0] += a[i] * b[i];
    return lane_sum(sums[0] + sums[1] + sums[2] + sums[3]);
}

/* sums[j · stride] = Re basis[j]† b, for one line. Memory delivers four vectors at once faster than one by one. */
INLINE void line_overlaps(const lattice *l, const vec *basis, long count, const vec *b, double *sums, long stride) {
    const long length = line_length(l), next = spinor_length(l);
    long j = 0;
    for (; j + 4 <= count; j += 4) {
        vec four[4] = {0};
        for (long i = 0; i < length; i++)
            UNROLL for (int k = 0; k < 4; k++) four[k] += basis[(j + k) * next + i] * b[i];
        for (int k = 0; k < 4; k++) sums[(j + k) * stride] = lane_sum(four[k]);
    }
    for (; j < count; j++) sums[j * stride] = line_overlap(basis + j * next, b, length);
}

/* to = first_weight · first + Σ weight[j] · basis[j], for one line. `first` may be `to` itself. */
INLINE void combine_line(const lattice *l, vec *to, const vec *first, float first_weight, const vec *basis, long count,
                         const double *weight) {
    const long length = line_length(l), next = spinor_length(l);
    long j = 0;
    do { /* Three vectors are added at a time. A missing one is `first` again, with no weight. */
        const vec *a = j < count ? basis + j * next : first;
        const vec *b = j + 1 < count ? a + next : first;
        const vec *c = j + 2 < count ? b + next : first;
        const float a_weight = j < count ? weight[j] : 0;
        const float b_weight = j + 1 < count ? weight[j + 1] : 0;
        const float c_weight = j + 2 < count ? weight[j + 2] : 0;
        for (long i = 0; i < length; i++)
            to[i] = first_weight * first[i] + a_weight * a[i] + b_weight * b[i] + c_weight * c[i];
        first = to;
        first_weight = 1;
        j += 3;
    } while (j < count);
}

/* out[row] = offset + Σ weights[row][j] · basis[j], where there may be no offset.
   All rows are made together, so that the basis is read from memory once. */
static void combine_rows(const lattice *l, vec *out, long rows, const vec *offset, const vec *basis, long count,
                         const double *weights) {
#pragma omp for schedule(static)
    for (long line = 0; line < 2 * l->k_blocks; line++) {
        const long at = line * line_length(l);
        for (long row = 0; row < rows; row++) {
            const double *weight = weights + row * count;
            vec *to = out + row * spinor_length(l) + at;
            combine_line(l, to, basis + at, weight[0], basis + spinor_length(l) + at, count - 1, weight + 1);
            if (offset) /* It comes last, so that its large entries are rounded once. */
                for (long i = 0; i < line_length(l); i++) to[i] += offset[at + i];
        }
    }
}

void EXPORT(combine)(const lattice *l, vec *out, long rows, const vec *offset, const vec *basis, long count,
                     const double *weights) {
#pragma omp parallel num_threads(l->threads)
    combine_rows(l, out, rows, offset, basis, count, weights);
}

/* vector = own_weight · vector + Σ weight[j] · basis[j]. Returns its new length. */
static double update_and_measure(const lattice *l, vec *vector, double own_weight, const vec *basis, long count,
                                 const double *weight) {
    const long length = line_length(l), lines = 2 * l->k_blocks;
#pragma omp for schedule(static)
    for (long line = lines - 1; line >= 0; line--) { /* backwards, to begin with what is still in the cache */
        vec *part = vector + line * length;
        combine_line(l, part, part, own_weight, basis + line * length, count, weight);
        l->partial_sums[line] = line_overlap(part, part, length);
    }
    const double norm = sqrt(total(l->partial_sums, lines));
#pragma omp barrier
    return norm;
}

/* Makes recent[count] from e · recent[count − 1]: a unit vector at right angles to the `count` before it.
   column[0 … count] receives the weights with which these vectors add up to e · recent[count − 1]. */
static void arnoldi_step(const lattice *l, const sandwich *e, vec *recent, long count, double *column) {
    const long length = line_length(l), lines = 2 * l->k_blocks;
    vec *image = recent + count * spinor_length(l);
    const cvec *newest = (const cvec *)(image - spinor_length(l));
    begin_apply(l, e, newest);
#pragma omp for schedule(static)
    for (long line = 0; line < lines; line++) { /* The overlaps are taken while the line is still in the cache. */
        leave_line(l, e, line, (cvec *)image, newest);
        line_overlaps(l, recent + line * length, count + 1, image + line * length, l->partial_sums + line, lines);
    }
    for (long j = 0; j <= count; j++) column[j] = total(l->partial_sums + j * lines, lines);
#pragma omp barrier

    /* Pythagoras tells what length will be left, so one pass both subtracts and scales. */
    double square = column[count], weight[count];
    for (long j = 0; j < count; j++) square -= column[j] * column[j];
    const double remainder = sqrt(fmax(square, SMALLEST_REMAINDER * column[count]));
    const double inverse = remainder > 0 ? 1 / remainder : 0;
    for (long j = 0; j < count; j++) weight[j] = -column[j] * inverse;
    const double norm = update_and_measure(l, image, inverse, recent, count, weight);
    column[count] = remainder;
    if (fabs(norm - 1) > LENGTH_SLACK) {
        update_and_measure(l, image, norm > 0 ? 1 / norm : 0, recent, 0, weight);
        column[count] *= norm;
    }
}

/* Recurrence.oldest of interface.py, which gives the reasons for these numbers. */
#define SHORT_WINDOW 2
#define SHORT_STEPS 14
#define FAST_DECAY 0.5

static long oldest(const double *columns, long stride, long new) {
    long easy = 1;
    while (easy < new && easy < SHORT_STEPS && columns[(easy - 1) * stride + easy] < FAST_DECAY) easy++;
    return easy > SHORT_WINDOW ? easy - SHORT_WINDOW : 0;
}

/* Kernel.arnoldi of interface.py, which describes the arguments. `columns` has rows of `stride` numbers. */
long EXPORT(arnoldi)(const lattice *l, const sandwich *e, vec *basis, long steps, long last_step, double *columns,
                     long stride, double *at_minus_one, const double *enough) {
#pragma omp parallel num_threads(l->threads)
    {
        do {
            const long first = oldest(columns, stride, steps + 1), count = steps + 1 - first;
            double column[count + 1];
            arnoldi_step(l, e, basis + first * spinor_length(l), count, column);
#pragma omp single
            {
                double value = at_minus_one[steps];
                for (long j = 0; j < count; j++) value += column[j] * at_minus_one[first + j];
                for (long j = 0; j <= count; j++) columns[steps * stride + first + j] = column[j];
                at_minus_one[++steps] = column[count] == 0 ? INFINITY : -value / column[count];
            }
        } while (steps < last_step && fabs(at_minus_one[steps]) < enough[steps]);
    }
    return steps;
}
