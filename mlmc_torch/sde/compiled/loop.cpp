// The time loops of coupled.py around a traced `step` and `coarsen`, with their noise.
// States lie in tiles of LANES paths, (tiles, SIZE, LANES), and a step's noise as (paths, WIDTH).

struct Paths {
    real* state;
    const real* constants;
    const real* table;
    long rows;
    double step_size;
};

INLINE void gather(const real* noise, long first_path, vec* z) {
    const real* tile = noise + first_path * WIDTH;
    if (WIDTH == 1) {
        z[0] = load(tile);
        return;
    }
    for (long j = 0; j < WIDTH; j++)
        for (long lane = 0; lane < LANES; lane++) z[j][lane] = tile[lane * WIDTH + j];
}

// Take one step of all paths, on the noise `first`, or on that merged with `second`. The promise
// that only `states` is written lets what depends on the constants alone be worked out once.
__attribute__((noinline)) static void sweep(
    const Paths paths, real* __restrict states, long count, real time,
    const real* first, const real* second, const real* p
) {
    const vec t = splat(time);
    for (long path = 0; path < count; path += LANES) {
        vec x[SIZE], next[SIZE], z[WIDTH], early[WIDTH], late[WIDTH];
        if (second) {
            gather(first, path, early);
            gather(second, path, late);
            coarsen(p, early, late, z);
        } else {
            gather(first, path, z);
        }
        real* state = states + path * SIZE;
        for (long j = 0; j < SIZE; j++) x[j] = load(state + j * LANES);
        step(paths.constants, paths.table, paths.rows, &t, x, z, next);
        for (long j = 0; j < SIZE; j++) store(state + j * LANES, next[j]);
    }
}

// Take the steps numbered from `begin` to `end`. With `coarse` paths, they are its steps.
extern "C" void advance(
    const Paths* fine, const Paths* coarse, Source* source, real* room, double start,
    long count, long stride, long begin, long end
) {
    for (long index = begin; index < end; index++) {
        const double time = start + index * (coarse ? coarse : fine)->step_size;
        const real* first = next_normals(source, room, count * WIDTH, stride);
        sweep(*fine, fine->state, count, time, first, nullptr, nullptr);
        if (!coarse) continue;
        const real* second = next_normals(source, room + stride, count * WIDTH, stride);
        sweep(*fine, fine->state, count, time + fine->step_size, second, nullptr, nullptr);
        sweep(*coarse, coarse->state, count, time, first, second, fine->constants);
    }
}
