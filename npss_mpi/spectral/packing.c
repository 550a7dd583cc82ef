/* What packing.py's `Packing` does, in one pass over each array. */

#include <stddef.h>
#include <string.h>

#if REAL_BYTES == 4
typedef float real;
#else
typedef double real;
#endif

/* All places and lengths count reals. */
typedef struct {
    ptrdiff_t first; /* of the piece's part of a vector */
    ptrdiff_t planes_length;
    ptrdiff_t run_count, special_count;
    const ptrdiff_t *runs;    /* pairs: where a run of the vector lies in the planes, and its length */
    const ptrdiff_t *special; /* places in the planes that get an extra factor... */
    const real *up, *down;    /* ...toward the grid, and back */
} piece;

void unpack(const piece *p, real *restrict planes, const real *restrict vector, double scale) {
    const real factor = scale;
    ptrdiff_t filled = 0;
    vector += p->first;
    for (const ptrdiff_t *run = p->runs; run < p->runs + 2 * p->run_count; run += 2) {
        const ptrdiff_t start = run[0], length = run[1];
        memset(planes + filled, 0, (start - filled) * sizeof(real));
        for (ptrdiff_t i = 0; i < length; i++) planes[start + i] = factor * vector[i];
        vector += length;
        filled = start + length;
    }
    memset(planes + filled, 0, (p->planes_length - filled) * sizeof(real));
    for (ptrdiff_t i = 0; i < p->special_count; i++) planes[p->special[i]] *= p->up[i];
}

/* `vector` and `symbol` may both be null. */
double pack(const piece *p, real *restrict planes, real *restrict out, double scale,
            const real *restrict vector, const real *restrict symbol) {
    const real factor = scale;
    for (ptrdiff_t i = 0; i < p->special_count; i++) planes[p->special[i]] *= p->down[i];
    ptrdiff_t place = p->first;
    for (const ptrdiff_t *run = p->runs; run < p->runs + 2 * p->run_count; run += 2) {
        const ptrdiff_t start = run[0], length = run[1];
        for (ptrdiff_t i = 0; i < length; i++) out[place + i] = factor * planes[start + i];
        place += length;
    }
    if (!vector) return 0;
    real quadratic = 0;
#pragma omp simd reduction(+ : quadratic) simdlen(32)
    for (ptrdiff_t i = p->first; i < place; i++) {
        const real term = symbol[i] * vector[i];
        out[i] += term;
        quadratic += term * vector[i];
    }
    return quadratic;
}
