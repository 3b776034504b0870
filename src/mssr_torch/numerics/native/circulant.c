// Mixtures of maps times a circulant matrix, by the FFT.
// `kernels/circulant.py` describes the arguments, and holds a twin in torch.
// The libraries vectorise within one transform. Here each lane has its own, which needs no shuffles; and since the
// spectrum is real, one map rides in the real part and another in the imaginary.
#include "vectors.h"

typedef struct { vector re, im; } Wave;

INLINE Wave plus(Wave a, Wave b) { return (Wave){a.re + b.re, a.im + b.im}; }
INLINE Wave minus(Wave a, Wave b) { return (Wave){a.re - b.re, a.im - b.im}; }
INLINE Wave scaled(Wave a, real factor) { return (Wave){a.re * factor, a.im * factor}; }
INLINE Wave over_i(Wave a) { return (Wave){a.im, -a.re}; }
// Between two of these, the forward transform is the inverse one.
INLINE Wave swapped(Wave a) { return (Wave){a.im, a.re}; }
INLINE Wave turned(Wave a, const real *root) {
    return (Wave){a.re * root[0] - a.im * root[1], a.re * root[1] + a.im * root[0]};
}

// The transform of 2, 3, 4 or 5 entries, in place.
INLINE void butterfly(Wave *a, const int radix) {
    if (radix == 2) {
        Wave first = a[0];
        a[0] = plus(first, a[1]), a[1] = minus(first, a[1]);
    } else if (radix == 3) {
        Wave sum = plus(a[1], a[2]), even = minus(a[0], scaled(sum, 0.5));
        Wave odd = over_i(scaled(minus(a[1], a[2]), sin(2 * M_PI / 3)));
        a[0] = plus(a[0], sum), a[1] = plus(even, odd), a[2] = minus(even, odd);
    } else if (radix == 4) {
        Wave sum = plus(a[0], a[2]), other = plus(a[1], a[3]), even = minus(a[0], a[2]), odd = over_i(minus(a[1], a[3]));
        a[0] = plus(sum, other), a[1] = plus(even, odd), a[2] = minus(sum, other), a[3] = minus(even, odd);
    } else {
        const real c1 = cos(2 * M_PI / 5), c2 = cos(4 * M_PI / 5), s1 = sin(2 * M_PI / 5), s2 = sin(4 * M_PI / 5);
        Wave sum1 = plus(a[1], a[4]), sum2 = plus(a[2], a[3]), gap1 = minus(a[1], a[4]), gap2 = minus(a[2], a[3]);
        Wave even1 = plus(a[0], plus(scaled(sum1, c1), scaled(sum2, c2)));
        Wave even2 = plus(a[0], plus(scaled(sum1, c2), scaled(sum2, c1)));
        Wave odd1 = over_i(plus(scaled(gap1, s1), scaled(gap2, s2)));
        Wave odd2 = over_i(minus(scaled(gap1, s2), scaled(gap2, s1)));
        a[0] = plus(a[0], plus(sum1, sum2));
        a[1] = plus(even1, odd1), a[2] = plus(even2, odd2), a[3] = minus(even2, odd2), a[4] = minus(even1, odd1);
    }
}

// One pass of Stockham's algorithm: `stride` interleaved transforms of `length` become `radix` times as many.
INLINE void pass(const Wave *restrict from, Wave *restrict to, const real *roots, count length, count stride,
                 const int radix) {
    count rest = length / radix;
    for (count p = 0; p < rest; p++)
        for (count q = 0; q < stride; q++) {
            Wave a[5];
            UNROLLED for (int k = 0; k < radix; k++) a[k] = from[q + stride * (p + k * rest)];
            butterfly(a, radix);
            UNROLLED for (int k = 0; k < radix; k++)
                to[q + stride * (radix * p + k)] = k && p ? turned(a[k], roots + 2 * p * k * stride) : a[k];
        }
}

// Transforms of one size, whose factors are 2, 3 and 5.
typedef struct {
    count size;
    real *roots;  // of unity
    Wave *line, *spare;
} Plan;

static Plan plan_of(count size) {
    Plan plan = {size, zeros(2 * size), (Wave *)zeros(2 * LANES * size), (Wave *)zeros(2 * LANES * size)};
    for (count k = 0; k < size && plan.roots; k++)
        plan.roots[2 * k] = cos(2 * M_PI * k / size), plan.roots[2 * k + 1] = -sin(2 * M_PI * k / size);
    return plan;
}

// Replaces the plan's line by its transform, after zeros are put from entry `used` on.
static void transform(Plan *plan, count used) {
    memset(plan->line + used, 0, (plan->size - used) * sizeof(Wave));
    for (count length = plan->size, stride = 1, radix; length > 1; length /= radix, stride *= radix) {
        Wave *from = plan->line, *to = plan->spare;
        if (length % 4 == 0) pass(from, to, plan->roots, length, stride, radix = 4);
        else if (length % 2 == 0) pass(from, to, plan->roots, length, stride, radix = 2);
        else if (length % 3 == 0) pass(from, to, plan->roots, length, stride, radix = 3);
        else pass(from, to, plan->roots, length, stride, radix = 5);
        plan->line = to, plan->spare = from;
    }
}

// What a call works on. A map has `height` rows of `width` pixels.
typedef struct {
    count height, width, n_maps;
    const real *spectrum, *amplitude, *maps;
    Plan down, across;
    Wave *work;  // the rows' transforms, a column after another
} Job;

// A row of 2 LANES mixtures of the maps, negated, into a line: a pixel in each entry, and a mixture in each lane.
static void read_row(const Job *job, const real *weights, count y, Wave *line) {
    count size = job->height * job->width, width = job->width;
    const real *row = job->maps + y * width;
    for (count next = 0; next < width; next += ROWS) {
        // The processor does not follow so many maps at once.
        for (count k = next / ROWS % 2; k < job->n_maps; k += 2) __builtin_prefetch(row + k * size + width + next);
        count x = least(next, width - ROWS);
        memset(line + x, 0, ROWS * sizeof(Wave));
        tile((real *)(line + x), 2 * LANES, row + x, size, weights, 2 * LANES, job->n_maps, 2);
    }
    for (count x = 0; x < width; x++) line[x] = scaled(line[x], job->amplitude[y * width + x]);
}

// Subtracts every second vector of a line from a row of up to LANES maps.
static void subtract_row(const Job *job, const vector *line, count y, count n, real *total) {
    count size = job->height * job->width;
    for (count x = 0, at = y * job->width; x < job->width && n > 0; x += LANES, at += LANES) {
        count pixels = least(LANES, job->width - x);
        vector square[LANES], amplitude = load(job->amplitude + at, pixels);
        for (count k = 0; k < LANES; k++) square[k] = k < pixels ? line[2 * (x + k)] : (vector){0};
        transpose(square);
        for (count map = 0; map < least(n, LANES); map++) {
            real *to = total + map * size + at;
            __builtin_prefetch(to + job->width, 1);
            if (pixels == LANES) AT(to) -= amplitude * square[map];
            else for (count k = 0; k < pixels; k++) to[k] -= amplitude[k] * square[map][k];
        }
    }
}

// Up to 2 LANES mixtures.
static void filter(Job *job, const real *weights, count n, real *total) {
    count height = job->height, width = job->width;
    Plan *down = &job->down, *across = &job->across;
    const real *spectrum = job->spectrum;
    Wave *work = job->work;
    for (count y = 0; y < height; y++) {
        read_row(job, weights, y, across->line);
        transform(across, width);
        for (count x = 0; x < across->size; x++) work[x * height + y] = across->line[x];
    }
    count half = across->size / 2 + 1;
    real share = (real)1 / (down->size * across->size);
    for (count x = 0; x < across->size; x++) {
        memcpy(down->line, work + x * height, height * sizeof(Wave));
        transform(down, height);
        for (count y = 0; y < down->size; y++) {  // the spectrum is even, and only half of it is given
            count entry = x < half ? y * half + x : (y ? down->size - y : 0) * half + across->size - x;
            down->line[y] = swapped(scaled(down->line[y], share * spectrum[entry]));
        }
        transform(down, down->size);
        memcpy(work + x * height, down->line, height * sizeof(Wave));
    }
    for (count y = 0; y < height; y++) {
        for (count x = 0; x < across->size; x++) across->line[x] = work[x * height + y];
        transform(across, across->size);
        subtract_row(job, &across->line->im, y, n, total);  // which swaps the two parts back
        if (n > LANES) subtract_row(job, &across->line->re, y, n - LANES, total + LANES * height * width);
    }
}

// Adds n filtered mixtures of the maps to `total`. Returns 0; or 1 if the maps are too narrow, or memory ran out.
int add_filtered(count n, count n_maps, count height, count width, count rows, count columns, const real *spectrum,
                 const real *amplitude, const real *mixing, const real *maps, real *total) {
    Wave *work = (Wave *)zeros(2 * LANES * height * columns);
    real *weights = zeros(2 * LANES * n_maps);
    Job job = {height, width, n_maps, spectrum, amplitude, maps, plan_of(rows), plan_of(columns), work};
    Plan *down = &job.down, *across = &job.across;
    int failed = width < ROWS || !work || !weights;
    failed |= !down->roots || !down->line || !down->spare || !across->roots || !across->line || !across->spare;
    for (count first = 0; first < n && !failed; first += 2 * LANES) {
        for (count lane = 0; lane < 2 * LANES; lane++)
            for (count k = 0; k < n_maps; k++)
                weights[2 * LANES * k + lane] = first + lane < n ? mixing[(first + lane) * n_maps + k] : 0;
        filter(&job, weights, least(2 * LANES, n - first), total + first * height * width);
    }
    free(down->roots), free(down->line), free(down->spare), free(across->roots), free(across->line), free(across->spare);
    free(work), free(weights);
    return failed;
}
