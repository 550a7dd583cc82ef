/* Fourier transforms of many lines at once, one line in each lane of the processor's vectors.

   A batch of lines is copied into a buffer that stays in the first-level cache, transformed there
   in place, and copied out. Since the lanes never mix, the butterflies are plain arithmetic, and
   the compiler's vector types make them as wide as the machine allows.

   vector_fft.py compiles this once for each precision, with REAL_BYTES set to 4 or 8, and makes
   the plans. No transform is normalised. */

#include <stddef.h>

#if defined(__AVX512F__)
#include <immintrin.h>
#define VECTOR_BYTES 64
#elif defined(__AVX__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif
#define LANES (VECTOR_BYTES / REAL_BYTES)

#if REAL_BYTES == 4
typedef float real;
typedef int lane_index;
#else
typedef double real;
typedef long long lane_index;
#endif
typedef real vector __attribute__((vector_size(VECTOR_BYTES)));
typedef lane_index lane_indices __attribute__((vector_size(VECTOR_BYTES)));
typedef struct { vector re, im; } batch; /* one complex number of each line */

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16") for
#define TWO_PI 6.283185307179586476925
#define LARGEST_RADIX 13

typedef struct {
    ptrdiff_t length;         /* of a complex line: for a real one, half its length */
    const ptrdiff_t *radices; /* the length's factors */
    const ptrdiff_t *places;  /* where in the buffer each wave ends up */
    const real *roots;        /* exp(-2 pi i k / length), as pairs */
    const real *half_roots;   /* exp(-pi i k / length), for real lines */
    batch *buffer;            /* room for 2 (length + LANES) entries */
} plan;

/* ---- Moving numbers between lanes ---- */

#if LANES == 2
#define EACH_LANE(f) f(0), f(1)
#elif LANES == 4
#define EACH_LANE(f) f(0), f(1), f(2), f(3)
#elif LANES == 8
#define EACH_LANE(f) f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7)
#else
#define EACH_LANE(f) f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7), \
                     f(8), f(9), f(10), f(11), f(12), f(13), f(14), f(15)
#endif
#ifdef __clang__
#define PICK(a, b, f) __builtin_shufflevector(a, b, EACH_LANE(f))
#else
#define PICK(a, b, f) __builtin_shuffle(a, b, (lane_indices){EACH_LANE(f)})
#endif
/* Which of the lanes of a and then b go to lane i: to part them, or to interleave them. */
#define EVEN(i) (2 * i)
#define ODD(i) (2 * i + 1)
#define FIRST_HALVES(i) (i / 2 + i % 2 * LANES)
#define SECOND_HALVES(i) (FIRST_HALVES(i) + LANES / 2)

typedef real unaligned_vector __attribute__((vector_size(VECTOR_BYTES), aligned(REAL_BYTES)));
INLINE vector load(const real *from) { return *(const unaligned_vector *)from; }
INLINE void store(real *to, vector v) { *(unaligned_vector *)to = v; }

INLINE void transpose(vector tile[LANES]) {
    UNROLLED (int round = 1; round < LANES; round *= 2) {
        vector mixed[LANES];
        UNROLLED (int i = 0; i < LANES / 2; i++) {
            mixed[2 * i] = PICK(tile[i], tile[i + LANES / 2], FIRST_HALVES);
            mixed[2 * i + 1] = PICK(tile[i], tile[i + LANES / 2], SECOND_HALVES);
        }
        UNROLLED (int i = 0; i < LANES; i++) tile[i] = mixed[i];
    }
}

/* Up to LANES rows of `width` reals, one row to a lane, in every `gap`-th vector. */
static void load_rows(vector *to, ptrdiff_t gap, const real *rows, ptrdiff_t width, ptrdiff_t count) {
    if (width < LANES) {
        for (ptrdiff_t k = 0; k < width; k++)
            for (int i = 0; i < LANES; i++) to[gap * k][i] = rows[(i < count ? i : 0) * width + k];
        return;
    }
    for (ptrdiff_t start = 0; start < width; start += LANES) {
        /* The last tile overlaps the one before. */
        ptrdiff_t first = start + LANES > width ? width - LANES : start;
        vector tile[LANES];
        UNROLLED (int i = 0; i < LANES; i++)
            tile[i] = load(rows + (i < count ? i : 0) * width + first);
        transpose(tile);
        UNROLLED (int i = 0; i < LANES; i++) to[gap * (first + i)] = tile[i];
    }
}

static void store_rows(real *rows, const vector *from, ptrdiff_t gap, ptrdiff_t width,
                       ptrdiff_t count) {
    if (width < LANES) {
        for (ptrdiff_t k = 0; k < width; k++)
            for (int i = 0; i < LANES && i < count; i++) rows[i * width + k] = from[gap * k][i];
        return;
    }
    for (ptrdiff_t start = 0; start < width; start += LANES) {
        ptrdiff_t first = start + LANES > width ? width - LANES : start;
        vector tile[LANES];
        UNROLLED (int i = 0; i < LANES; i++) tile[i] = from[gap * (first + i)];
        transpose(tile);
        UNROLLED (int i = 0; i < LANES; i++)
            if (i < count) store(rows + i * width + first, tile[i]);
    }
}

/* ---- The transform of one batch ---- */

INLINE batch add(batch a, batch b) { return (batch){a.re + b.re, a.im + b.im}; }
INLINE batch subtract(batch a, batch b) { return (batch){a.re - b.re, a.im - b.im}; }
INLINE batch scaled(batch a, real factor) { return (batch){a.re * factor, a.im * factor}; }
INLINE batch conjugate(batch a) { return (batch){a.re, -a.im}; }
INLINE batch times_minus_i(batch a) { return (batch){a.im, -a.re}; }
INLINE batch times(batch a, real re, real im) {
    return (batch){a.re * re - a.im * im, a.re * im + a.im * re};
}

INLINE void butterfly_2(batch *a, batch *b) {
    batch sum = add(*a, *b);
    *b = subtract(*a, *b);
    *a = sum;
}

INLINE void butterfly_4(batch x[4]) {
    batch even = add(x[0], x[2]), even_turned = subtract(x[0], x[2]);
    batch odd = add(x[1], x[3]), odd_turned = times_minus_i(subtract(x[1], x[3]));
    x[0] = add(even, odd);
    x[1] = add(even_turned, odd_turned);
    x[2] = subtract(even, odd);
    x[3] = subtract(even_turned, odd_turned);
}

INLINE void butterfly_8(batch x[8]) {
    const real root = 0.707106781186547524401;
    batch even[4] = {x[0], x[2], x[4], x[6]}, odd[4] = {x[1], x[3], x[5], x[7]};
    butterfly_4(even);
    butterfly_4(odd);
    odd[1] = scaled(add(odd[1], times_minus_i(odd[1])), root);
    odd[2] = times_minus_i(odd[2]);
    odd[3] = scaled(subtract(times_minus_i(odd[3]), odd[3]), root);
    UNROLLED (int k = 0; k < 4; k++) {
        x[k] = add(even[k], odd[k]);
        x[k + 4] = subtract(even[k], odd[k]);
    }
}

/* The plain sum, in which the terms j and radix - j share their cosine and sine. */
INLINE void butterfly_odd(batch x[], const int radix) {
    batch first = x[0], sums[LARGEST_RADIX], differences[LARGEST_RADIX];
    UNROLLED (int j = 1; j <= radix / 2; j++) {
        sums[j] = add(x[j], x[radix - j]);
        differences[j] = times_minus_i(subtract(x[j], x[radix - j]));
        x[0] = add(x[0], sums[j]);
    }
    UNROLLED (int k = 1; k <= radix / 2; k++) {
        batch cosines = first, sines = {0};
        UNROLLED (int j = 1; j <= radix / 2; j++) {
            const double angle = TWO_PI * (j * k % radix) / radix;
            cosines = add(cosines, scaled(sums[j], __builtin_cos(angle)));
            sines = add(sines, scaled(differences[j], __builtin_sin(angle)));
        }
        x[k] = add(cosines, sines);
        x[radix - k] = subtract(cosines, sines);
    }
}

INLINE void butterfly(batch x[], const int radix) {
    if (radix == 2) butterfly_2(x, x + 1);
    else if (radix == 4) butterfly_4(x);
    else if (radix == 8) butterfly_8(x);
    else butterfly_odd(x, radix);
}

/* Call a function with the radix as its last argument, as a constant that unrolls its loops. */
#define WITH_RADIX(radix, function, ...)            \
    switch (radix) {                                \
    case 2: function(__VA_ARGS__, 2); break;        \
    case 3: function(__VA_ARGS__, 3); break;        \
    case 4: function(__VA_ARGS__, 4); break;        \
    case 5: function(__VA_ARGS__, 5); break;        \
    case 7: function(__VA_ARGS__, 7); break;        \
    case 8: function(__VA_ARGS__, 8); break;        \
    case 11: function(__VA_ARGS__, 11); break;      \
    case 13: function(__VA_ARGS__, 13); break;      \
    }

/* One step of decimation in frequency: each run of `span` entries becomes `radix` shorter ones.
   Its transpose `joins` them again, and is a step of decimation in time. */
INLINE void split(const plan *p, batch *line, ptrdiff_t span, const int joins, const int radix) {
    const ptrdiff_t length = p->length, gap = span / radix, root_step = 2 * length / span;
    const real *roots = p->roots;
    for (batch *run = line; run < line + length; run += span)
        for (ptrdiff_t j = 0; j < gap; j++) {
            batch x[LARGEST_RADIX];
            UNROLLED (int k = 0; k < radix; k++) x[k] = run[j + k * gap];
            if (!joins) butterfly(x, radix);
            if (j)
                UNROLLED (int k = 1; k < radix; k++) {
                    const real *root = roots + j * k * root_step;
                    x[k] = times(x[k], root[0], root[1]);
                }
            if (joins) butterfly(x, radix);
            UNROLLED (int k = 0; k < radix; k++) run[j + k * gap] = x[k];
        }
}

/* Forward and in place. Wave k ends up at places[k]. */
static void transform(const plan *p, batch *line) {
    ptrdiff_t span = p->length;
    for (const ptrdiff_t *radix = p->radices; span > 1; span /= *radix++)
        WITH_RADIX(*radix, split, p, line, span, 0)
}

/* Entry k of the result. The backward transform is the forward one, read from its end. */
INLINE batch result(const plan *p, const batch *line, ptrdiff_t k, ptrdiff_t backward) {
    return line[p->places[backward && k ? p->length - k : k]];
}

/* ---- What Python calls. No target overlaps its source, and strides count reals. ---- */

/* A complex array of the shape (planes, length, width), to be transformed along its middle axis.
   Either its last axis is contiguous, or else its middle one is, and the lines follow each other. */
typedef struct { ptrdiff_t plane, along, across; } strides;

/* Meanwhile the next batch is fetched from memory. */
static void load_lines(const plan *p, batch *line, const real *from, strides step) {
    if (step.across != 2) {
        load_rows((vector *)line, 1, from, 2 * p->length, LANES);
        return;
    }
    for (ptrdiff_t k = 0; k < p->length; k++, from += step.along) {
        __builtin_prefetch(from + 4 * LANES, 0, 2);
        __builtin_prefetch(from + 5 * LANES, 0, 2);
        vector a = load(from), b = load(from + LANES);
        line[k] = (batch){PICK(a, b, EVEN), PICK(a, b, ODD)};
    }
}

static void store_lines(const plan *p, batch *line, real *to, strides step, ptrdiff_t backward) {
    if (step.across != 2) {
        batch *sorted = line + p->length + LANES;
        for (ptrdiff_t k = 0; k < p->length; k++) sorted[k] = result(p, line, k, backward);
        store_rows(to, (vector *)sorted, 1, 2 * p->length, LANES);
        return;
    }
    for (ptrdiff_t k = 0; k < p->length; k++, to += step.along) {
        __builtin_prefetch(to + 4 * LANES, 1, 2);
        __builtin_prefetch(to + 5 * LANES, 1, 2);
        batch x = result(p, line, k, backward);
        store(to, PICK(x.re, x.im, FIRST_HALVES));
        store(to + LANES, PICK(x.re, x.im, SECOND_HALVES));
    }
}

/* Fewer lines than lanes, one number at a time. */
static void few_lines(const plan *p, const real *from, strides in, real *to, strides out,
                      ptrdiff_t count, ptrdiff_t backward) {
    batch *line = p->buffer;
    for (ptrdiff_t k = 0; k < p->length; k++) {
        line[k] = (batch){0};
        for (ptrdiff_t i = 0; i < count; i++) {
            const real *pair = from + k * in.along + i * in.across;
            line[k].re[i] = pair[0];
            line[k].im[i] = pair[1];
        }
    }
    transform(p, line);
    for (ptrdiff_t k = 0; k < p->length; k++) {
        const batch *x = line + p->places[backward && k ? p->length - k : k];
        for (ptrdiff_t i = 0; i < count; i++) {
            real *pair = to + k * out.along + i * out.across;
            pair[0] = x->re[i];
            pair[1] = x->im[i];
        }
    }
}

void complex_lines(const plan *p, const real *source, real *target, const strides *in,
                   const strides *out, ptrdiff_t planes, ptrdiff_t width, ptrdiff_t backward) {
    for (ptrdiff_t plane = 0; plane < planes; plane++, source += in->plane, target += out->plane) {
        if (width < LANES) {
            few_lines(p, source, *in, target, *out, width, backward);
            continue;
        }
        for (ptrdiff_t start = 0; start < width; start += LANES) {
            /* The last batch overlaps the one before. */
            const ptrdiff_t first = start + LANES > width ? width - LANES : start;
            load_lines(p, p->buffer, source + first * in->across, *in);
            transform(p, p->buffer);
            store_lines(p, p->buffer, target + first * out->across, *out, backward);
        }
    }
}

/* Real rows to their half spectra. A row's even and odd points are transformed together, as the
   real and imaginary parts of one line, and are told apart by their symmetry. */
void real_rows_forward(const plan *p, const real *source, real *target, ptrdiff_t count) {
    const ptrdiff_t length = p->length, row = 2 * length;
    batch *line = p->buffer, *waves = line + length + LANES;
    for (ptrdiff_t first = 0; first < count; first += LANES) {
        load_rows((vector *)line, 1, source + first * row, row, count - first);
        transform(p, line);
        for (ptrdiff_t k = 0; 2 * k <= length; k++) {
            const real *root = p->half_roots + 2 * k;
            batch z = result(p, line, k, 0), mirror = conjugate(result(p, line, k, 1));
            batch even = scaled(add(z, mirror), 0.5);
            batch odd = times(times_minus_i(subtract(z, mirror)), root[0] / 2, root[1] / 2);
            waves[k] = add(even, odd);
            waves[length - k] = conjugate(subtract(even, odd));
        }
        store_rows(target + first * (row + 2), (vector *)waves, 1, row + 2, count - first);
    }
}

/* The reverse. The imaginary parts of the first and the last wave are ignored. */
void real_rows_backward(const plan *p, const real *source, real *target, ptrdiff_t count) {
    const ptrdiff_t length = p->length, row = 2 * length;
    batch *line = p->buffer, *sorted = line + length + LANES;
    for (ptrdiff_t first = 0; first < count; first += LANES) {
        load_rows((vector *)line, 1, source + first * (row + 2), row + 2, count - first);
        line[0].im = line[length].im = (vector){0};
        for (ptrdiff_t k = 0; 2 * k <= length; k++) {
            const real *root = p->half_roots + 2 * k;
            batch z = line[k], mirror = conjugate(line[length - k]), even = add(z, mirror);
            batch odd = times_minus_i(times(subtract(z, mirror), root[0], -root[1]));
            line[k] = subtract(even, odd);
            line[length - k] = conjugate(add(even, odd));
        }
        transform(p, line);
        for (ptrdiff_t k = 0; k < length; k++) sorted[k] = result(p, line, k, 1);
        store_rows(target + first * row, (vector *)sorted, 1, row, count - first);
    }
}

/* ---- Filters: a transform, a real and even factor for each wave, and the transform back. Such a
   filter keeps real and imaginary parts apart, so each complex line carries two real ones. ---- */

/* A filter of one array's lines or rows. Its factors are in the order of the plan's places. */
typedef struct {
    const plan *plan;
    const real *factors;
    real *target;
    strides out, in;
    ptrdiff_t planes, width, adds, of_rows; /* for rows, `planes` is their number */
} filter;

/* The last step of the transform, the factors, and the first step back, all in registers. */
INLINE void turn_back(const plan *p, batch *line, const real *factors, const int radix) {
    for (ptrdiff_t first = 0; first < p->length; first += radix) {
        batch x[LARGEST_RADIX];
        UNROLLED (int k = 0; k < radix; k++) x[k] = line[first + k];
        butterfly(x, radix);
        UNROLLED (int k = 0; k < radix; k++) x[k] = scaled(x[k], factors[first + k]);
        butterfly(x, radix);
        UNROLLED (int k = 0; k < radix; k++) line[first + k] = x[k];
    }
}

/* Filter the plan's buffer in place. The way back is the transpose of the way there, so the waves
   need no sorting. Both go forward, which mirrors the line: entry k ends up at length - k. */
static void filter_buffer(const plan *p, const real *factors) {
    batch *line = p->buffer;
    const ptrdiff_t *radix = p->radices;
    ptrdiff_t span = p->length;
    for (; span > *radix; span /= *radix++) WITH_RADIX(*radix, split, p, line, span, 0)
    WITH_RADIX(*radix, turn_back, p, line, factors)
    while (span < p->length) {
        span *= *--radix;
        WITH_RADIX(*radix, split, p, line, span, 1)
    }
    line[p->length] = line[0];
}

/* Load or store only the first `count` lanes. */
#if defined(__AVX512F__) && REAL_BYTES == 4
#define load_some(from, count) ((vector)_mm512_maskz_loadu_ps((1 << (count)) - 1, from))
#define store_some(to, some, count) _mm512_mask_storeu_ps(to, (1 << (count)) - 1, (__m512)(some))
#elif defined(__AVX512F__)
#define load_some(from, count) ((vector)_mm512_maskz_loadu_pd((1 << (count)) - 1, from))
#define store_some(to, some, count) _mm512_mask_storeu_pd(to, (1 << (count)) - 1, (__m512d)(some))
#else
INLINE vector load_some(const real *from, ptrdiff_t count) {
    if (count == LANES) return load(from);
    vector some = {0};
    for (ptrdiff_t i = 0; i < count; i++) some[i] = from[i];
    return some;
}

INLINE void store_some(real *to, vector some, ptrdiff_t count) {
    if (count == LANES) store(to, some);
    else for (ptrdiff_t i = 0; i < count; i++) to[i] = some[i];
}
#endif

/* Up to LANES neighbouring lines of a real array of the shape (planes, length, width). */
typedef struct { ptrdiff_t plane, first, count; } bundle;

INLINE bundle bundle_at(ptrdiff_t number, ptrdiff_t planes, ptrdiff_t width) {
    const ptrdiff_t in_plane = (width + LANES - 1) / LANES, first = number % in_plane * LANES;
    if (number >= planes * in_plane) return (bundle){0, 0, 0};
    return (bundle){number / in_plane, first, width - first < LANES ? width - first : LANES};
}

INLINE ptrdiff_t place(bundle b, ptrdiff_t k, strides step) {
    return b.plane * step.plane + k * step.along + b.first;
}

/* Filter such an array along its middle axis, into the target or, with `adds`, onto it. The two may
   be the same array. Their last axes are contiguous. */
static void filter_lines(const filter *f, const real *source) {
    const strides in = f->in, out = f->out;
    const ptrdiff_t length = f->plan->length, planes = f->planes, width = f->width, adds = f->adds;
    const ptrdiff_t bundles = planes * ((width + LANES - 1) / LANES);
    batch *line = f->plan->buffer;
    real *target = f->target;
    for (ptrdiff_t number = 0; number < bundles; number += 2) {
        const bundle a = bundle_at(number, planes, width), b = bundle_at(number + 1, planes, width);
        const bundle next = bundle_at(number + 2, planes, width);
        for (ptrdiff_t k = 0; k < length; k++) {
            if (next.count && !adds) { /* it lies far away: in memory, or in another core's cache */
                __builtin_prefetch(target + place(next, k, out), 1, 2);
                __builtin_prefetch(target + place(next, k, out) + LANES, 1, 2);
            }
            line[k].re = load_some(source + place(a, k, in), a.count);
            line[k].im = load_some(source + place(b, k, in), b.count);
        }
        filter_buffer(f->plan, f->factors);
        for (ptrdiff_t k = 0; k < length; k++) {
            real *re = target + place(a, k, out), *im = target + place(b, k, out);
            batch x = line[length - k];
            if (adds) x = add(x, (batch){load_some(re, a.count), load_some(im, b.count)});
            store_some(re, x.re, a.count);
            store_some(im, x.im, b.count);
        }
    }
}

/* Filter contiguous rows into the target. */
static void filter_rows(const filter *f, const real *source) {
    const ptrdiff_t length = f->plan->length, count = f->planes;
    vector *line = (vector *)f->plan->buffer;
    for (ptrdiff_t first = 0; first < count; first += 2 * LANES) {
        /* With no further rows, the first ones stand in for the imaginary parts too. */
        const ptrdiff_t second = first + LANES < count ? first + LANES : first;
        load_rows(line, 2, source + first * length, length, count - first);
        load_rows(line + 1, 2, source + second * length, length, count - second);
        filter_buffer(f->plan, f->factors);
        store_rows(f->target + second * length, line + 2 * length + 1, -2, length, count - second);
        store_rows(f->target + first * length, line + 2 * length, -2, length, count - first);
    }
}

void apply_filter(const filter *f, const real *source) {
    if (f->of_rows) filter_rows(f, source);
    else filter_lines(f, source);
}
