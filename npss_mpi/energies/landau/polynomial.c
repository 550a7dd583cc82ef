/* Sums of a quartic for polynomial.py, each in one pass. */

#include <stddef.h>

#if REAL_BYTES == 4
typedef float real;
#else
typedef double real;
#endif

/* Returns the sum of c[1] u + ... + c[4] u^4, and replaces each u by the derivative there. */
double quartic_sum_and_slope(real *u, ptrdiff_t count, const double *c) {
    const real c1 = c[1], c2 = c[2], c3 = c[3], c4 = c[4];
    real sum = 0;
#pragma omp simd reduction(+ : sum) simdlen(32)
    for (ptrdiff_t i = 0; i < count; i++) {
        const real x = u[i];
        sum += x * (c1 + x * (c2 + x * (c3 + x * c4)));
        u[i] = c1 + x * (2 * c2 + x * (3 * c3 + x * (4 * c4)));
    }
    return sum;
}

/* The same sum alone, at the points u + t step. */
double quartic_sum(const real *u, const real *step, double t, ptrdiff_t count, const double *c) {
    const real c1 = c[1], c2 = c[2], c3 = c[3], c4 = c[4], share = t;
    real sum = 0;
#pragma omp simd reduction(+ : sum) simdlen(32)
    for (ptrdiff_t i = 0; i < count; i++) {
        const real x = u[i] + share * step[i];
        sum += x * (c1 + x * (c2 + x * (c3 + x * c4)));
    }
    return sum;
}
