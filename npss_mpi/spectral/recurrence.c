/* The steps of recurrence.py's `Recurrence`, and the loops of laplacian.py's `AxisByAxis`. On a
   small grid, or a rank's small share of one, calls from Python would take as long as the work. */

#include <stddef.h>

#if REAL_BYTES == 4
typedef float real;
#else
typedef double real;
#endif

typedef struct {
    ptrdiff_t points, count; /* of a term, and the number of terms */
    real *terms;
    const real *local;
    const real *change;      /* null, unless the terms are a linear response... */
    const float *unchanged;  /* ...of these terms */
    float *kept;             /* null, or where the terms are copied to */
    double scale;
} recurrence;

/* Fill `count` entries of term j + 1, from the entry `first` on. `image` is the Laplacian of term j
   there. */
void step_in_rows(const recurrence *r, ptrdiff_t j, ptrdiff_t first, ptrdiff_t count,
                  const real *restrict image) {
    const ptrdiff_t at = j * r->points + first;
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

/* vector_fft.c's `apply_filter`. */
typedef void filter_function(const void *filter, const real *source);

/* Some rows of a rank's block, which fit the cache. They have the shape (planes, lines, width). */
typedef struct {
    ptrdiff_t first, planes, lines, width; /* `first` is their first entry in a term */
    filter_function *apply;
    const void *filters[2]; /* along the axes that are whole here, into `image`; or null */
    real *image;
    real *home;             /* the same rows in the array that travels between the ranks */
    ptrdiff_t plane_gap, line_gap; /* its strides */
} piece;

static real *at_home(const piece *p, ptrdiff_t row) {
    return p->home + row / p->lines * p->plane_gap + row % p->lines * p->line_gap;
}

/* Take a step in one piece, whose home holds the image along the other axes. Leave the new term
   there, if a further step will need it. */
void step_in_piece(const recurrence *r, ptrdiff_t j, const piece *p) {
    const real *present = r->terms + j * r->points + p->first, *following = present + r->points;
    const ptrdiff_t width = p->width, rows = p->planes * p->lines;
    for (int i = 0; i < 2 && p->filters[i]; i++) p->apply(p->filters[i], present);
    for (ptrdiff_t row = 0; row < rows; row++) {
        const real *restrict home = at_home(p, row);
        real *restrict image = p->image + row * width;
        for (ptrdiff_t i = 0; i < width; i++) image[i] += home[i];
    }
    step_in_rows(r, j, p->first, rows * width, p->image);
    if (j + 2 == r->count) return;
    for (ptrdiff_t row = 0; row < rows; row++) {
        real *restrict home = at_home(p, row);
        for (ptrdiff_t i = 0; i < width; i++) home[i] = following[row * width + i];
    }
}

/* Take a step in all pieces. */
void step_at_home(const recurrence *r, ptrdiff_t j, const piece *pieces, ptrdiff_t count) {
    for (ptrdiff_t i = 0; i < count; i++) step_in_piece(r, j, pieces + i);
}

/* All steps on a single rank. The filter `across` works in place, on the whole of `home`. */
void step_alone(const recurrence *r, const piece *pieces, ptrdiff_t count, const void *across) {
    for (ptrdiff_t j = 0; j + 1 < r->count; j++) {
        pieces->apply(across, pieces->home);
        step_at_home(r, j, pieces, count);
    }
}
