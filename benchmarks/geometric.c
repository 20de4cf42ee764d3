// The two products of geometric.py, which defines `real` and the sparse table K before this text.
// A field is three cubes of m³ values, one for each component, with z fastest.
#include <string.h>

typedef real lanes __attribute__((vector_size(64), aligned(sizeof(real))));
enum { LANES = 64 / sizeof(real) };
#define UNROLLED _Pragma("GCC unroll 24")

// Turns the values at a cell's corners into their sums and differences along each axis.
static inline __attribute__((always_inline)) void hadamard(lanes u[24]) {
  UNROLLED for (int axis = 0; axis < 3; axis++)
    UNROLLED for (int a = 0; a < 24; a++)
      if (!(a / 3 >> axis & 1)) {
        lanes first = u[a], second = u[a + (3 << axis)];
        u[a] = first + second, u[a + (3 << axis)] = first - second;
      }
}

// y = Σ cₜ Kₜ x over the n³ cells. LANES divides n.
void by_cells(long m, const real *c, const real *x, real *y) {
  long n = m - 1, size = m * m * m;
  real row[24][m + LANES];
  memset(row, 0, sizeof row), memset(y, 0, 3 * size * sizeof(real));
  for (long i = 0; i < n; i++)
    for (long j = 0; j < n; j++) {
      long start = (i * m + j) * m;
#define CORNER(a) (a % 3 * size + start + (a / 12 * m + a / 6 % 2) * m)
      for (long k = 0; k < n; k += LANES) {
        lanes u[24], v[24] = {0}, factor = *(lanes *)(c + (i * n + j) * n + k);
        UNROLLED for (int a = 0; a < 24; a++) u[a] = *(lanes *)(x + CORNER(a) + k + a / 3 % 2);
        hadamard(u);
        UNROLLED for (int a = 0; a < 24; a++) {
          UNROLLED for (int b = 0; b < 24; b++) if (K[a][b]) v[a] += K[a][b] * u[b];
          v[a] *= factor;
        }
        hadamard(v);
        UNROLLED for (int a = 0; a < 24; a++) *(lanes *)(row[a] + k + a / 3 % 2) = v[a];
      }
      for (int a = 0; a < 24; a++)
        if (a / 3 % 2 == 0)
          for (long k = 0; k < m; k++) y[CORNER(a) + k] += row[a][k] + row[a + 3][k];
    }
}

// y = A x, given the 3 × 3 blocks of each node with itself and its 13 later neighbours.
void by_stencil(long m, const real *blocks, const real *restrict x, real *restrict y) {
  long size = m * m * m;
  memset(y, 0, 3 * size * sizeof(real));
  for (int o = 13; o < 27; o++) {
    long shift = ((o / 9 - 1) * m + o / 3 % 3 - 1) * m + o % 3 - 1;
    for (int e = 0; e < 9; e++) {
      const real *a = blocks + (9 * (o - 13) + e) * size;
      long row = e / 3 * size, column = e % 3 * size + shift;
      for (long p = 0; p < size - shift; p++) y[row + p] += a[p] * x[column + p];
      for (long p = 0; shift && p < size - shift; p++) y[column + p] += a[p] * x[row + p];
    }
  }
}
