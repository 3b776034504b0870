// The isotropic E-step in one sweep over each surface's directions A (r × d). `models/mixture/covariance/sweeps.py`
// describes the arguments, and holds the same algebra in torch. Components run along the lanes, padded to `c`.
#include "vectors.h"

// A product of ROWS_A_LOG variances stays within the range of a double.
// CHAINS rows are summed at once, since with fewer each product would wait for the one before.
enum { N_SUMS = 5, ROWS_A_LOG = 32, CHAINS = 8, STRIP = 4, AHEAD = 3 };
typedef double wide __attribute__((vector_size(LANES * sizeof(double))));

INLINE wide widened(vector v) {
#if defined(__clang__) || __GNUC__ >= 9
    return __builtin_convertvector(v, wide);
#else
    wide result;
    for (int lane = 0; lane < LANES; lane++) result[lane] = v[lane];
    return result;
#endif
}

typedef struct {
    count r, d, c;
    const real *directions, *eigenvalues, *values;
    real *ratios;  // Q: r × c
} Surface;

// For `lanes` components from `first`: Q, and the sums, which lie `step` apart.
static void measure(Surface s, count first, count lanes, const real *means, const real *effects, const real *noise,
                    double *sums, count step) {
    vector distance = {0}, squares = {0}, weighted = {0}, trace = {0};
    wide ones = (wide){0} + 1, product = ones;
    double log_det[LANES] = {0};
    for (count i = 0; i < s.r; i += CHAINS) {
        const real *rows[CHAINS];
        vector fitted[CHAINS] = {{0}};
        UNROLLED for (int a = 0; a < CHAINS; a++) rows[a] = s.directions + (i + a < s.r ? i + a : i) * s.d;
        for (count k = 0; k < s.d; k++) {
            __builtin_prefetch(rows[0] + (AHEAD * s.d + k) * CHAINS);  // the processor cannot follow so many rows
            UNROLLED for (int a = 0; a < CHAINS; a++) fitted[a] += rows[a][k] * AT(means + k * s.c + first);
        }
        UNROLLED for (int a = 0; a < CHAINS; a++) {
            if (i + a >= s.r) continue;
            real eigenvalue = s.eigenvalues[i + a];
            vector variance = AT(effects + first) * eigenvalue + AT(noise + first), inverse = 1 / variance;
            vector residual = s.values[i + a] - fitted[a], ratio = residual * inverse;
            AT(s.ratios + (i + a) * s.c + first) = ratio;
            distance += residual * ratio;
            squares += ratio * ratio;
            weighted += ratio * ratio * eigenvalue;
            trace += inverse * eigenvalue;
            product *= widened(variance);
        }
        if ((i + CHAINS) % ROWS_A_LOG == 0 || i + CHAINS >= s.r) {
            for (int lane = 0; lane < lanes; lane++) log_det[lane] += log(product[lane]);
            product = ones;
        }
    }
    for (int lane = 0; lane < lanes; lane++) {
        double found[N_SUMS] = {distance[lane], log_det[lane], squares[lane], weighted[lane], trace[lane]};
        for (int k = 0; k < N_SUMS; k++) sums[k * step + first + lane] = found[k];
    }
}

// Adds share · AᵀQ for component i.
static void add_score(Surface s, count i, real share, double *score) {
    count j = 0;
    for (; j + STRIP * LANES <= s.d; j += STRIP * LANES) {
        vector sum[STRIP] = {{0}};
        for (count k = 0; k < s.r; k++)
            UNROLLED for (int a = 0; a < STRIP; a++)
                sum[a] += s.ratios[k * s.c + i] * AT(s.directions + k * s.d + j + a * LANES);
        for (int a = 0; a < STRIP * LANES; a++) score[j + a] += share * ((real *)sum)[a];
    }
    for (count k = 0; k < s.r && j < s.d; k++)
        for (count a = j; a < s.d; a++) score[a] += share * s.ratios[k * s.c + i] * s.directions[k * s.d + a];
}

// Returns 0, or 1 if memory ran out.
int sweep_isotropic(count n, count r, count d, count c, count used, const real *directions, const real *eigenvalues,
                    const real *values, const real *means, const real *effects, const real *noise,
                    const double *log_priors, double *sums, double *scores) {
    real *ratios = zeros(r * c);
    double *joint = malloc(used * sizeof(double));
    int failed = !ratios || !joint;
    for (count j = 0; j < n && !failed; j++) {
        Surface s = {r, d, c, directions + j * r * d, eigenvalues + j * r, values + j * r, ratios};
        double *own = sums + j * used, top = -INFINITY, whole = 0;
        for (count first = 0; first < used; first += LANES)
            measure(s, first, used - first < LANES ? used - first : LANES, means, effects, noise, own, n * used);
        if (!log_priors) continue;
        for (count i = 0; i < used; i++) {
            joint[i] = log_priors[j * used + i] - (own[i] + own[n * used + i]) / 2;
            top = joint[i] > top ? joint[i] : top;
        }
        // Most surfaces belong to one component, and the others' shares vanish in rounding.
        double negligible = sizeof(real) == sizeof(float) ? -16 : -36;
        for (count i = 0; i < used; i++) whole += joint[i] = joint[i] - top < negligible ? 0 : exp(joint[i] - top);
        for (count i = 0; i < used; i++)
            if (joint[i] > 0) add_score(s, i, joint[i] / whole, scores + i * d);
    }
    free(ratios), free(joint);
    return failed;
}
