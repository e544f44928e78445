// Arithmetic on a `vec` of LANES numbers of type `real`, with torch's answers for NaN.
// No header is included, since that would take longer than all the rest.

#define INLINE static inline __attribute__((always_inline))

typedef unsigned int u32;
typedef unsigned long long u64;

INLINE vec splat(real value) { return value - vec{}; }

template <class Mask> INLINE vec flag(Mask mask) { return mask ? splat(1) : splat(0); }

// Through memcpy, so that no compiler assumes the address to be aligned.
template <class Vector = vec> INLINE Vector load(const void* from) {
    Vector values;
    __builtin_memcpy(&values, from, sizeof values);
    return values;
}

template <class Vector> INLINE void store(void* to, Vector values) {
    __builtin_memcpy(to, &values, sizeof values);
}

INLINE vec vmax(vec a, vec b) { return (a > b) | (a != a) ? a : b; }

INLINE vec vmin(vec a, vec b) { return (a < b) | (a != a) ? a : b; }

// Stepping from the nearer end gives both ends exactly.
INLINE vec vlerp(vec a, vec b, vec weight) {
    return weight < real(0.5) ? a + weight * (b - a) : b + (weight - 1) * (b - a);
}

INLINE vec vremainder(vec a, vec b) {
    vec rest = vfmod(a, b);
    return (rest != 0) & ((rest < 0) ^ (b < 0)) ? rest + b : rest;
}

// log Γ and its derivatives: asymptotic series from SERIES on, and the recurrence below that.
constexpr int SERIES = DOUBLE ? 12 : 5;
constexpr real PI = 3.14159265358979323846;

// Σ B(2k) / x^(2k - 2) / divisor(2k) for k from 1, with Bernoulli's numbers B.
template <class Divisor> INLINE vec bernoulli_series(vec x, Divisor divisor) {
    constexpr double B[] = {1. / 6, -1. / 30, 1. / 42, -1. / 30, 5. / 66, -691. / 2730, 7. / 6};
    const vec step = 1 / (x * x);
    vec sum = {};
#pragma GCC unroll 7
    for (int k = DOUBLE ? 7 : 4; k; k--) sum = sum * step + real(B[k - 1] / divisor(2 * k));
    return sum;
}

INLINE bool any_below(vec x, real bound) {
    bool found = false;
    for (long i = 0; i < LANES; i++) found |= x[i] < bound;
    return found;
}

static inline __attribute__((const)) vec vlgamma(vec given) {
    vec x = given < 0 ? 1 - given : given, product = splat(1);
    for (int k = 0; k < SERIES; k++) product *= x < SERIES ? x : splat(1), x += flag(x < SERIES);
    const vec series = bernoulli_series(x, [](int n) { return n * (n - 1); }) / x;
    const vec found = (x - real(0.5)) * (vlog(x) - 1) + real(0.41893853320467274178) + series - vlog(product);
    if (!any_below(given, 0)) return found;
    return given < 0 ? vlog(PI / vfabs(vsin(PI * (given - vfloor(given))))) - found : found;
}

static inline __attribute__((const)) vec vdigamma(vec given) {
    vec x = given < 0 ? 1 - given : given, sum = {};
    for (int k = 0; k < SERIES; k++) sum += flag(x < SERIES) / x, x += flag(x < SERIES);
    const vec found = vlog(x) - (real(0.5) + bernoulli_series(x, [](int n) { return n; }) / x) / x - sum;
    if (!any_below(given, 0)) return found;
    return given < 0 ? found - PI / vtan(PI * (given - vfloor(given))) : found;
}

static inline __attribute__((const)) vec vtrigamma(vec given) {
    vec x = given < 0 ? 1 - given : given, sum = {};
    for (int k = 0; k < SERIES; k++) sum += flag(x < SERIES) / (x * x), x += flag(x < SERIES);
    const vec found = (1 + (real(0.5) + bernoulli_series(x, [](int) { return 1; }) / x) / x) / x + sum;
    if (!any_below(given, 0)) return found;
    const vec sine = vsin(PI * (given - vfloor(given)));
    return given < 0 ? PI * PI / (sine * sine) - found : found;
}
