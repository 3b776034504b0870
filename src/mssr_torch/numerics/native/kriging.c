// Tiny kriging systems, built and factored as L D Lᵀ, one in each lane of a vector.
// `models/series/local.py` describes the arguments, and holds the same algebra in torch.
#include "vectors.h"

INLINE vector load(const real *from, count lanes) {
    if (lanes == LANES) return AT(from);
    vector some = {0};
    memcpy(&some, from, lanes * sizeof(real));
    return some;
}

INLINE count start_of(count row) { return row * (row + 1) / 2; }

// Returns 0; or 1 if memory ran out.
int last_innovations(count w, count n, const real *lower, const real *diagonals, const real *least_pivot,
                     real *variances, real *rows) {
    vector *factor = (vector *)zeros((start_of(w) + 2 * w) * LANES);
    if (!factor) return 1;
    vector *inverse = factor + start_of(w), *work = inverse + w;
    for (count first = 0; first < n; first += LANES) {
        count lanes = least(LANES, n - first);
        vector pivot = {0};
        for (count i = 0; i < w; i++) {
            vector *own = factor + start_of(i);
            const real *given = lower + start_of(i) * n + first;
            for (count j = 0; j <= i; j++) work[j] = load(given + j * n, lanes);
            pivot = work[i] + load(diagonals + i * n + first, lanes);
            for (count j = 0; j < i; j++) {  // `work` becomes row i of L D
                const vector *earlier = factor + start_of(j);
                vector sum = work[j];
                for (count k = 0; k < j; k++) sum -= work[k] * earlier[k];
                work[j] = sum, own[j] = sum * inverse[j], pivot -= sum * own[j];
            }
            for (int lane = 0; lane < LANES; lane++)
                pivot[lane] = pivot[lane] < *least_pivot ? *least_pivot : pivot[lane];
            inverse[i] = 1 / pivot;
        }
        memcpy(variances + first, &pivot, lanes * sizeof(real));
        if (!rows) continue;
        for (count k = 0; k < w; k++) work[k] = (vector){0} + (real)(k == w - 1);
        for (count k = w - 1; k >= 0; k--) {
            for (count j = 0; j < k; j++) work[j] -= factor[start_of(k) + j] * work[k];
            memcpy(rows + k * n + first, work + k, lanes * sizeof(real));
        }
    }
    free(factor);
    return 0;
}

// exp(−r) for 0 ≤ r < 80, as 2⁻ᵏ times a series. Unlike the library's, it leaves the loops free to be vectorised.
INLINE real decay(real r) {
    if (sizeof(real) > sizeof(float)) return exp(-r);
    int32_t k = (int32_t)(r * 1.44269504f + 0.5f);
    float x = (k * 0.693359375f - r) - k * 2.12194440e-4f;  // log 2 in two parts, so that nothing cancels
    float series = 1 + x * (1 + x * (1 / 2.f + x * (1 / 6.f + x * (1 / 24.f + x * (1 / 120.f + x * (1 / 720.f))))));
    union { int32_t bits; float value; } power = {(127 - k) << 23};
    return series * power.value;
}

// The twin of `_pairs` in `kernels/matern.py`, for (dim, p, n) places. `shape` is its two weights and the largest r.
int matern_pairs(count dim, count p, count k, count n, const real *places, const count *first, const count *second,
                 const real *shape, real *pairs) {
    const real linear = shape[0], quadratic = shape[1] / 3, farthest = shape[2] * shape[2];
    for (count pair = 0; pair < k; pair++) {
        real *restrict out = pairs + pair * n;
        memset(out, 0, n * sizeof(real));
        for (count axis = 0; axis < dim; axis++) {
            const real *a = places + (axis * p + first[pair]) * n, *b = places + (axis * p + second[pair]) * n;
            for (count i = 0; i < n; i++) out[i] += (a[i] - b[i]) * (a[i] - b[i]);
        }
        for (count i = 0; i < n; i++) out[i] = out[i] < farthest ? out[i] : farthest;
        for (count i = 0; i < n; i++) {
            real r = sizeof(real) > sizeof(float) ? sqrt(out[i]) : sqrtf(out[i]);
            out[i] = (1 + linear * (r + quadratic * out[i])) * decay(r);
        }
    }
    return 0;
}

// lower[e] += space[pair[e]] · time[lag[e]] · amplitudes[first[e]] · amplitudes[second[e]], where each is a row of n.
int add_products(count entries, count n, const count *rows, const real *space, const real *time,
                 const real *amplitudes, real *lower) {
    const count *pair = rows, *lag = rows + entries, *first = rows + 2 * entries, *second = rows + 3 * entries;
    for (count e = 0; e < entries; e++) {
        real *restrict out = lower + e * n;
        const real *s = space + pair[e] * n, *t = time + lag[e] * n;
        const real *a = amplitudes + first[e] * n, *b = amplitudes + second[e] * n;
        for (count i = 0; i < n; i++) out[i] += s[i] * t[i] * a[i] * b[i];
    }
    return 0;
}
