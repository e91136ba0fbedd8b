/* Boson fields, which torch keeps as [component][τ][x][y], to and from the kernel's layout and Fourier space. */

INLINE long lanes_in_use(const lattice *l, long tau_block) {
    const long left = l->time.size - tau_block * LANES;
    return left < LANES ? left : LANES;
}

/* The last block of sites overlaps the one before it, if need be. */
INLINE long block_start(const lattice *l, long site) {
    return site + LANES <= l->space.size ? site : l->space.size - LANES;
}

/* to[stride · site] = factor · one block of a component's slices. A missing component is zero. */
static void load_slices(const lattice *l, long t, const float *component, vec *to, long stride, float factor) {
    const long sites = l->space.size, used = component ? lanes_in_use(l, t) : 0;
    cvec rows[LANES] = {0}, columns[LANES];
    for (long site = 0; site < sites; site += LANES) {
        const long first = block_start(l, site);
        for (long lane = 0; lane < used; lane++)
            rows[lane].re = *(const vec *)(component + l->tau_sites[t * LANES + lane] * sites + first);
        transpose_part(&rows->re, &columns->re);
        for (long j = 0; j < LANES; j++) to[stride * l->site_places[first + j]] = factor * columns[j].re;
    }
}

static void store_slices(const lattice *l, long t, float *component, const vec *from, long stride, float factor) {
    const long sites = l->space.size, used = lanes_in_use(l, t);
    cvec rows[LANES], columns[LANES];
    for (long site = 0; site < sites; site += LANES) {
        const long first = block_start(l, site);
        for (long j = 0; j < LANES; j++) columns[j].re = factor * from[stride * l->site_places[first + j]];
        transpose_part(&columns->re, &rows->re);
        for (long lane = 0; lane < used; lane++)
            *(vec *)(component + l->tau_sites[t * LANES + lane] * sites + first) = rows[lane].re;
    }
}

/* phi has three components. */
void EXPORT(set_field)(const lattice *l, const float *phi, double factor) {
    const long sites = l->space.size;
#pragma omp parallel for schedule(static) num_threads(l->threads)
    for (long t = 0; t < l->tau_blocks; t++)
        for (long c = 0; c < 3; c++)
            load_slices(l, t, phi + c * l->time.size * sites, l->field + 3 * t * sites + c, 3, factor);
}

/* For a transform, components 0 and 1 ride as the real and imaginary part of spin up, and 2 as spin down. */
INLINE vec *component_start(const lattice *l, long t, long c) {
    return (vec *)(l->work + (2 * t + c / 2) * l->plane) + c % 2;
}

/* Where the real part of the wave (ω, q) lies among the lines; the imaginary part is LANES further. */
INLINE long wave_place(const lattice *l, long omega, long q) {
    const unsigned long k = l->wave_places[q];
    return (k / LANES * 2 * l->time.size + l->omega_places[omega]) * 2 * LANES + k % LANES;
}

INLINE long opposite(long index, long size) { return index ? size - index : 0; }

/* q[c][ω][qx][qy ≥ 0][2] = scale · the unitary transform of the field. `lines` has room for a spinor. */
void EXPORT(to_modes)(const lattice *l, double *q, const float *field, const double *scale, long components,
                      cvec *lines) {
    const long n = l->time.size, sites = l->space.size, side = l->side, half = side / 2 + 1, size = 2 * n * side * half;
#pragma omp parallel num_threads(l->threads)
    {
#pragma omp for schedule(static)
        for (long t = 0; t < l->tau_blocks; t++) {
            for (long c = 0; c < 4; c++)
                load_slices(l, t, c < components ? field + c * n * sites : 0, component_start(l, t, c), 2, 1);
            fft(&l->space, l->work + 2 * t * l->plane), fft(&l->space, l->work + (2 * t + 1) * l->plane);
        }
#pragma omp for schedule(static)
        for (long index = 0; index < 2 * l->k_blocks; index++) {
            cvec *line = own_line(l);
            line_to_waves(l, l->work, index, line);
            for (long t = 0; t < n; t++) PUT(lines[index * n + t], GET(line[t]));
        }
        const double norm = 1 / sqrt(n * sites);
#pragma omp for schedule(static)
        for (long omega = 0; omega < n; omega++)
            for (long x = 0; x < side; x++)
                for (long y = 0; y < half; y++) {
                    const long at = 2 * ((omega * side + x) * half + y), back = opposite(x, side) * side + opposite(y, side);
                    const float *a = (float *)lines + wave_place(l, omega, x * side + y), *z = a + 2 * LANES * n;
                    const float *b = (float *)lines + wave_place(l, opposite(omega, n), back);
                    const double s = norm * scale[at], h = s / 2;
                    q[at] = h * (a[0] + b[0]), q[at + 1] = h * (a[LANES] - b[LANES]);
                    if (components > 1) q[size + at] = h * (a[LANES] + b[LANES]), q[size + at + 1] = h * (b[0] - a[0]);
                    if (components > 2) q[2 * size + at] = s * z[0], q[2 * size + at + 1] = s * z[LANES];
                }
    }
}

/* The field whose unitary transform is scale · q. */
void EXPORT(from_modes)(const lattice *l, float *field, const double *q, const double *scale, long components,
                        cvec *lines) {
    const long n = l->time.size, sites = l->space.size, side = l->side, half = side / 2 + 1, size = 2 * n * side * half;
    for (long t = 0; t < 2 * n; t++) lines[(2 * l->k_blocks - 2) * n + t] = (cvec){0}; /* the spare lanes */
#pragma omp parallel num_threads(l->threads)
    {
        const double norm = 1 / sqrt(n * sites);
#pragma omp for schedule(static)
        for (long omega = 0; omega < n; omega++)
            for (long x = 0; x < side; x++)
                for (long y = 0; y < side; y++) {
                    const long sign = y < half ? 1 : -1; /* the other half is the conjugate */
                    const long at = 2 * (y < half ? (omega * side + x) * half + y
                                                  : (opposite(omega, n) * side + opposite(x, side)) * half + side - y);
                    float *a = (float *)lines + wave_place(l, omega, x * side + y), *z = a + 2 * LANES * n;
                    const double s = norm * scale[at], *second = q + size + at, *third = q + 2 * size + at;
                    a[0] = s * (q[at] - (components > 1 ? sign * second[1] : 0));
                    a[LANES] = s * (sign * q[at + 1] + (components > 1 ? second[0] : 0));
                    z[0] = components > 2 ? s * third[0] : 0, z[LANES] = components > 2 ? s * sign * third[1] : 0;
                }
#pragma omp for schedule(static)
        for (long index = 0; index < 2 * l->k_blocks; index++) {
            cvec *line = own_line(l);
            for (long t = 0; t < n; t++) PUT(line[t], GET(lines[index * n + t]));
            line_from_waves(l, l->work, index, line);
        }
#pragma omp for schedule(static)
        for (long t = 0; t < l->tau_blocks; t++) {
            ifft(&l->space, l->work + 2 * t * l->plane), ifft(&l->space, l->work + (2 * t + 1) * l->plane);
            for (long c = 0; c < components; c++) store_slices(l, t, field + c * n * sites, component_start(l, t, c), 2, 1);
        }
    }
}
