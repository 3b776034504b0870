// Cholesky's factor of one small matrix, with solutions and its inverse.
#include "vectors.h"

// Rows of a work array are [K | v | further right-hand sides], which become [U | U⁻ᵀv | …] with K = UᵀU.
// Entries left of a row's diagonal are scratch.
typedef struct {
    real *rows, *whitener;  // the second is U⁻ᵀ
    count size, step;
} Work;

INLINE void scale(real *row, real factor, count first, count end) {
    for (count j = first; j < end; j += LANES) AT(row + j) *= factor;
}

// Returns log |K|, or NaN if K is not positive definite.
static double factor(Work w, count end) {
    double log_det = 0, product = 1;
    for (count i = 0; i < w.size; i += ROWS) {
        count first = down(i, LANES), last = least(i + ROWS, w.size), top = down(i, PANEL);
        // A panel takes off all the rows above it at once, and then each of its tiles those within it.
        count from = i == top ? 0 : top, rows = i == top ? least(PANEL, up(w.size - i, ROWS)) : ROWS;
        const real *above = w.rows + from * w.step;
        subtract_product(w.rows + i * w.step + first, w.step, above + i, w.step, above + first, w.step, rows, i - from,
                         end - first);
        for (count r = i; r < last; r++) {
            real *row = w.rows + r * w.step, pivot = row[r], inverse = 1 / pivot;
            if (!(pivot > 0)) return NAN;
            product *= pivot;
            if (product < 1e-100 || product > 1e100) log_det += log(product), product = 1;
            for (count s = r + 1; s < last; s++) add_multiple(w.rows + s * w.step, row, -row[s] * inverse, first, end);
            scale(row, sqrt(inverse), first, end);
        }
    }
    return log_det + log(product);
}

// x = U⁻¹ (U⁻ᵀv). It must be zero on entry, so that the scratch entries count for nothing.
static void substitute(Work w, real *x) {
    for (count i = w.size - 1; i >= 0; i--) {
        const real *row = w.rows + i * w.step;
        vector sum = {0};
        for (count j = down(i, LANES); j < w.size; j += LANES) sum += AT(row + j) * AT(x + j);
        x[i] = (row[w.size] - total(sum)) / row[i];
    }
}

static void invert_factor(Work w) {
    for (count i = 0; i < w.size; i += ROWS) {
        count end = up(i + ROWS, LANES), last = least(i + ROWS, w.size), top = down(i, PANEL);
        count rows = i == top ? least(PANEL, up(w.size - i, ROWS)) : ROWS;
        real *block = w.whitener + i * w.step;
        // A tile reads a little way past the diagonal of earlier rows.
        for (count r = 0; r < rows && i == top; r++)
            memset(block + r * w.step, 0, (up(i + rows, LANES) + COLUMNS * LANES) * sizeof(real));
        for (count j = 0; j < i; j += COLUMNS * LANES) {
            count from = i == top || j > top ? j : top;
            subtract_product(block + j, w.step, w.rows + from * w.step + i, w.step, w.whitener + from * w.step + j,
                             w.step, rows, i - from, least(up(i, LANES) - j, COLUMNS * LANES));
        }
        for (count r = i; r < last; r++) {
            real *row = w.whitener + r * w.step;
            const real *upper = w.rows + r * w.step;
            row[r] = 1;
            scale(row, 1 / upper[r], 0, end);
            for (count s = r + 1; s < last; s++) add_multiple(w.whitener + s * w.step, row, -upper[s], 0, end);
        }
    }
}

// The length of a work array's rows for that many entries. An odd number of cache lines keeps the rows from sharing a
// few sets of the cache.
INLINE count row_length(count entries) {
    count line = 64 / sizeof(real);
    return (up(entries + COLUMNS * LANES, line) / line | 1) * line;
}

// After `invert_factor`: overwrites the first rows of U with those of −K⁻¹ from row i on, up to their diagonal.
// Returns how many.
static count negated_inverse(Work w, count i) {
    count rows = least(PANEL, up(w.size - i, ROWS)), end = up(i + rows, LANES);
    const real *below = w.whitener + i * w.step;
    for (count r = 0; r < rows; r++) memset(w.rows + r * w.step, 0, end * sizeof(real));
    subtract_product(w.rows, w.step, below + i, w.step, below, w.step, rows, w.size - i, end);
    return least(rows, w.size - i);
}
