// The nearest readings of a layer, among those of a lower rank, by a k-d tree for each layer.
// `models/series/search.py` describes the arguments, and does the same with SciPy, whose trees know no ranks.
#include "vectors.h"

enum { LEAF = 12, MAX_DIM = 8, MAX_FOUND = 64 };

// A stretch of entries is a tree. Its middle one splits it along `axis`, and knows the lowest rank in it.
typedef struct { int32_t number, place, axis, lowest; } Entry;

typedef struct {
    count dim, k;
    const double *positions, *query;
    const int32_t *ranks;
    Entry *entries;
    int32_t rank, *found;
    double offsets[MAX_DIM];  // from the query to the cell at hand
    double squares[MAX_FOUND];  // of the nearest so far, rising
} Search;

INLINE double at(const Search *s, count i, count axis) { return s->positions[s->entries[i].place * s->dim + axis]; }

// Hoare's selection: afterwards no entry before the middle one is larger, and none after it is smaller.
static void split(Search *s, count low, count high, count middle, count axis) {
    while (low < high) {
        double pivot = at(s, middle, axis);
        count i = low, j = high;
        while (i <= j) {
            while (at(s, i, axis) < pivot) i++;
            while (at(s, j, axis) > pivot) j--;
            if (i > j) break;
            Entry first = s->entries[i];
            s->entries[i++] = s->entries[j], s->entries[j--] = first;
        }
        if (j < middle) low = i;
        if (middle < i) high = j;
    }
}

static count widest_axis(const Search *s, count first, count end) {
    count widest = 0, step = 1 + (end - first) / 32;  // a sample will do
    double width = 0;
    for (count axis = 0; axis < s->dim; axis++) {
        double low = INFINITY, high = -INFINITY;
        for (count i = first; i < end; i += step) {
            double x = at(s, i, axis);
            low = x < low ? x : low, high = x > high ? x : high;
        }
        if (high - low > width) widest = axis, width = high - low;
    }
    return widest;
}

// Returns the lowest rank.
static count plant(Search *s, count first, count end) {
    count lowest = INT32_MAX, middle = (first + end) / 2;
    if (end - first <= LEAF) {
        for (count i = first; i < end; i++) lowest = least(lowest, s->ranks[s->entries[i].place]);
        return lowest;
    }
    count axis = widest_axis(s, first, end);
    split(s, first, end - 1, middle, axis);
    lowest = least(plant(s, first, middle), plant(s, middle + 1, end));
    s->entries[middle].axis = axis;
    return s->entries[middle].lowest = least(lowest, s->ranks[s->entries[middle].place]);
}

// Layer i has the entries from starts[i] to starts[i + 1].
int plant_trees(count n_layers, count dim, const double *positions, const int32_t *ranks, const count *starts,
                Entry *entries) {
    Search s = {.dim = dim, .positions = positions, .ranks = ranks, .entries = entries};
    for (count layer = 0; layer < n_layers; layer++) plant(&s, starts[layer], starts[layer + 1]);
    return 0;
}

INLINE void offer(Search *s, count i) {
    if (s->ranks[s->entries[i].place] >= s->rank) return;
    double square = 0;
    for (count axis = 0; axis < s->dim; axis++) {
        double offset = at(s, i, axis) - s->query[axis];
        square += offset * offset;
    }
    count slot = s->k - 1;
    if (square >= s->squares[slot]) return;
    for (; slot > 0 && s->squares[slot - 1] > square; slot--)
        s->squares[slot] = s->squares[slot - 1], s->found[slot] = s->found[slot - 1];
    s->squares[slot] = square, s->found[slot] = s->entries[i].number;
}

// `square` is the squared distance to the stretch's cell.
static void visit(Search *s, count first, count end, double square) {
    if (end - first <= LEAF) {
        for (count i = first; i < end; i++) offer(s, i);
        return;
    }
    count middle = (first + end) / 2, axis = s->entries[middle].axis;
    if (s->entries[middle].lowest >= s->rank) return;
    double offset = s->query[axis] - at(s, middle, axis), before = s->offsets[axis];
    offset < 0 ? visit(s, first, middle, square) : visit(s, middle + 1, end, square);
    square += offset * offset - before * before;
    if (square >= s->squares[s->k - 1]) return;
    offer(s, middle);
    s->offsets[axis] = offset;
    offset < 0 ? visit(s, middle + 1, end, square) : visit(s, first, middle, square);
    s->offsets[axis] = before;
}

// For each query, the first k readings of its layer among the `length` places on its list. Rows that these do not fill
// end in −1. `numbers` has a row of `n_places` for each layer, with −1 where there is no reading.
int find_listed(count n, count k, count length, count n_places, const int32_t *lists, const int32_t *numbers,
                const int32_t *layers, const int32_t *which_list, int32_t *found) {
    for (count i = 0; i < n; i++, found += k) {
        const int32_t *list = lists + which_list[i] * length, *own = numbers + layers[i] * n_places;
        count slot = 0;
        for (count j = 0; j < length && slot < k && list[j] >= 0; j++) {
            found[slot] = own[list[j]];
            slot += found[slot] >= 0;
        }
    }
    return 0;
}

// Leaves alone the rows of `found` that are full already. Returns 0; or 1 if there are too many
// coordinates or neighbours.
int find_nearest(count n, count k, count dim, count only_earlier, const double *positions, const int32_t *ranks,
                 const count *starts, Entry *entries, const int32_t *layers, const int32_t *places, int32_t *found) {
    if (dim > MAX_DIM || k > MAX_FOUND) return 1;
    Search s = {.dim = dim, .k = k, .positions = positions, .ranks = ranks, .entries = entries};
    for (count i = 0; i < n; i++) {
        if (found[i * k + k - 1] >= 0) continue;
        s.query = positions + places[i] * dim;
        s.rank = only_earlier ? ranks[places[i]] : INT32_MAX;
        s.found = found + i * k;
        for (count slot = 0; slot < k; slot++) s.squares[slot] = INFINITY, s.found[slot] = -1;
        visit(&s, starts[layers[i]], starts[layers[i] + 1], 0);
    }
    return 0;
}
