// KineticChain on a ControlledGradient, from the same random numbers as the eager loops.

// The members of ControlledGradient and of its RowSampler. `push` is the transpose of `pull`.
// With no `tickets`, the table holds the very rows that will be drawn, in their order.
struct Estimator {
    Table table, prior;
    const int* tickets;
    const real *row_weights, *mean, *push, *pull, *hessian, *slope;
    long ticket_count, batch, used;
};

// Of half a step. A `limit` of 0 stands for the Gaussian's own chain.
struct Scheme {
    double flow[4], root[4], step_size, limit;
};

// One step's minibatches (n, batch), and its Gaussian part (2, 2, n, d).
struct Noise {
    int* rows;
    real* gaussian;
};

// As torch.randint(2**62).
static void long_integers(Twister& twister, u64* out, long count) {
    u32 words[2 * PIECE];
    twister.take(words, 2 * count);
    for (long i = 0; i < 2 * count; i++) {
        u32 y = words[i];
        y ^= y >> 11, y ^= (y << 7) & 0x9d2c5680u, y ^= (y << 15) & 0xefc60000u;
        words[i] = y ^ y >> 18;
    }
    for (long i = 0; i < count; i++) out[i] = u64(words[2 * i] & 0x3fffffffu) << 32 | words[2 * i + 1];
}

// (z, v) = matrix (z, v) + added, where v's part of `added` lies `size` after z's.
FUSING static void mix(const double* matrix, real* __restrict z, real* __restrict v,
                       const real* __restrict added, long size) {
    const real a = matrix[0], b = matrix[1], c = matrix[2], d = matrix[3];
    for (long i = 0; i < size; i++) {
        const real first = a * z[i] + b * v[i], second = c * z[i] + d * v[i];
        z[i] = added ? first + added[i] : first, v[i] = added ? second + added[size + i] : second;
    }
}

// Given `words`, this keeps the numbers that stand for the rows.
static void draw_noise(Estimator& e, const Scheme& scheme, Twister& twister, long is_bulk, long n,
                       const Noise& noise, u64* words = nullptr) {
    u64 drawn[PIECE];
    for (long done = 0, count = n * e.batch; done < count; done += PIECE) {
        const long part = count - done < PIECE ? count - done : PIECE;
        long_integers(twister, words ? words + done : drawn, part);
        for (long i = 0; e.tickets && i < part; i++) __builtin_prefetch(e.tickets + (drawn[i] %= e.ticket_count));
        for (long i = 0; i < part; i++) noise.rows[done + i] = e.tickets ? e.tickets[drawn[i]] : e.used++;
    }
    if (is_bulk) long_integers(twister, drawn, 3);
    Source source{nullptr, is_bulk ? drawn : nullptr, &twister};
    const long size = n * e.table.features;
    next_normals(&source, noise.gaussian, 4 * size, 0);
    for (real* half = noise.gaussian; half < noise.gaussian + 4 * size; half += 2 * size)
        mix(scheme.root, half, half + size, nullptr, size);
}

// out += a minibatch's gradient at mean + offset, less its first-order expansion. `ahead` rows on
// lie those that are needed next.
FUSING static void add_remainder(const Estimator& e, const real* offset, const int* rows, long ahead,
                                 real* out) {
    const Table& t = e.table;
    real spare[LANES][MAX_PADDED];
    const real* x[LANES];
    for (long first = 0; first < e.batch; first += LANES) {
        real etas[LANES] = {}, changes[LANES] = {}, weights[LANES] = {};
        for (long r = 0; r < LANES; r++) {
            if (first + r >= e.batch) { x[r] = x[0]; continue; }
            const long row = rows[first + r], next = rows[first + r + ahead];
            const char* soon = (const char*)(t.X + next * t.features);
            for (long byte = 0; byte < t.features * sizeof(real) + 60; byte += 64) __builtin_prefetch(soon + byte);
            __builtin_prefetch(e.row_weights + next);
            x[r] = row_of(t, row, spare[r]);
            vec eta = {}, change = {};
            for (long j = 0; j < t.features; j += LANES)
                eta += load(x[r] + j) * load(e.mean + j), change += load(x[r] + j) * load(offset + j);
            etas[r] = total(eta), changes[r] = total(change);
            weights[r] = t.weights ? e.row_weights[row] * t.weights[row] : e.row_weights[row];
        }
        const vec eta = load(etas), change = load(changes), mean = mean_at(t, eta);
        const vec shortfall = mean + variance_of(t, mean) * change - mean_at(t, eta + change);
        store(weights, shortfall * load(weights) / real(e.batch));
        for (long j = 0; j < t.features; j += LANES) {
            vec sum = load(out + j);
#pragma GCC unroll 16
            for (long r = 0; r < LANES; r++) sum += weights[r] * load(x[r] + j);
            store(out + j, sum);
        }
    }
}

// The same for a traced model, whose prior has a remainder too.
static void add_traced_remainders(const Estimator& e, const real* offset, const int* rows, long ahead,
                                  real* out) {
    const Formulas& f = *e.table.formulas;
    long chosen[LANES];
    for (long first = 0; first < e.batch; first += LANES) {
        vec weights = {};
        for (long r = 0; r < LANES; r++) {
            const long at = first + r < e.batch ? first + r : first, next = rows[at + ahead];
            prefetch_rows(f, next, 1);
            __builtin_prefetch(e.row_weights + next);
            chosen[r] = rows[at], weights[r] = at == first + r ? e.row_weights[rows[at]] / e.batch : 0;
        }
        add_traced_remainder(e.table, e.mean, offset, chosen, weights, out);
    }
    add_traced_remainder(e.prior, e.mean, offset, chosen, vec{1}, out);
}

// The remainders of n padded offsets, each on its own part of the table.
extern "C" void remainders(const Estimator* e, const real* offsets, const int* rows, long n, real* out) {
    for (long i = 0, p = e->table.padded; i < n; i++)
        (e->table.formulas ? add_traced_remainders : add_remainder)(
            *e, offsets + i * p, rows + i * e->batch, 0, out + i * p);
}

static void kick(const Estimator& e, const Scheme& scheme, const real* z, real* v, long n,
                 const int* rows) {
    const long d = e.table.features, p = e.table.padded;
    const real limit = scheme.limit, step_size = scheme.step_size;
    real offsets[BLOCK * MAX_PADDED], remainders[BLOCK * MAX_PADDED], slopes[BLOCK * MAX_PADDED];
    for (long first = 0; first < n; first += BLOCK, z += BLOCK * d, v += BLOCK * d) {
        const long count = n - first < BLOCK ? n - first : BLOCK;
        for (long i = 0; i < BLOCK; i++)
            for (long j = 0; j < p; j += LANES) {
                store(offsets + i * p + j, vec{}), store(remainders + i * p + j, vec{});
                store(slopes + i * p + j, load(e.slope + j));
            }
        add_product(z, d, 1, count, d, e.push, offsets, p, d);
        for (long i = 0; i < count; i++) {
            const long ahead = first + i + 2 < n ? 2 * e.batch : 0;
            (e.table.formulas ? add_traced_remainders : add_remainder)(
                e, offsets + i * p, rows + (first + i) * e.batch, ahead, remainders + i * p);
        }
        add_product(remainders, p, 1, count, d, e.pull, slopes, p, d);
        add_product(z, d, 1, count, d, e.hessian, slopes, p, d);
        for (long i = 0; i < count; i++)
            for (long j = 0; j < d; j++) {
                const real slope = slopes[i * p + j];
                const real limited = slope > limit ? limit : slope < -limit ? -limit : slope;
                v[i * d + j] += step_size * (limited + z[i * d + j]);
            }
    }
}

static void step(const Estimator& e, const Scheme& scheme, real* z, real* v, long n,
                 const int* rows, const real* first_half, const real* second_half) {
    const long size = n * e.table.features;
    mix(scheme.flow, z, v, first_half, size);
    if (scheme.limit) kick(e, scheme, z, v, n, rows);
    mix(scheme.flow, z, v, second_half, size);
}

// Draw what `advance` would for so many fine steps, and keep the numbers that stand for the rows.
extern "C" void foresee(Estimator* e, const Scheme* schemes, Source* source, long is_bulk, long n,
                        long steps, const Noise* noise, u64* words) {
    for (long k = 0; k < steps; k++)
        draw_noise(*e, schemes[0], *source->twister, is_bulk, n, *noise, words + k * n * e->batch);
}

// Move x, (2, n, d), by the first scheme. With 1 of `followers`, y moves on the same noise by the
// second. With 2, they are antithetic coarse chains, and x takes two steps for each of theirs.
extern "C" void advance(Estimator* estimator, const Scheme* schemes, Source* source,
                        long is_bulk, real* x, real* y, long n, long followers, long steps,
                        const Noise* noises) {
    Estimator& e = *estimator;
    const long size = n * e.table.features, parts = followers == 2 ? 2 : 1;
    for (long k = 0; k < steps; k++) {
        for (const Noise* noise = noises; noise < noises + parts; noise++) {
            real *before = noise->gaussian, *after = before + 2 * size;
            draw_noise(e, schemes[0], *source->twister, is_bulk, n, *noise);
            step(e, schemes[0], x, x + size, n, noise->rows, before, after);
            if (followers == 1) step(e, schemes[1], y, y + size, n, noise->rows, before, after);
            // All that a fine step adds is half of what a coarse one does.
            if (followers == 2) mix(schemes[0].flow, before, before + size, after, size);
        }
        for (long i = 0; followers == 2 && i < 2; i++)
            step(e, schemes[1], y + i * size, y + (2 + i) * size, n, noises[i].rows,
                 noises[0].gaussian, noises[1].gaussian);
    }
}
