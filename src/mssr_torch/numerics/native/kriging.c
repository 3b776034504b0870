// Tiny systems L D Lᵀ, one in each lane of a vector.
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
