// Many small systems K x = v, each gathered from a shared matrix and factored while it is in the cache.
// `basis/systems.py` describes the arguments, and holds the same algebra in torch.
#include "factor.h"

// A system's rows of S: each touches `k` of the `side` nodes. With one, its weight is 1.
typedef struct {
    count k, side, *nodes;
    int is_identity;
    real *weights, *spare;  // the last has room for a row of the shared matrix
} Places;

// Row i of S times a matrix with rows of `length`.
INLINE void combine(Places p, count i, const real *matrix, count length, real *restrict to) {
    for (count a = 0; a < p.k; a++) {
        const real *restrict from = matrix + p.nodes[i * p.k + a] * length, weight = p.weights[i * p.k + a];
        for (count j = 0; j < length; j++) to[j] = (a ? to[j] : 0) + weight * from[j];
    }
}

INLINE real read_at(Places p, count j, const real *restrict from, const count k) {
    real sum = 0;
    for (count a = 0; a < k; a++) sum += p.weights[j * k + a] * from[p.nodes[j * k + a]];
    return sum;
}

// Row i of S M Sᵀ, from its diagonal on.
INLINE void gather(Places p, count i, count m, const real *matrix, real *restrict row) {
    if (p.is_identity) {
        memcpy(row + i, matrix + i * p.side + i, (m - i) * sizeof(real));
        return;
    }
    if (p.k == 1) {
        const real *restrict from = matrix + p.nodes[i] * p.side;
        UNROLLED for (count j = i; j < m; j++) row[j] = from[p.nodes[j]];
        return;
    }
    combine(p, i, matrix, p.side, p.spare);
    for (count j = i; j < m; j++) row[j] = p.k == 3 ? read_at(p, j, p.spare, 3) : read_at(p, j, p.spare, p.k);
}

// Adds S[i]ᵀ (factor · row) S to `sums`, for the row's entries up to its diagonal.
INLINE void scatter(Places p, count i, const real *restrict row, real factor, real *sums) {
    if (p.k == 1) {
        real *restrict to = sums + p.nodes[i] * p.side;
        if (p.is_identity) for (count j = 0; j <= i; j++) to[j] += factor * row[j];
        else UNROLLED for (count j = 0; j <= i; j++) to[p.nodes[j]] += factor * row[j];
        return;
    }
    memset(p.spare, 0, p.side * sizeof(real));
    for (count a = 0; a < p.k; a++)
        for (count j = 0; j <= i; j++) p.spare[p.nodes[j * p.k + a]] += p.weights[j * p.k + a] * row[j];
    for (count a = 0; a < p.k; a++) {
        real *restrict to = sums + p.nodes[i * p.k + a] * p.side, weight = factor * p.weights[i * p.k + a];
        for (count j = 0; j < p.side; j++) to[j] += weight * p.spare[j];
    }
}

// Adds a matrix that makes weight · SᵀK⁻¹S together with its transpose. It overwrites U.
static void add_inverse(Work w, Places p, real weight, real *sums) {
    invert_factor(w);
    for (count i = 0; i < w.size; i += PANEL) {
        count rows = negated_inverse(w, i);
        for (count r = i; r < i + rows; r++) {
            real *negated = w.rows + (r - i) * w.step;
            negated[r] /= 2;
            scatter(p, r, negated, -weight, sums);
        }
    }
}

// Returns 0; or 1 if a matrix is not positive definite, or memory ran out.
int solve_systems(count n, count width, count side, count k, count n_extra, count n_cross,
                  const real *matrices, const real *centres, const real *diagonals, const count *which,
                  const count *places, const count *sizes, const real *vectors, const count *owners,
                  const count *nodes, const real *node_weights, const count *extra_places, const real *extras,
                  const real *cross, const real *weights,
                  double *distances, double *log_dets, real *solutions, real *inverses, double *explained) {
    count height = up(width, BLOCK), step = row_length(height + 1 + n_cross);
    real *x = zeros((height * (inverses ? 2 : 1) + 1) * step);
    Places p = {k, side, malloc(width * k * sizeof(count) + 1), 0, zeros(width * k), zeros(side)};
    int failed = !x || !p.nodes || !p.weights || !p.spare;
    for (count job = 0; job < n && !failed; job++) {
        count owner = owners[job], m = sizes[owner], end = up(m + 1 + n_cross, LANES);
        Work w = {x + step, x + (height + 1) * step, m, step};
        for (count i = 0; i < m; i++)
            for (count a = 0, place = places[owner * width + i]; a < k; a++) {
                p.nodes[i * k + a] = nodes ? nodes[place * k + a] : place;
                p.weights[i * k + a] = nodes ? node_weights[place * k + a] : 1;
            }
        p.is_identity = k == 1;
        for (count i = 0; i < m; i++) p.is_identity &= p.nodes[i] == i;
        for (count i = 0; i < m; i++) {
            real *row = w.rows + i * step;
            AT(row + down(i, LANES)) = AT(row + end - LANES) = (vector){0};
            gather(p, i, m, matrices + which[job] * side * side, row);
            row[i] += diagonals[which[job]];
            row[m] = vectors[owner * width + i] - (centres ? read_at(p, i, centres + which[job] * side, k) : 0);
            if (cross) combine(p, i, cross, n_cross, row + m + 1);
        }
        for (count i = m; i < up(m, ROWS); i++) memset(w.rows + i * step, 0, end * sizeof(real));
        for (count e = 0; e < n_extra; e++)
            w.rows[extra_places[2 * e] * step + extra_places[2 * e + 1]] += extras[owner * n_extra + e];

        log_dets[job] = factor(w, end);
        if ((failed = isnan(log_dets[job]))) break;
        for (count i = 0; i < m; i++) {
            const real *restrict white = w.rows + i * step + m;
            distances[job] += (double)white[0] * white[0];
            for (count j = 0; j < n_cross; j++) explained[job * n_cross + j] += white[j + 1] * white[j + 1];
        }
        if (solutions) {
            memset(x, 0, up(m, LANES) * sizeof(real));
            substitute(w, x);
            for (count i = 0; i < m; i++)
                for (count a = i * k; a < (i + 1) * k; a++) solutions[job * side + p.nodes[a]] += p.weights[a] * x[i];
        }
        if (inverses && weights[job]) add_inverse(w, p, weights[job], inverses);
    }
    free(x), free(p.nodes), free(p.weights), free(p.spare);
    return failed != 0;
}
