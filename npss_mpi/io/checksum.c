/* checksum.py's sum in one pass, for rows that lie at the given places of their dataset. */

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if REAL_BYTES == 4
typedef float real;
#else
typedef double real;
#endif

uint64_t checksum(const real *values, const uint64_t *starts, ptrdiff_t rows, ptrdiff_t width) {
    uint64_t total = 0;
    for (ptrdiff_t row = 0; row < rows; row++, values += width)
        for (ptrdiff_t i = 0; i < width; i++) {
            const double value = values[i];
            uint64_t z;
            memcpy(&z, &value, sizeof z);
            z += (starts[row] + i) * 0x9E3779B1u + 0x9E3779B97F4A7C15u;
            z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9u;
            z = (z ^ (z >> 27)) * 0x94D049BB133111EBu;
            total += z ^ (z >> 31);
        }
    return total;
}
