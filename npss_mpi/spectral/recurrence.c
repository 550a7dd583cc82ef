/* The steps of recurrence.py's `Recurrence`, and the loops of laplacian.py's `AxisByAxis`. On a
   small grid, or a rank's small share of one, calls from Python would take as long as the work. */

#include <stddef.h>

#if REAL_BYTES == 4
typedef float real;
#else
typedef double real;
#endif

#define INLINE static inline __attribute__((always_inline))

typedef struct {
    ptrdiff_t points, count; /* of a term, and the number of terms */
    real *terms;
    const real *local;
    const real *change;      /* null, unless the terms are a linear response... */
    const float *unchanged;  /* ...of these terms */
    float *kept;             /* null, or where the terms are copied to */
    double scale;
} recurrence;

/* Fill `count` entries of term j + 1, from the entry `first` on. The Laplacian of term j there is
   `image`, plus `home` if that is given. The new entries then take the place of that. All is one
   loop, so that its arrays come from memory side by side. */
INLINE void advance(const recurrence *r, ptrdiff_t j, ptrdiff_t first, ptrdiff_t count,
                    const real *restrict image, real *restrict home, const int has_home,
                    const int is_response, const int keeps) {
    const ptrdiff_t at = j * r->points + first;
    const real *restrict present = r->terms + at, *restrict local = r->local + first;
    const real *restrict before = j ? present - r->points : present;
    real *restrict following = r->terms + at + r->points;
    const real scale = r->scale, share = j ? 1 : 0.5, back = j ? 1 : 0;
    const real *restrict change = is_response ? r->change + first : NULL;
    const float *restrict unchanged = is_response ? r->unchanged + at : NULL;
    float *restrict kept = keeps ? r->kept + at + r->points : NULL;
#pragma omp simd
    for (ptrdiff_t i = 0; i < count; i++) {
        real doubled = scale * (has_home ? image[i] + home[i] : image[i]) + local[i] * present[i];
        if (is_response) doubled += change[i] * unchanged[i];
        const real next = share * doubled - back * before[i];
        following[i] = next;
        if (has_home) home[i] = next;
        if (keeps) kept[i] = next;
    }
}

/* Each kind of recurrence gets a loop of its own, with no branch in it. */
INLINE void advance_any(const recurrence *r, ptrdiff_t j, ptrdiff_t first, ptrdiff_t count,
                        const real *image, real *home, const int has_home) {
    if (r->change) advance(r, j, first, count, image, home, has_home, 1, 0);
    else if (r->kept) advance(r, j, first, count, image, home, has_home, 0, 1);
    else advance(r, j, first, count, image, home, has_home, 0, 0);
}

void step_in_rows(const recurrence *r, ptrdiff_t j, ptrdiff_t first, ptrdiff_t count,
                  const real *image) {
    advance_any(r, j, first, count, image, NULL, 0);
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

/* Take a step in one piece, whose home holds the image along the other axes. Leave the new term
   there. */
void step_in_piece(const recurrence *r, ptrdiff_t j, const piece *p) {
    const real *present = r->terms + j * r->points + p->first;
    for (int i = 0; i < 2 && p->filters[i]; i++) p->apply(p->filters[i], present);
    const ptrdiff_t together = p->line_gap == p->width ? p->lines : 1; /* lines with no gap */
    for (ptrdiff_t plane = 0; plane < p->planes; plane++)
        for (ptrdiff_t line = 0; line < p->lines; line += together) {
            const ptrdiff_t at = (plane * p->lines + line) * p->width;
            real *home = p->home + plane * p->plane_gap + line * p->line_gap;
            advance_any(r, j, p->first + at, together * p->width, p->image + at, home, 1);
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
