// Passes over the rows of a model whose formulas were traced from the user's own functions.

// The outputs of each: the value; the gradient; and the gradient, then the Hessian times u.
enum { VALUE, SLOPE, BEND };
constexpr long MAX_ARRAYS = 16, MAX_WIDTH = 256;

#ifdef __clang__
#define SHUFFLE __builtin_shufflevector
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, decltype(a < b){__VA_ARGS__})
#endif

// One term of the log density. A formula takes one point x, and a row of data in each lane.
struct Formulas {
    void (*of[3])(const real* constants, const real* x, const real* u, const vec* row, vec* out);
    const real* constants;
    const real* arrays[MAX_ARRAYS];
    long widths[MAX_ARRAYS], array_count, width;
};

// Swap the off-diagonal blocks of a square, for blocks of this size and all smaller ones.
template <long SIZE, long... LANE> INLINE void swap_blocks(vec* square) {
    if constexpr (sizeof...(LANE) < LANES) {
        swap_blocks<SIZE, LANE..., sizeof...(LANE)>(square);
    } else {
#pragma GCC unroll 16
        for (long r = 0; r < LANES; r++) {
            if (r & SIZE) continue;
            const vec a = square[r], b = square[r + SIZE];
            square[r] = SHUFFLE(a, b, (LANE & SIZE ? LANES + LANE - SIZE : LANE)...);
            square[r + SIZE] = SHUFFLE(a, b, (LANE & SIZE ? LANES + LANE : LANE + SIZE)...);
        }
        if constexpr (SIZE > 1) swap_blocks<SIZE / 2>(square);
    }
}

// Put one of `rows` in each lane.
__attribute__((noinline)) static void transpose(const Formulas& f, const long* rows, vec* columns) {
    for (long a = 0; a < f.array_count; columns += f.widths[a++]) {
        const long width = f.widths[a];
        const real* from[LANES];
        for (long r = 0; r < LANES; r++) from[r] = f.arrays[a] + rows[r] * width;
        for (long j = 0; width < LANES && j < width; j++) {
            vec column;
#pragma GCC unroll 16
            for (long r = 0; r < LANES; r++) column[r] = from[r][j];
            columns[j] = column;
        }
        for (long next = 0; width >= LANES && next < width; next += LANES) {
            // The last square overlaps the one before.
            const long j = next + LANES > width ? width - LANES : next;
            vec square[LANES];
#pragma GCC unroll 16
            for (long r = 0; r < LANES; r++) square[r] = load(from[r] + j);
            swap_blocks<LANES / 2>(square);
#pragma GCC unroll 16
            for (long r = 0; r < LANES; r++) columns[j + r] = square[r];
        }
    }
}

INLINE void prefetch_rows(const Formulas& f, long row, long rows) {
    for (long a = 0; a < f.array_count; a++) {
        const char* first = (const char*)(f.arrays[a] + row * f.widths[a]);
        for (long byte = 0; byte < rows * f.widths[a] * sizeof(real) + 60; byte += 64) __builtin_prefetch(first + byte);
    }
}

// sums: for each point of the matrix, the gradient and then the value, as far as they are wanted.
// With BENDS, the rows after the first are directions, and get the Hessian's products.
template <bool VALUES, bool SLOPES, bool BENDS>
static void formula_job(const Pass& pass, long first, long stop, double* sums) {
    typedef double wide __attribute__((vector_size(sizeof(double) * LANES)));
    const Formulas& f = *pass.table.formulas;
    const long p = pass.table.padded, d = pass.table.features;
    vec columns[TILE / LANES * MAX_WIDTH], out[2 * MAX_PADDED], parts[MAX_PADDED];
    for (; first < stop; first += TILE) {
        const long count = stop - first < TILE ? stop - first : TILE;
        real counts[TILE];
        long rows[TILE];
        for (long r = 0; r < TILE; r++) counts[r] = r < count, rows[r] = first + (r < count ? r : 0);
        for (long i = 0; i * p < pass.size; i++) {
            const bool bends = BENDS && i;
            const real *u = pass.matrix + i * p, *x = bends ? pass.matrix : u;
            wide values = {};
            for (long j = 0; SLOPES && j < d; j++) parts[j] = vec{};
            for (long r = 0; r < count; r += LANES) {
                vec* row = columns + r / LANES * f.width;
                if (!i) prefetch_rows(f, first + r + TILE, LANES), transpose(f, rows + r, row);
                const vec counted = load(counts + r), *wanted = out + bends * d;
                if (VALUES && !bends) {
                    f.of[VALUE](f.constants, x, u, row, out);
                    values += __builtin_convertvector(counted != 0 ? out[0] : vec{}, wide);
                }
                if (SLOPES) f.of[bends ? BEND : SLOPE](f.constants, x, u, row, out);
                for (long j = 0; SLOPES && j < d; j++) parts[j] += counted * wanted[j];
            }
            for (long r = 0; VALUES && r < LANES; r++) sums[i * p + d] += values[r];
            for (long j = 0; SLOPES && j < d; j++) sums[i * p + j] += total(parts[j]);
        }
    }
}

// out += the weighted rows' gradient at mean + offset, less its first-order expansion.
static void add_traced_remainder(const Table& t, const real* mean, const real* offset,
                                 const long* rows, vec weights, real* out) {
    const Formulas& f = *t.formulas;
    vec columns[MAX_WIDTH], moved[MAX_PADDED], linear[2 * MAX_PADDED];
    real x[MAX_PADDED];
    for (long j = 0; j < t.padded; j += LANES) store(x + j, load(mean + j) + load(offset + j));
    transpose(f, rows, columns);
    f.of[SLOPE](f.constants, x, nullptr, columns, moved);
    f.of[BEND](f.constants, mean, offset, columns, linear);
    for (long j = 0, d = t.features; j < d; j++)
        out[j] += total(weights * (moved[j] - (linear[j] + linear[d + j])));
}

// `parallel` is GOMP_parallel of the OpenMP runtime that torch uses, or null.
extern "C" void sweep(long kind, const Table* table, const real* matrix, double* sums, long size,
                      real* influence, void (*parallel)(void (*)(void*), void*, unsigned, unsigned),
                      long threads) {
    decltype(Pass::job) built_in[] = {gradient_job, expansion_job, influence_job<false>,
                                      influence_job<true>, squares_job},
                        traced[] = {formula_job<1, 0, 0>, formula_job<0, 1, 0>, formula_job<1, 1, 0>,
                                    formula_job<1, 1, 1>};
    Pass pass{*table, matrix, sums, influence, (table->formulas ? traced : built_in)[kind], size, 0};
    if (parallel && threads > 1 && table->rows > TILE) parallel(take_parts, &pass, threads, 0);
    else take_parts(&pass);
}
