// The processor's widest vectors of REAL, which the build sets to float or double.
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

// A tile of ROWS × COLUMNS vectors fills most of the registers.
#if defined(_WIN32)
enum { BYTES = 16, ROWS = 4 };  // MinGW does not align its stack for wider ones
#elif defined(__AVX512F__)
enum { BYTES = 64, ROWS = 8 };
#elif defined(__AVX__)
enum { BYTES = 32, ROWS = 4 };
#else
enum { BYTES = 16, ROWS = 4 };
#endif
enum { COLUMNS = 3, LANES = BYTES / sizeof(REAL), BLOCK = LANES > ROWS ? LANES : ROWS };
// A strip of DEPTH rows stays in the first cache while the tiles of a PANEL of rows use it.
enum { PANEL = 2 * ROWS, DEPTH = 128 };

typedef REAL real;
typedef int64_t count;
typedef real vector __attribute__((vector_size(BYTES), aligned(sizeof(real)), may_alias));

#define AT(pointer) (*(vector *)(pointer))
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 8")
// A short loop that is left whole becomes vector code, and an unrolled one may not.
#define ROLLED _Pragma("GCC unroll 1")
// For scattered reads, which gcc's vector code makes slower.
#if defined(__clang__)
#define SCALAR
#else
#define SCALAR __attribute__((optimize("no-tree-vectorize")))
#endif

INLINE count up(count n, count step) { return (n + step - 1) / step * step; }
INLINE count least(count a, count b) { return a < b ? a : b; }
INLINE count down(count n, count step) { return n / step * step; }

INLINE vector load(const real *from, count lanes) {
    if (lanes == LANES) return AT(from);
    vector some = {0};
    memcpy(&some, from, lanes * sizeof(real));
    return some;
}

INLINE void store(real *to, vector some, count lanes) {
    if (lanes == LANES) AT(to) = some;
    else memcpy(to, &some, lanes * sizeof(real));
}

// Of a square of LANES vectors, in place. Each round riffles its two halves, for which compilers find the shuffles.
INLINE void transpose(vector *square) {
    enum { HALF = LANES * LANES / 2 };
    real *entries = (real *)square, riffled[2 * HALF];
    UNROLLED for (int span = 1; span < LANES; span *= 2) {
        for (int k = 0; k < HALF; k++) riffled[2 * k] = entries[k], riffled[2 * k + 1] = entries[HALF + k];
        memcpy(entries, riffled, sizeof riffled);
    }
}

INLINE real total(vector v) {
    real sum = 0;
    for (int lane = 0; lane < LANES; lane++) sum += v[lane];
    return sum;
}

INLINE void add_multiple(real *to, const real *from, real factor, count first, count end) {
    for (count j = first; j < end; j += LANES) AT(to + j) += factor * AT(from + j);
}

// Left to itself, gcc loads a vector again for each product, and the loads then outnumber the arithmetic.
INLINE vector in_register(vector v) {
#if defined(__AVX__)
    __asm__("" : "+v"(v));
#endif
    return v;
}

static real *zeros(count n) {
    size_t size = up(n * sizeof(real) + 1, 64);
#if defined(_WIN32)
    real *memory = malloc(size);  // Windows has no aligned_alloc, and alignment only adds speed
#else
    real *memory = aligned_alloc(64, size);
#endif
    return memory ? memset(memory, 0, size) : NULL;
}

// out[r][j] −= Σ_k left[k][r] · right[k][j], for ROWS rows, `width` vectors and `depth` values of k.
INLINE void tile(real *out, count out_step, const real *left, count left_step, const real *right, count right_step,
                 count depth, const int width) {
    vector sums[ROWS][COLUMNS];
    UNROLLED for (int r = 0; r < ROWS; r++)
        UNROLLED for (int j = 0; j < width; j++) sums[r][j] = AT(out + r * out_step + j * LANES);
    for (count k = 0; k < depth; k++, left += left_step, right += right_step) {
        vector row[COLUMNS];
        UNROLLED for (int j = 0; j < width; j++) row[j] = in_register(AT(right + j * LANES));
        UNROLLED for (int r = 0; r < ROWS; r++)
            UNROLLED for (int j = 0; j < width; j++) sums[r][j] -= left[r] * row[j];
    }
    UNROLLED for (int r = 0; r < ROWS; r++)
        UNROLLED for (int j = 0; j < width; j++) AT(out + r * out_step + j * LANES) = sums[r][j];
}

// The same for `rows` rows, a multiple of ROWS, over `columns` entries of each, a multiple of LANES.
static void subtract_product(real *out, count out_step, const real *left, count left_step, const real *right,
                             count right_step, count rows, count depth, count columns) {
    for (count k = 0; k < depth; k += DEPTH, left += DEPTH * left_step, right += DEPTH * right_step)
        for (count j = 0, some = least(DEPTH, depth - k); j < columns; j += COLUMNS * LANES)
            for (count r = 0; r < rows; r += ROWS) {
                real *to = out + r * out_step + j;
                count width = (columns - j) / LANES;
                if (width == 1) tile(to, out_step, left + r, left_step, right + j, right_step, some, 1);
                else if (width == 2) tile(to, out_step, left + r, left_step, right + j, right_step, some, 2);
                else tile(to, out_step, left + r, left_step, right + j, right_step, some, COLUMNS);
            }
}
