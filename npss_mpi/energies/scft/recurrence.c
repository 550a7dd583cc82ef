/* What recurrence.py's `Recurrence` does at each step, in one pass over each array. */

#include <stddef.h>

#if REAL_BYTES == 4
typedef float real;
#else
typedef double real;
#endif

typedef struct {
    ptrdiff_t points, width; /* of a term, and of its last axis */
    real *terms;
    const real *local;
    const real *change;      /* null, unless the terms are a linear response... */
    const float *unchanged;  /* ...of these terms */
    float *kept;             /* null, or where the terms are copied to */
    double scale;
} recurrence;

/* Fill `count` entries of term j + 1, from the entry `first` on. The kinetic part of the image of
   term j is `image`, plus `further` if that is not null. The rows of that are `gap` reals apart. */
void step(const recurrence *r, ptrdiff_t j, ptrdiff_t first, ptrdiff_t count, real *restrict image,
          const real *restrict further, ptrdiff_t gap) {
    const ptrdiff_t width = r->width, at = j * r->points + first;
    if (further)
        for (ptrdiff_t row = 0; row * width < count; row++)
            for (ptrdiff_t i = 0; i < width; i++) image[row * width + i] += further[row * gap + i];

    const real *restrict present = r->terms + at, *restrict local = r->local + first;
    const real *restrict before = j ? present - r->points : present;
    real *restrict following = r->terms + at + r->points;
    const real scale = r->scale, share = j ? 1 : 0.5, back = j ? 1 : 0;
    if (r->change) {
        const real *restrict change = r->change + first;
        const float *restrict unchanged = r->unchanged + at;
        for (ptrdiff_t i = 0; i < count; i++) {
            const real doubled = scale * image[i] + local[i] * present[i] + change[i] * unchanged[i];
            following[i] = share * doubled - back * before[i];
        }
        return;
    }
    for (ptrdiff_t i = 0; i < count; i++)
        following[i] = share * (scale * image[i] + local[i] * present[i]) - back * before[i];
    if (r->kept) {
        float *restrict kept = r->kept + at + r->points;
        for (ptrdiff_t i = 0; i < count; i++) kept[i] = following[i];
    }
}
