// The normals of streams.normal, from the same bits by the same formulas, a vector at a time.
// `out` must have room for PIECE more values than are asked for.

#define FUSING __attribute__((optimize("fp-contract=fast")))

constexpr long WORDS = 624, PIECE = 256, WORDS_EACH = sizeof(real) / sizeof(u32);
constexpr long WORD_LANES = LANES * WORDS_EACH;

typedef u32 word_vec __attribute__((vector_size(sizeof(vec)), aligned(4), may_alias));
// Signed integers as wide as a `real`.
typedef decltype(vec{} < vec{}) int_vec;

INLINE word_vec& words_at(u32* first) { return *(word_vec*)first; }

// MT19937 (Matsumoto and Nishimura, 1998), as a CPU torch.Generator holds it.
struct Twister {
    // With the first new words repeated past the end, no vector has to wrap around.
    u32 word[WORDS + 16];
    long next;

    void twist() {
#pragma GCC unroll 39
        for (long i = 0; i < WORDS; i += WORD_LANES) {
            word_vec here = words_at(word + i), after = words_at(word + i + 1);
            word_vec joined = (here & 0x80000000u) | (after & 0x7fffffffu);
            word_vec far = words_at(word + (i + 397) % WORDS);
            words_at(word + i) = far ^ (joined >> 1) ^ (-(joined & 1) & 0x9908b0dfu);
            if (i == 0) words_at(word + WORDS) = words_at(word);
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

// 24 bits of a word, or 53 bits of two with the first above.
INLINE vec uniforms(word_vec y) {
    y ^= y >> 11;
    y ^= (y << 7) & 0x9d2c5680u;
    y ^= (y << 15) & 0xefc60000u;
    y ^= y >> 18;
    int_vec bits = (int_vec)y;
#if DOUBLE
    bits = (bits & 0x1fffff) << 32 | (bits >> 32 & 0xffffffff);
    return __builtin_convertvector(bits, vec) * 0x1p-53;
#else
    return __builtin_convertvector(bits & 0xffffff, vec) * 0x1p-24f;
#endif
}

template <long TERMS> INLINE vec polynomial(const real (&coefficients)[TERMS], vec x) {
    vec sum = splat(coefficients[TERMS - 1]);
#pragma GCC unroll 32
    for (long k = TERMS - 2; k >= 0; k--) sum = sum * x + coefficients[k];
    return sum;
}

// For positive, normal numbers. With x = 2^k m and m near 1, log m is odd in (m - 1) / (m + 1).
INLINE vec logarithm(vec x) {
    constexpr int DIGITS = DOUBLE ? 52 : 23;
    int_vec k = ((int_vec)x - (int_vec)splat(0.7071067811865476)) >> DIGITS;
    vec m = (vec)((int_vec)x - (k << DIGITS)), s = (m - 1) / (m + 1);
    return __builtin_convertvector(k, vec) * real(0.6931471805599453) + s * polynomial(LOG, s * s);
}

// For an angle of -1/2 to 1/2 turns.
INLINE void circle(vec turns, vec& cosine, vec& sine) {
    vec size = turns < 0 ? -turns : turns, rest = real(0.25) - size;
    cosine = rest * polynomial(SINE, rest * rest);
    vec near = size < real(0.25) ? size : real(0.5) - size;
    sine = (turns < 0 ? -near : near) * polynomial(SINE, near * near);
}

// Box and Muller's transform, with eight radii and then eight angles in each group of 16.
FUSING static void box_muller(Twister& twister, real* out, long count) {
    alignas(64) u32 words[PIECE * WORDS_EACH] = {}, split[2][PIECE / 2 * WORDS_EACH];
    alignas(64) real pairs[2][PIECE / 2];
    constexpr long EIGHT = 8 * sizeof(real);
    for (long done = 0; done < count; done += PIECE) {
        long part = count - done < PIECE ? count - done : PIECE;
        twister.take(words, part * WORDS_EACH);
        for (long i = 0; i < PIECE / 2 * WORDS_EACH; i += 8 * WORDS_EACH) {
            __builtin_memcpy(split[0] + i, words + 2 * i, EIGHT);
            __builtin_memcpy(split[1] + i, words + 2 * i + 8 * WORDS_EACH, EIGHT);
        }
        for (long i = 0; 2 * i < part; i += LANES)
            store(pairs[0] + i, -2 * logarithm(1 - uniforms(words_at(split[0] + i * WORDS_EACH))));
        for (long i = 0; 2 * i < part; i += LANES) {
            vec radius = -vsqrt(load(pairs[0] + i)), cosine, sine;
            circle(uniforms(words_at(split[1] + i * WORDS_EACH)) - real(0.5), cosine, sine);
            store(pairs[0] + i, radius * cosine);
            store(pairs[1] + i, radius * sine);
        }
        for (long i = 0; 2 * i < part; i += 8) {
            __builtin_memcpy(out + done + 2 * i, pairs[0] + i, EIGHT);
            __builtin_memcpy(out + done + 2 * i + 8, pairs[1] + i, EIGHT);
        }
    }
}

// Normal quantiles of the 32-bit halves of SFC64's words (Doty-Humphrey), from the state `seed`.
// A quantile over u = 2p - 1 is smooth in w = -log(1 - u^2), and in the tails in the root of w.
FUSING static void quantiles(const u64* seed, real* out, long count) {
    u64 a = seed[0], b = seed[1], c = seed[2], counter = seed[3];
    alignas(64) int halves[PIECE];
    alignas(64) real u[PIECE], w[PIECE];
    auto refill = [&](long first) __attribute__((always_inline)) {
#pragma GCC unroll 8
        for (long i = 0; i < LANES; i += 2) {
            u64 word = a + b + counter++;
            a = b ^ (b >> 11), b = c + (c << 3), c = (c << 24 | c >> 40) + word;
            __builtin_memcpy(halves + first + i, &word, sizeof word);
        }
    };
    for (long i = 0; i < PIECE; i += LANES) refill(i);
    for (long done = 0; done < count; done += PIECE) {
        for (long i = 0; i < PIECE; i++) u[i] = (halves[i] + real(0.5)) * real(0x1p-31);
        for (long i = 0; i < PIECE; i += LANES) {
            store(w + i, -logarithm((1 - load(u + i)) * (1 + load(u + i))));
            // The next piece's words are made while the vector units are busy.
            refill(i);
        }
        for (long i = 0; i < PIECE; i += LANES)
            store(out + done + i, load(u + i) * polynomial(CENTRE, load(w + i) * (2 / SPLIT) - 1));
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

// One of the three is set. Each draw takes `stride` values of `given`, or four words of `seeds`.
struct Source {
    const real* given;
    const u64* seeds;
    Twister* twister;
};

// Return `count` normals, which are in `out` unless they were given.
static const real* next_normals(Source* source, real* out, long count, long stride) {
    if (source->given) return (source->given += stride) - stride;
    if (DOUBLE && source->seeds) {
        quantiles((source->seeds += 4) - 4, out, count);
    } else {
        box_muller(*source->twister, out, count);
        // torch draws the last group anew where it is not whole.
        if (count % 16) box_muller(*source->twister, out + count - 16, 16);
    }
    return out;
}

extern "C" void draw(Source* source, real* out, long count) { next_normals(source, out, count, 0); }
