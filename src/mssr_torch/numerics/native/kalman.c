// Kalman's filter and smoother, taking a step's readings one at a time, so that nothing is factored (Durbin and
// Koopman 2012, section 6.4). `models/autoregression/kalman.py` describes the arguments, and holds a twin in torch.
#include "vectors.h"

enum { VOLATILITY, STATES, SUMS };  // what is wanted

// Matrices are `side` × `side`, with zeros beyond the `s` states. The first `k` states are read.
typedef struct {
    count k, s, side;
    real noise, *minus_a, *minus_a_transposed, *innovation;
} Model;

// One step, given the readings up to it. A reading has a row of `gains`, its forecast's error over its variance, and
// the inverse of that variance, which is zero in a gap.
typedef struct {
    real *mean, *scores, *precisions, *covariance, *gains;
} Step;

INLINE count step_size(Model m) { return (3 + m.side + m.k) * m.side; }

INLINE Step step_at(Model m, real *kept, count t) {
    real *own = kept + t * step_size(m);
    return (Step){own, own + m.side, own + 2 * m.side, own + 3 * m.side, own + (3 + m.side) * m.side};
}

// out = −leftᵀ right.
static void minus_product(Model m, real *out, const real *left, const real *right) {
    memset(out, 0, m.side * m.side * sizeof(real));
    subtract_product(out, m.side, left, m.side, right, m.side, up(m.s, ROWS), m.s, m.side);
}

// out −= leftᵀ right over `depth` rows, where the result is symmetric: half is computed, and the rest mirrored.
static void subtract_symmetric(Model m, real *out, const real *left, const real *right, count depth) {
    for (count j = 0; j < m.s; j += COLUMNS * LANES) {
        count i = down(j, ROWS), columns = least(COLUMNS * LANES, m.side - j);
        subtract_product(out + i * m.side + j, m.side, left + i, m.side, right + j, m.side, up(m.s, ROWS) - i, depth,
                         columns);
    }
    for (count i = 0; i < m.s; i++)
        for (count j = 0; j < i; j++) out[j * m.side + i] = out[i * m.side + j];
}

static void minus_symmetric(Model m, real *out, const real *left, const real *right) {
    memset(out, 0, m.side * m.side * sizeof(real));
    subtract_symmetric(m, out, left, right, m.s);
}

// out = factor · matrixᵀ x.
static void times(Model m, real *out, const real *matrix, const real *x, real factor) {
    for (count j = 0; j < m.side; j += LANES) {
        vector even = {0}, odd = {0};
        for (count i = 0; i < m.s; i += 2) {
            even += x[i] * AT(matrix + i * m.side + j);
            odd += x[i + 1] * AT(matrix + (i + 1) * m.side + j);
        }
        AT(out + j) = factor * (even + odd);
    }
}

INLINE real dot(const real *a, const real *b, count n) {
    vector sum = {0};
    for (count j = 0; j < n; j += LANES) sum += AT(a + j) * AT(b + j);
    return total(sum);
}

static void forecast(Model m, Step before, Step now, real volatility, real *spare) {
    times(m, now.mean, m.minus_a_transposed, before.mean, -1);
    minus_product(m, spare, before.covariance, m.minus_a_transposed);
    minus_symmetric(m, now.covariance, m.minus_a_transposed, spare);
    add_multiple(now.covariance, m.innovation, volatility, 0, m.s * m.side);
}

// A reading needs only its own row of the covariance. So the whole is updated once, from these `rows` and `gains`.
static void update(Model m, Step now, const real *readings, double *distance, double *log_det, real *rows, real *gains) {
    count n_read = 0;
    for (count i = 0; i < m.k; i++) {
        now.precisions[i] = 0;
        if (isnan(readings[i])) continue;
        real *row = rows + n_read * m.side, *gain = gains + n_read * m.side;
        memcpy(row, now.covariance + i * m.side, m.side * sizeof(real));
        for (count p = 0; p < n_read; p++) add_multiple(row, gains + p * m.side, -rows[p * m.side + i], 0, m.side);
        real error = readings[i] - now.mean[i], variance = fmax(row[i], 0) + m.noise;
        now.precisions[i] = 1 / variance;
        now.scores[i] = error / variance;
        *distance += error * now.scores[i];
        *log_det += log(variance);
        for (count j = 0; j < m.side; j++) gain[j] = row[j] * now.precisions[i];
        memcpy(now.gains + i * m.side, gain, m.side * sizeof(real));
        add_multiple(now.mean, gain, error, 0, m.side);
        n_read++;
    }
    subtract_symmetric(m, now.covariance, rows, gains, n_read);
}

// Carries r and N back through A, and adds the step's readings, last first.
static void step_back(Model m, Step now, real *r, real *information, real *spare) {
    times(m, spare, m.minus_a, r, -1);
    memcpy(r, spare, m.side * sizeof(real));
    minus_product(m, spare, information, m.minus_a);
    minus_symmetric(m, information, m.minus_a, spare);
    for (count i = m.k - 1; i >= 0; i--) {
        if (!now.precisions[i]) continue;
        const real *gain = now.gains + i * m.side;
        r[i] += now.scores[i] - dot(gain, r, m.side);
        times(m, spare, information, gain, 1);
        for (count j = 0; j < m.s; j++) information[i * m.side + j] -= spare[j], information[j * m.side + i] -= spare[j];
        information[i * m.side + i] += dot(gain, spare, m.side) + now.precisions[i];
    }
}

static void pad(Model m, real *to, const real *from, real factor, int is_transposed) {
    for (count i = 0; i < m.s; i++)
        for (count j = 0; j < m.s; j++) to[i * m.side + j] = factor * from[is_transposed ? j * m.s + i : i * m.s + j];
}

// Returns 0; or 1 if memory ran out. `sums` holds three (s, s) matrices: the states, the cross and the innovations.
int smooth(count n, count b, count k, count s, count wanted, const real *transition, const real *innovation,
           const real *start, const real *noise, const real *values, const real *volatility, real *means,
           real *variances, double *distances, double *log_dets, real *squares, real *freedoms, double *sums) {
    count side = up(s, BLOCK), area = side * side;
    real *memory = zeros(8 * area + 2 * side);
    Model m = {k, s, side, *noise, memory, memory + area, memory + 2 * area};
    real *kept = zeros(n * step_size(m));
    if (!memory || !kept) return free(memory), free(kept), 1;
    real *spare = memory + 3 * area, *minus_lagged = spare + area, *explained = spare + 2 * area;
    real *information = spare + 3 * area, *r = information + area, *mean = r + side;
    pad(m, m.minus_a, transition, -1, 0);
    pad(m, m.minus_a_transposed, transition, -1, 1);
    pad(m, m.innovation, innovation, 1, 0);

    for (count segment = 0; segment < b; segment++) {
        memset(kept, 0, step_size(m) * sizeof(real));
        pad(m, step_at(m, kept, 0).covariance, start, 1, 0);
        for (count t = 0; t < n; t++) {
            if (t) forecast(m, step_at(m, kept, t - 1), step_at(m, kept, t), volatility[t * b + segment], spare);
            const real *readings = values + (t * b + segment) * k;
            update(m, step_at(m, kept, t), readings, distances + segment, log_dets + segment, spare, spare + area);
        }

        // r and N say what the later readings tell of the state at t + 1.
        memset(information, 0, (area + side) * sizeof(real));
        for (count t = n - 1; t >= 0; t--) {
            Step now = step_at(m, kept, t);
            count at = t * b + segment, next = at + b;
            if (wanted != VOLATILITY) {
                minus_product(m, spare, m.minus_a_transposed, now.covariance);
                minus_product(m, minus_lagged, information, spare);
                minus_symmetric(m, explained, spare, minus_lagged);
                times(m, mean, spare, r, 1);
                add_multiple(mean, now.mean, 1, 0, side);
                for (count i = 0; i < k; i++) {
                    means[at * k + i] = mean[i];
                    variances[at * k + i] = now.covariance[i * side + i] - explained[i * side + i];
                }
            }
            if (wanted == VOLATILITY && t + 1 < n) {
                times(m, spare, m.innovation, r, 1);
                squares[next] = volatility[next] * volatility[next] * dot(spare, r, side);
                freedoms[next] = volatility[next] * dot(information, m.innovation, area);
            }
            for (count i = 0; i < s && wanted == SUMS && t + 1 < n; i++) {
                real w = volatility[next], inverse = 1 / w;
                for (count j = 0, e = i * side; j < s; j++, e++) {
                    sums[i * s + j] += (mean[i] * mean[j] + now.covariance[e] - explained[e]) * inverse;
                    sums[(s + i) * s + j] += r[i] * mean[j] + minus_lagged[e];
                    sums[(2 * s + i) * s + j] += (r[i] * r[j] - information[e]) * w;
                }
            }
            step_back(m, now, r, information, spare);
        }
    }
    free(memory), free(kept);
    return 0;
}
