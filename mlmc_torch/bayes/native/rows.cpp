// Passes over the rows of a logistic or Poisson regression, with all the work on a row done while
// it is in the cache. The rows of a matrix are padded with zeros to `padded` numbers.

constexpr long MAX_PADDED = 128 + LANES, BLOCK = 8, TILE = 64, PARTS = 16;

struct Table {
    const real *X, *y, *weights;
    // If there are these, they stand for the arrays and the family.
    const struct Formulas* formulas;
    long rows, features, padded, is_poisson;
};

// Return a row from which `padded` numbers can be read. Those past its end are finite.
INLINE const real* row_of(const Table& t, long row, real* spare) {
    if (row * t.features + t.padded <= t.rows * t.features) return t.X + row * t.features;
    for (long j = 0; j < t.padded; j++) spare[j] = j < t.features ? t.X[row * t.features + j] : 0;
    return spare;
}

INLINE void prefetch(const Table& t, long row, long rows) {
    const char* first = (const char*)(t.X + row * t.features);
    for (long byte = 0; byte < rows * t.features * sizeof(real); byte += 64) __builtin_prefetch(first + byte);
}

INLINE real total(vec values) {
    typedef real pair __attribute__((vector_size(16)));
    pair sum = load<pair>(&values);
#pragma GCC unroll 4
    for (long i = 1; i < sizeof(vec) / 16; i++) sum += load<pair>((char*)&values + 16 * i);
    return DOUBLE ? sum[0] + sum[1] : (sum[0] + sum[2]) + (sum[1] + sum[3]);
}

INLINE vec mean_at(const Table& t, vec eta) {
    return t.is_poisson ? vexp(eta) : 1 / (1 + vexp(-eta));
}

INLINE vec variance_of(const Table& t, vec mean) { return t.is_poisson ? mean : mean - mean * mean; }

// C += A B for a BLOCK of rows of C. A is read with two strides, and only its first `rows` count.
FUSING static void add_product(const real* A, long down, long across, long rows, long depth,
                               const real* B, real* C, long padded, long columns) {
    const real* from[BLOCK];
    for (long i = 0; i < BLOCK; i++) from[i] = A + (i < rows ? i : 0) * down;
    for (long j = 0; j < columns; j += LANES) {
        vec sums[BLOCK];
#pragma GCC unroll 8
        for (long i = 0; i < BLOCK; i++) sums[i] = load(C + i * padded + j);
        for (long k = 0; k < depth; k++) {
            vec b = load(B + k * padded + j);
#pragma GCC unroll 8
            for (long i = 0; i < BLOCK; i++) sums[i] += from[i][k * across] * b;
        }
#pragma GCC unroll 8
        for (long i = 0; i < BLOCK; i++) store(C + i * padded + j, sums[i]);
    }
}

// Each of the PARTS has its own float64 `sums`, so that no result depends on the threads.
struct Pass {
    Table table;
    // The coefficients alone; or the whitening matrix, with the coefficients as one more column.
    const real* matrix;
    double* sums;
    real* influence;
    void (*job)(const Pass&, long first, long stop, double* sums);
    long size, next;
};

struct Tile {
    long count;
    real y[TILE], weights[TILE], eta[TILE] = {};

    Tile(const Table& t, long first, long stop) : count(stop - first < TILE ? stop - first : TILE) {
        for (long r = 0; r < TILE; r += LANES) store(y + r, vec{}), store(weights + r, splat(1));
        if (t.y) __builtin_memcpy(y, t.y + first, count * sizeof(real));
        if (t.weights) __builtin_memcpy(weights, t.weights + first, count * sizeof(real));
        for (long r = count; r < TILE; r++) weights[r] = 0;
    }

    void whiten(const Pass& pass, long first, real* white) {
        const long d = pass.table.features, p = pass.table.padded;
        __builtin_memset(white, 0, TILE * p * sizeof(real));
        for (long r = 0; r < count; r += BLOCK) {
            const real* rows = pass.table.X + (first + r) * d;
            prefetch(pass.table, first + r + TILE, BLOCK);
            add_product(rows, d, 1, count - r, d, pass.matrix, white + r * p, p, p);
        }
        for (long r = 0; r < count; r++) eta[r] = white[r * p + d];
    }
};

// sums: the log likelihood's gradient.
FUSING static void gradient_job(const Pass& pass, long first, long stop, double* sums) {
    const Table& t = pass.table;
    real spare[LANES][MAX_PADDED], residuals[TILE];
    const real* rows[TILE];
    for (; first < stop; first += TILE) {
        Tile tile(t, first, stop);
        for (long r = 0; r < tile.count; r++) {
            rows[r] = row_of(t, first + r, spare[r % LANES]);
            prefetch(t, first + r + TILE, 1);
            vec sum = {};
            for (long j = 0; j < t.features; j += LANES) sum += load(rows[r] + j) * load(pass.matrix + j);
            tile.eta[r] = total(sum);
        }
        for (long r = tile.count; r < TILE; r++) rows[r] = rows[0];
        for (long r = 0; r < TILE; r += LANES) {
            vec excess = load(tile.y + r) - mean_at(t, load(tile.eta + r));
            store(residuals + r, load(tile.weights + r) * excess);
        }
        for (long j = 0; j < t.features; j += LANES) {
            vec parts[4] = {};
            for (long r = 0; r < TILE; r += 4)
#pragma GCC unroll 4
                for (long i = 0; i < 4; i++) parts[i] += residuals[r + i] * load(rows[r + i] + j);
            vec sum = (parts[0] + parts[1]) + (parts[2] + parts[3]);
            for (long i = 0; i < LANES; i++) sums[j + i] += sum[i];
        }
    }
}

// sums: the lower half of the whitened information, a row with the gradient, and last the value.
static void expansion_job(const Pass& pass, long first, long stop, double* sums) {
    const Table& t = pass.table;
    const long d = t.features, p = t.padded;
    real white[TILE * MAX_PADDED], scaled[TILE * MAX_PADDED], residuals[TILE], bends[TILE];
    real gram[(MAX_PADDED + BLOCK) * MAX_PADDED];
    for (long tiles = 0; first < stop; first += TILE) {
        if (tiles++ % 16 == 0) __builtin_memset(gram, 0, (d + BLOCK) * p * sizeof(real));
        Tile tile(t, first, stop);
        tile.whiten(pass, first, white);
        vec values = {};
        for (long r = 0; r < TILE; r += LANES) {
            vec eta = load(tile.eta + r), y = load(tile.y + r), weights = load(tile.weights + r);
            vec mean = mean_at(t, eta), larger = eta > 0 ? mean : 1 - mean;
            vec cumulant = t.is_poisson ? mean : vmax(eta, vec{}) - vlog(larger);
            values += weights * (y * eta - cumulant);
            store(residuals + r, weights * (y - mean));
            store(bends + r, weights * variance_of(t, mean));
        }
        for (long i = 0; i < LANES; i++) sums[pass.size - 1] += values[i];
        for (long r = 0; r < tile.count; r++) {
            for (long j = 0; j < p; j += LANES)
                store(scaled + r * p + j, bends[r] * load(white + r * p + j));
            scaled[r * p + d] = residuals[r];
        }
        for (long i = 0; i <= d; i += BLOCK) {
            const long columns = i + BLOCK < p ? i + BLOCK : p;
            add_product(scaled + i, 1, p, d + 1 - i, tile.count, white, gram + i * p, p, columns);
        }
        if (tiles % 16 == 0 || first + TILE >= stop)
            for (long i = 0; i < (d + 1) * p; i++) sums[i] += gram[i];
    }
}

// As CanonicalDensity.influence; or just the norms of the whitened rows.
template <bool NORMS> static void influence_job(const Pass& pass, long first, long stop, double*) {
    const Table& t = pass.table;
    real white[TILE * MAX_PADDED], found[TILE] = {}, is_feature[MAX_PADDED];
    for (long j = 0; j < t.padded; j++) is_feature[j] = j < t.features;
    for (; first < stop; first += TILE) {
        Tile tile(t, first, stop);
        tile.whiten(pass, first, white);
        for (long r = 0; r < tile.count; r++) {
            vec squares = {};
            for (long j = 0; j < t.padded; j += LANES) {
                vec part = load(white + r * t.padded + j) * load(is_feature + j);
                squares += part * part;
            }
            found[r] = total(squares);
        }
        for (long r = 0; r < TILE; r += LANES) {
            vec eta = load(tile.eta + r), norm = vsqrt(load(found + r)), reach = real(1.5) * norm;
            if (NORMS) { store(found + r, norm); continue; }
            vec bend = variance_of(t, mean_at(t, t.is_poisson ? eta + reach : reach - vfabs(eta)));
            store(found + r, load(tile.weights + r) * bend * norm * norm * norm);
        }
        __builtin_memcpy(pass.influence + first, found, tile.count * sizeof(real));
    }
}

// Each row's sum of squares, with the matrix as the columns' weights.
FUSING static void squares_job(const Pass& pass, long first, long stop, double*) {
    const Table& t = pass.table;
    real spare[MAX_PADDED];
    for (long row = first; row < stop; row++) {
        const real* x = row_of(t, row, spare);
        prefetch(t, row + TILE, 1);
        vec sum = {};
        for (long j = 0; j < t.features; j += LANES) sum += load(x + j) * load(pass.matrix + j) * load(x + j);
        pass.influence[row] = total(sum);
    }
}

static void take_parts(void* given) {
    Pass& pass = *(Pass*)given;
    const long rows = pass.table.rows, each = (rows + PARTS * TILE - 1) / (PARTS * TILE) * TILE;
    for (long i; (i = __atomic_fetch_add(&pass.next, 1, __ATOMIC_RELAXED)) * each < rows;)
        pass.job(pass, i * each, (i + 1) * each < rows ? (i + 1) * each : rows, pass.sums + i * pass.size);
}
