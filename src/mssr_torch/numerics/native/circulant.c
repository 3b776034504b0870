// Maps times a circulant matrix, by the FFT. `kernels/circulant.py` describes the arguments, and holds a twin in torch.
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

// Up to 2 LANES maps. `work` holds their rows' transforms, a column after another.
static void filter(count n, count height, count width, const real *spectrum, real *maps, Plan *down, Plan *across,
                   Wave *work) {
    for (count y = 0; y < height; y++) {
        real *line = (real *)across->line;
        if (n < 2 * LANES) memset(line, 0, width * sizeof(Wave));
        for (count map = 0; map < n; map++)
            for (count x = 0; x < width; x++) line[x * 2 * LANES + map] = maps[(map * height + y) * width + x];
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
        const real *line = (real *)across->line;
        for (count map = 0; map < n; map++)  // which swaps the two parts back
            for (count x = 0; x < width; x++) maps[(map * height + y) * width + x] = line[x * 2 * LANES + (map ^ LANES)];
    }
}

// In place. Returns 0; or 1 if memory ran out.
int filter_maps(count n, count height, count width, count rows, count columns, const real *spectrum, real *maps) {
    Plan down = plan_of(rows), across = plan_of(columns);
    Wave *work = (Wave *)zeros(2 * LANES * height * columns);
    int failed = !work || !down.roots || !down.line || !down.spare || !across.roots || !across.line || !across.spare;
    for (count first = 0; first < n && !failed; first += 2 * LANES)
        filter(least(2 * LANES, n - first), height, width, spectrum, maps + first * height * width, &down, &across, work);
    free(down.roots), free(down.line), free(down.spare), free(across.roots), free(across.line), free(across.spare);
    free(work);
    return failed;
}
