// Tiny kriging systems, built and factored as L D Lᵀ, one in each lane of a vector; and the product with their weights.
// The callers in `models/series` describe the arguments, and hold the same algebra in torch or SciPy.
#include "vectors.h"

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
        store(variances + first, pivot, lanes);
        if (!rows) continue;
        for (count k = 0; k < w; k++) work[k] = (vector){0} + (real)(k == w - 1);
        for (count k = w - 1; k >= 0; k--) {
            for (count j = 0; j < k; j++) work[j] -= factor[start_of(k) + j] * work[k];
            store(rows + k * n + first, work[k], lanes);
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

// For each of n lookups, a vector for each term: every lane takes its entries from its own row of the table.
static void look_up(count n, count n_terms, const real *restrict table, const int32_t *restrict rows, vector *to,
                    real *restrict spare) {
    enum { GROUP = 4 };  // terms that move at once, and are sorted into their vectors by shuffles
    if (n_terms < GROUP)
        for (count k = 0; k < n; k++)
            for (count t = 0; t < n_terms; t++)
                for (int lane = 0; lane < LANES; lane++)
                    ((real *)(to + k * n_terms + t))[lane] = table[rows[k * LANES + lane] * n_terms + t];
    else
        for (count next = 0; next < n_terms; next += GROUP) {
            count first = least(next, n_terms - GROUP);
            UNROLLED for (count k = 0; k < n * LANES; k++)
                memcpy(spare + k * GROUP, table + rows[k] * n_terms + first, GROUP * sizeof(real));
            for (count k = 0; k < n; k++) {
                real *restrict sorted = (real *)(to + k * n_terms + first);
                const real *mixed = spare + k * GROUP * LANES;
                ROLLED for (int lane = 0; lane < LANES; lane++)
                    UNROLLED for (int t = 0; t < GROUP; t++) sorted[t * LANES + lane] = mixed[lane * GROUP + t];
            }
        }
}

// The same for several terms at once, which are looked up in tables. Returns 0; or 1 if memory ran out.
int add_tabulated(count entries, count n, count p, count n_pairs, count n_lags, count d, count n_terms, count n_dates,
                  const int32_t *dates, const int32_t *nodes, const count *pairs, const count *lags, const count *rows,
                  const count *keys, const real *space_table, const real *amplitude_table, const real *time_table,
                  real *lower) {
    count n_lookups = n_pairs + n_lags + p;
    vector *space = (vector *)zeros((n_lookups * (n_terms + 5) + 2 * p) * LANES);
    if (!space) return 1;
    vector *time = space + n_pairs * n_terms, *amplitudes = time + n_lags * n_terms, *spare = amplitudes + p * n_terms;
    int32_t(*found)[LANES] = (void *)(spare + 4 * n_lookups), (*key)[LANES] = found + n_lookups;
    for (count first = 0; first < n; first += LANES) {
        count lanes = least(LANES, n - first);  // the rest keep the rows that they had
        for (count a = 0; a < p; a++)
            for (int lane = 0; lane < lanes; lane++) {
                count node = found[a][lane] = nodes[a * n + first + lane];
                key[a][lane] = keys[node], key[p + a][lane] = keys[d + node];
            }
        look_up(p, n_terms, amplitude_table, *found, amplitudes, (real *)spare);
        for (count k = 0; k < n_pairs; k++) {
            const int32_t *restrict one = key[pairs[k]], *restrict other = key[p + pairs[n_pairs + k]];
            int32_t *restrict row = found[p + k];
            ROLLED for (int lane = 0; lane < LANES; lane++) row[lane] = abs(one[lane] + other[lane]);
        }
        look_up(n_pairs, n_terms, space_table, found[p], space, (real *)spare);
        for (count k = 0; k < n_lags; k++) {
            const int32_t *one = dates + lags[k] * n + first, *other = dates + lags[n_lags + k] * n + first;
            for (int lane = 0; lane < lanes; lane++) found[p + n_pairs + k][lane] = one[lane] * n_dates + other[lane];
        }
        look_up(n_lags, n_terms, time_table, found[p + n_pairs], time, (real *)spare);
        for (count k = 0; k < n_pairs; k++)
            for (count t = 0; t < n_terms; t++)
                space[k * n_terms + t] *= amplitudes[pairs[k] * n_terms + t] * amplitudes[pairs[n_pairs + k] * n_terms + t];
        for (count e = 0; e < entries; e++) {
            const vector *s = space + rows[e] * n_terms, *u = time + rows[entries + e] * n_terms;
            vector sum = load(lower + e * n + first, lanes);
            for (count t = 0; t < n_terms; t++) sum += s[t] * u[t];
            store(lower + e * n + first, sum, lanes);
        }
    }
    free(space);
    return 0;
}

// For (w, 2) slots that pair one of the rows of `dates` with one of `nodes`: the number of the reading there, or -1.
// With `once`, a reading counts only in its first slot. The last slot is the cell itself.
int number_slots(count w, count n, count n_columns, count once, const count *slots, const int32_t *dates,
                 const int32_t *nodes, const int32_t *numbers, int32_t *readings) {
    for (count k = 0; k < w; k++) {
        const int32_t *date = dates + slots[2 * k] * n, *node = nodes + slots[2 * k + 1] * n;
        int32_t *restrict own = readings + k * n;
        for (count i = 0; i < n; i++) own[i] = (date[i] | node[i]) < 0 ? -1 : numbers[date[i] * n_columns + node[i]];
        for (count earlier = 0; once && k < w - 1 && earlier < k; earlier++)
            for (count i = 0; i < n; i++) own[i] = own[i] == readings[earlier * n + i] ? -1 : own[i];
    }
    return 0;
}

// Adds LᵀL x to `sums`, where each of L's n rows has w entries. One sweep serves both products.
SCALAR int add_through_rows(count n, count w, const real *entries, const int32_t *columns, const real *x, real *sums) {
    for (count i = 0; i < n; i++, entries += w, columns += w) {
        real even = 0, odd = w % 2 ? entries[w - 1] * x[columns[w - 1]] : 0;  // two sums need not wait for each other
        for (count j = 0; j + 1 < w; j += 2) even += entries[j] * x[columns[j]], odd += entries[j + 1] * x[columns[j + 1]];
        for (count j = 0; j < w; j++) sums[columns[j]] += entries[j] * (even + odd);
    }
    return 0;
}
