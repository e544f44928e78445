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
