// Images' slopes in several directions, pooled in cells, with an image in each lane of a vector.
// `models/features/gradients.py` describes the arguments, and holds the same steps in torch.
#include "vectors.h"

// (n, size) rows, of which there are at most LANES, as `size` vectors.
static void into_lanes(const real *rows, count n, count size, vector *to) {
    for (count x = 0; x < size; x += LANES) {
        count some = least(LANES, size - x);
        vector square[LANES];
        for (count k = 0; k < LANES; k++) square[k] = k < n ? load(rows + k * size + x, some) : (vector){0};
        transpose(square);
        memcpy(to + x, square, some * sizeof(vector));
    }
}

static void out_of_lanes(const vector *from, count n, count size, real *rows) {
    for (count x = 0; x < size; x += LANES) {
        count some = least(LANES, size - x);
        vector square[LANES];
        for (count k = 0; k < LANES; k++) square[k] = k < some ? from[x + k] : (vector){0};
        transpose(square);
        for (count k = 0; k < n; k++) store(rows + k * size + x, square[k], some);
    }
}

// A sparse matrix of n rows with `width` entries each, times the vectors.
static void apply(count n, count width, const count *columns, const real *weights, const vector *from, vector *to) {
    for (count i = 0; i < n; i++) {
        vector sum = {0};
        for (count j = i * width; j < (i + 1) * width; j++) sum += weights[j] * from[columns[j]];
        to[i] = sum;
    }
}

// (n, length) lines times the transpose of (cells, length) weights, as (cells, n). Twice over, that pools a map.
static void pool(count n, count length, count cells, const real *weights, const vector *lines, vector *to) {
    enum { TOGETHER = 8 };  // sums that need not wait for each other
    for (count first = 0; first < n; first += TOGETHER)
        for (count cell = 0; cell < cells; cell++) {
            vector sums[TOGETHER] = {0};
            for (count x = 0; x < length; x++)
                UNROLLED for (int k = 0; k < TOGETHER; k++)
                    sums[k] += weights[cell * length + x] * lines[least(first + k, n - 1) * length + x];
            UNROLLED for (int k = 0; k < TOGETHER; k++) to[cell * n + least(first + k, n - 1)] = sums[k];
        }
}

// Returns 0; or 1 if memory ran out.
int pooled_slopes(count n, count columns, count rows, count cells_across, count cells_along, count directions,
                  count warp_width, count slope_width, const count *warp_nodes, const real *warp_weights,
                  const count *slope_nodes, const real *slope_weights, const real *parts, const real *across,
                  const real *along, const real *images, real *features) {
    count d = columns * rows, cells = cells_across * cells_along, size = (directions + 1) * cells;
    vector *given = (vector *)zeros((7 * d + size) * LANES);
    if (!given) return 1;
    vector *heights = warp_width ? given + d : given, *slopes = given + 2 * d, *steepness = given + 4 * d;
    vector *map = given + 5 * d, *halfway = given + 6 * d, *pooled = given + 7 * d;
    for (count first = 0; first < n; first += LANES) {
        count lanes = least(LANES, n - first);
        into_lanes(images + first * d, lanes, d, given);
        if (warp_width) apply(d, warp_width, warp_nodes, warp_weights, given, heights);
        apply(2 * d, slope_width, slope_nodes, slope_weights, heights, slopes);
        const real *restrict x = (real *)slopes, *restrict y = (real *)(slopes + d);
        real *restrict steep = (real *)steepness, *restrict rise = (real *)map;
        for (count i = 0; i < d * LANES; i++) {
            real square = x[i] * x[i] + y[i] * y[i] + (real)1e-12;
            steep[i] = sizeof(real) > sizeof(float) ? sqrt(square) : sqrtf(square);
        }
        for (count k = 0; k <= directions; k++) {  // the last map is the image itself
            for (count i = 0; k < directions && i < d * LANES; i++) {
                real part = parts[3 * k] * x[i] + parts[3 * k + 1] * y[i] + parts[3 * k + 2] * steep[i];
                rise[i] = part < 0 ? 0 : part;
            }
            pool(rows, columns, cells_across, across, k < directions ? map : heights, halfway);
            pool(cells_across, rows, cells_along, along, halfway, pooled + k * cells);
        }
        out_of_lanes(pooled, lanes, size, features + first * size);
    }
    free(given);
    return 0;
}
