/* The weighted sums of series.py. They are a product of matrices, but of a small one with a very
   wide one, for which BLAS takes twice as long. */

#include <stddef.h>
#include <string.h>

#if REAL_BYTES == 4
typedef float real;
#else
typedef double real;
#endif

/* A strip is some neighbouring points. Those of a group of terms fill most of the registers. */
#ifdef __AVX512F__
#define VECTOR_BYTES 64
#define GROUP 8
#else
#define VECTOR_BYTES 32
#define GROUP 4
#endif
#define WIDE 3
typedef real vector __attribute__((vector_size(VECTOR_BYTES), aligned(REAL_BYTES)));
typedef struct { vector part[WIDE]; } strip;
#define STRIP_POINTS (WIDE * VECTOR_BYTES / REAL_BYTES)

#define RUN 32 /* strips of each sum, which stay in the cache until all terms are added */
#define UNROLLED _Pragma("GCC unroll 8") for

/* Add a group of terms to `length` strips of each sum. `factors` has GROUP entries for each. */
static void add_group(const strip *const terms[GROUP], const real *restrict factors,
                      ptrdiff_t rows, ptrdiff_t length, strip *restrict sums) {
    for (ptrdiff_t i = 0; i < length; i++) {
        vector values[GROUP][WIDE];
        UNROLLED (int k = 0; k < GROUP; k++)
            UNROLLED (int p = 0; p < WIDE; p++) values[k][p] = terms[k][i].part[p];
        for (ptrdiff_t row = 0; row < rows; row++) {
            vector *restrict sum = sums[i * rows + row].part;
            UNROLLED (int k = 0; k < GROUP; k++)
                UNROLLED (int p = 0; p < WIDE; p++)
                    sum[p] += factors[row * GROUP + k] * values[k][p];
        }
    }
}

/* sums = weights @ terms, with the shapes (rows, count) and (count, points). */
void weighted_sums(const real *weights, const real *terms, real *sums, ptrdiff_t rows,
                   ptrdiff_t count, ptrdiff_t points) {
    const ptrdiff_t strips = points / STRIP_POINTS, groups = (count + GROUP - 1) / GROUP;
    real factors[groups][rows * GROUP]; /* the last group is filled up with zeros */
    for (ptrdiff_t row = 0; row < rows; row++)
        for (ptrdiff_t j = 0; j < groups * GROUP; j++)
            factors[j / GROUP][row * GROUP + j % GROUP] = j < count ? weights[row * count + j] : 0;

    strip run[RUN * rows] __attribute__((aligned(VECTOR_BYTES)));
    for (ptrdiff_t first = 0; first < strips; first += RUN) {
        const ptrdiff_t length = strips - first < RUN ? strips - first : RUN;
        memset(run, 0, length * rows * sizeof(strip));
        for (ptrdiff_t j = 0; j < count; j += GROUP) {
            const strip *group[GROUP];
            for (int k = 0; k < GROUP; k++)
                group[k] = (const strip *)(terms + (j + k < count ? j + k : j) * points) + first;
            add_group(group, factors[j / GROUP], rows, length, run);
        }
        for (ptrdiff_t row = 0; row < rows; row++) {
            strip *sum = (strip *)(sums + row * points) + first;
            for (ptrdiff_t i = 0; i < length; i++)
                UNROLLED (int p = 0; p < WIDE; p++) sum[i].part[p] = run[i * rows + row].part[p];
        }
    }

    for (ptrdiff_t row = 0; row < rows; row++) /* the points that fill no strip */
        for (ptrdiff_t i = strips * STRIP_POINTS; i < points; i++) {
            real sum = 0;
            for (ptrdiff_t j = 0; j < count; j++)
                sum += weights[row * count + j] * terms[j * points + i];
            sums[row * points + i] = sum;
        }
}
