// The log density of small blocks of a series under a sum of separable kernels, and its gradients.
// `models/gp/densities.py` describes the arguments, and holds the same algebra in torch.
#include "factor.h"

// One block's kernels along an axis, with the terms side by side in `width` numbers for each pair.
typedef struct {
    count side, width;
    real *values, *gradients;
} Axis;

static Axis axis_of(count side, count n_terms) {
    count width = up(n_terms, LANES);
    return (Axis){side, width, zeros(side * side * width), zeros(side * side * width)};
}

static void read_axis(Axis axis, const real *from, count n_terms, count n_blocks) {
    count pairs = axis.side * axis.side;
    for (count t = 0; t < n_terms; t++)
        for (count e = 0; e < pairs; e++) axis.values[e * axis.width + t] = from[(t * pairs + e) * n_blocks];
    memset(axis.gradients, 0, pairs * axis.width * sizeof(real));
}

static void write_gradients(Axis axis, real *to, count n_terms, count n_blocks) {
    count pairs = axis.side * axis.side;
    for (count t = 0; t < n_terms; t++)
        for (count e = 0; e < pairs; e++) to[(t * pairs + e) * n_blocks] = axis.gradients[e * axis.width + t];
}

INLINE count pair_of(Axis axis, count i, count j) { return (i * axis.side + j) * axis.width; }

// Returns 0; or 1 if a matrix is not positive definite, or memory ran out.
int block_densities(count n_blocks, count q, count p, count n_terms, const real *in_space, const real *in_time,
                    const real *noise, const real *values, real *densities, real *by_space, real *by_time,
                    real *by_noise, real *by_values) {
    count cells = q * p, height = up(cells, BLOCK), step = row_length(height + 1);
    Axis space = axis_of(p, n_terms), time = axis_of(q, n_terms);
    real *alpha = zeros((2 * height + 1) * step);
    count *date = malloc(2 * cells * sizeof(count)), *place = date + cells;
    int failed = !alpha || !date || !space.values || !space.gradients || !time.values || !time.gradients;
    for (count block = 0; block < n_blocks && !failed; block++) {
        read_axis(space, in_space + block, n_terms, n_blocks);
        read_axis(time, in_time + block, n_terms, n_blocks);

        // 1. [K | y] of the cells that were read.
        count m = 0, first = block * cells;
        for (count cell = 0; cell < cells; cell++)
            if (!isnan(values[first + cell])) date[m] = cell / p, place[m++] = cell % p;
        Work w = {alpha + step, alpha + (height + 1) * step, m, step};
        memset(alpha, 0, (1 + up(m, BLOCK)) * step * sizeof(real));
        for (count i = 0; i < m; i++) {
            real *row = w.rows + i * step;
            for (count j = i; j < m; j++) {
                const real *s = space.values + pair_of(space, place[i], place[j]);
                const real *t = time.values + pair_of(time, date[i], date[j]);
                vector sum = {0};
                for (count k = 0; k < space.width; k += LANES) sum += AT(s + k) * AT(t + k);
                row[j] = total(sum);
            }
            row[i] += noise[first + date[i] * p + place[i]];
            row[m] = values[first + date[i] * p + place[i]];
        }

        // 2. The density, and α = K⁻¹y.
        double deviance = factor(w, up(m + 1, LANES));
        if ((failed = isnan(deviance))) break;
        for (count i = 0; i < m; i++) deviance += (double)w.rows[i * step + m] * w.rows[i * step + m];
        densities[block] = -deviance / 2;
        substitute(w, alpha);

        // 3. The gradient in K is (ααᵀ − K⁻¹) / 2. An entry below the diagonal also stands for its mirror image.
        invert_factor(w);
        for (count top = 0; top < m; top += PANEL)
            for (count i = top, end = top + negated_inverse(w, top); i < end; i++) {
                real *slopes = w.rows + (i - top) * step;
                add_multiple(slopes, alpha, alpha[i], 0, i + 1);
                slopes[i] /= 2;
                by_noise[first + date[i] * p + place[i]] = slopes[i];
                by_values[first + date[i] * p + place[i]] = -alpha[i];
                for (count j = 0; j <= i; j++) {
                    count s = pair_of(space, place[i], place[j]), t = pair_of(time, date[i], date[j]);
                    add_multiple(space.gradients + s, time.values + t, slopes[j], 0, space.width);
                    add_multiple(time.gradients + t, space.values + s, slopes[j], 0, space.width);
                }
            }
        write_gradients(space, by_space + block, n_terms, n_blocks);
        write_gradients(time, by_time + block, n_terms, n_blocks);
    }
    free(alpha), free(date), free(space.values), free(space.gradients), free(time.values), free(time.gradients);
    return failed != 0;
}
