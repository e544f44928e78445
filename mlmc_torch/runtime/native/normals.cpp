// The normals of streams.normal, from the same bits by the same formulas, a vector at a time.
// `out` must have room for PIECE more values than are asked for.

#define FUSING __attribute__((optimize("fp-contract=fast")))

constexpr long WORDS = 624, PIECE = 256, WORDS_EACH = sizeof(real) / sizeof(u32);
constexpr long WORD_LANES = LANES * WORDS_EACH;

typedef u32 word_vec __attribute__((vector_size(sizeof(vec))));
// Signed integers as wide as a `real`.
typedef decltype(vec{} < vec{}) int_vec;
typedef real eight __attribute__((vector_size(8 * sizeof(real))));

// MT19937 (Matsumoto and Nishimura, 1998), as a CPU torch.Generator holds it.
struct Twister {
    // With the first new words repeated past the end, no vector has to wrap around.
    u32 word[WORDS + 16];
    long next;

    void twist() {
#pragma GCC unroll 78
        for (long i = 0; i < WORDS; i += WORD_LANES) {
            word_vec here = load<word_vec>(word + i), after = load<word_vec>(word + i + 1);
            word_vec joined = (here & 0x80000000u) | (after & 0x7fffffffu);
            word_vec far = load<word_vec>(word + (i + 397) % WORDS);
            store(word + i, far ^ (joined >> 1) ^ (-(joined & 1) & 0x9908b0dfu));
            if (i == 0) store(word + WORDS, load<word_vec>(word));
        }
        next = 0;
    }

    // The words come untempered.
    void take(u32* out, long count) {
        while (count) {
            if (next == WORDS) twist();
            long part = count < WORDS - next ? count : WORDS - next;
            __builtin_memcpy(out, word + next, part * sizeof(u32));
            out += part, next += part, count -= part;
        }
    }
};

// For small integers, which can be added to the last digits of a constant. AVX2 has no instruction
// that converts those of 64 bits.
INLINE vec to_real(int_vec k) {
    if (!DOUBLE) return __builtin_convertvector(k, vec);
    return (vec)(k + (int_vec)splat(0x1.8p52)) - real(0x1.8p52);
}

// 24 bits of a word, or 53 bits of two with the first above.
INLINE vec uniforms(word_vec y) {
    y ^= y >> 11;
    y ^= (y << 7) & 0x9d2c5680u;
    y ^= (y << 15) & 0xefc60000u;
    y ^= y >> 18;
    int_vec bits = (int_vec)y;
#if DOUBLE
    return to_real(bits & 0x1fffff) * 0x1p-21 + to_real(bits >> 32 & 0xffffffff) * 0x1p-53;
#else
    return to_real(bits & 0xffffff) * 0x1p-24f;
#endif
}

// The even and the odd terms are summed apart, so that neither waits for the other.
template <long TERMS> INLINE vec polynomial(const real (&coefficients)[TERMS], vec x) {
    vec square = x * x, sums[2];
#pragma GCC unroll 32
    for (long k = TERMS - 1; k >= 0; k--) {
        vec term = splat(coefficients[k]);
        sums[k % 2] = k + 2 < TERMS ? sums[k % 2] * square + term : term;
    }
    return sums[1] * x + sums[0];
}

// Replace `count` positive, normal numbers by their logarithms times `scale`. With x = 2^k m and m
// near 1, log m is odd in (m - 1) / (m + 1). Short loops keep more vectors under way at once.
INLINE void logarithms(real* values, long count, real scale) {
    constexpr int DIGITS = DOUBLE ? 52 : 23;
    alignas(64) real quotients[PIECE];
    for (long i = 0; i < count; i += LANES) {
        int_vec x = (int_vec)load(values + i);
        int_vec k = (x - (int_vec)splat(0.7071067811865476)) >> DIGITS;
        vec m = (vec)(x - (k << DIGITS));
        store(quotients + i, (m - 1) / (m + 1));
        store(values + i, to_real(k) * (scale * real(0.6931471805599453)));
    }
    for (long i = 0; i < count; i += LANES) {
        vec s = load(quotients + i);
        store(values + i, load(values + i) + scale * s * polynomial(LOG, s * s));
    }
}

// For an angle of -1/2 to 1/2 turns.
INLINE void circle(vec turns, vec& cosine, vec& sine) {
    int_vec sign = (int_vec)turns & (int_vec)splat(-0.0);
    vec size = (vec)((int_vec)turns ^ sign), rest = real(0.25) - size, back = real(0.5) - size;
    vec near = (vec)((int_vec)(size < back ? size : back) ^ sign);
    cosine = rest * polynomial(SINE, rest * rest);
    sine = near * polynomial(SINE, near * near);
}

// Box and Muller's transform, with eight radii and then eight angles in each group of 16.
FUSING static void box_muller(Twister& twister, real* out, long count) {
    alignas(64) u32 words[PIECE * WORDS_EACH] = {};
    alignas(64) real drawn[PIECE], radii[PIECE / 2], angles[PIECE / 2];
    for (long done = 0; done < count; done += PIECE) {
        const long part = count - done < PIECE ? count - done : PIECE;
        // Rounded up to a whole number of the widest vectors.
        const long pairs = (part + 31) / 32 * 16;
        twister.take(words, part * WORDS_EACH);
        for (long i = 0; i < 2 * pairs; i += LANES)
            store(drawn + i, uniforms(load<word_vec>(words + i * WORDS_EACH)));
        for (long i = 0; i < pairs; i += 8) {
            store(radii + i, 1 - load<eight>(drawn + 2 * i));
            store(angles + i, load<eight>(drawn + 2 * i + 8) - real(0.5));
        }
        logarithms(radii, pairs, -2);
        for (long i = 0; i < pairs; i += LANES) {
            vec radius = -vsqrt(load(radii + i)), cosine, sine;
            circle(load(angles + i), cosine, sine);
            store(radii + i, radius * cosine);
            store(angles + i, radius * sine);
        }
        for (long i = 0; 2 * i < part; i += 8) {
            store(out + done + 2 * i, load<eight>(radii + i));
            store(out + done + 2 * i + 8, load<eight>(angles + i));
        }
    }
}

// Normal quantiles of the 32-bit halves of SFC64's words (Doty-Humphrey), from a `seed` of three.
// A quantile over u = 2p - 1 is smooth in w = -log(1 - u^2), and in the tails in the root of w.
FUSING static void quantiles(const u64* seed, real* out, long count) {
    u64 a = seed[0], b = seed[1], c = seed[2], counter = 1;
    alignas(64) int halves[PIECE];
    alignas(64) real u[PIECE], w[PIECE];
    auto next_word = [&]() __attribute__((always_inline)) {
        u64 word = a + b + counter++;
        a = b ^ (b >> 11), b = c + (c << 3), c = (c << 24 | c >> 40) + word;
        return word;
    };
    auto refill = [&](long first) __attribute__((always_inline)) {
#pragma GCC unroll 8
        for (long i = 0; i < LANES; i += 2) {
            u64 word = next_word();
            __builtin_memcpy(halves + first + i, &word, sizeof word);
        }
    };
    // Its seeding drops twelve words.
    for (long i = 0; i < 12; i++) next_word();
    for (long i = 0; i < PIECE; i += LANES) refill(i);
    for (long done = 0; done < count; done += PIECE) {
        for (long i = 0; i < PIECE; i++) u[i] = (halves[i] + real(0.5)) * real(0x1p-31);
        for (long i = 0; i < PIECE; i++) w[i] = (1 - u[i]) * (1 + u[i]);
        logarithms(w, PIECE, -1);
        for (long i = 0; i < PIECE; i += LANES) {
            store(out + done + i, load(u + i) * polynomial(CENTRE, load(w + i) * (2 / SPLIT) - 1));
            // The next piece's words are made while the vector units are busy.
            refill(i);
        }
        for (long first = 0; first < PIECE; first += 32) {
            int_vec far = {};
            for (long i = first; i < first + 32; i += LANES) far |= load(w + i) > SPLIT;
            long any = 0;
            for (long lane = 0; lane < LANES; lane++) any |= far[lane];
            for (long i = first; any && i < first + 32; i += LANES) {
                vec tail = polynomial(TAIL, (vsqrt(load(w + i)) - TAIL_MIDDLE) * (1 / TAIL_RADIUS));
                vec centre = load(out + done + i);
                store(out + done + i, load(w + i) > SPLIT ? load(u + i) * tail : centre);
            }
        }
    }
}

// One of the three is set. Each draw takes `stride` values of `given`, or three words of `seeds`.
struct Source {
    const real* given;
    const u64* seeds;
    Twister* twister;
};

// Return `count` normals, which are in `out` unless they were given.
static const real* next_normals(Source* source, real* out, long count, long stride) {
    if (source->given) return (source->given += stride) - stride;
    if (DOUBLE && source->seeds) {
        quantiles((source->seeds += 3) - 3, out, count);
    } else {
        box_muller(*source->twister, out, count);
        // torch draws the last group anew where it is not whole.
        if (count % 16) box_muller(*source->twister, out + count - 16, 16);
    }
    return out;
}

extern "C" void draw(Source* source, real* out, long count) { next_normals(source, out, count, 0); }
