/* Loops take LANES entries in each turn. With one lane, they are plain C99. */
#ifndef LANES
#if defined(__clang__) || (defined(__GNUC__) && __GNUC__ >= 8)
#if defined(__AVX2__)
#define LANES 4
#elif defined(__SSE2__) || defined(__aarch64__)
#define LANES 2
#endif
#endif
#endif
#ifndef LANES
#define LANES 1
#endif

#if LANES == 1
typedef double reals;
typedef int flags;
typedef i64 wholes;
typedef u64 words;
#define EACH_LANE for (int l = 0; l < 1; l++)
#define UNROLLED
#define GROUP(of_two, of_four) 1
#define LANE(v, l) (v)
#define PACKED(type, a) ((a)[0])
#define SPREAD(type, a) ((type)(a))
#define SET 1
INLINE reals fetch(const double *from) { return *from; }
INLINE void put(double *to, reals a) { *to = a; }
INLINE flags unseen(long seen) { return !seen; }
INLINE reals blend(flags which, reals a, reals b) { return which ? a : b; }
INLINE reals or_nan(reals a, reals b) { return b != b ? b : a; }
INLINE reals magnitude(reals a) { return fabs(a); }
#else
typedef double reals __attribute__((vector_size(8 * LANES)));
typedef i64 flags __attribute__((vector_size(8 * LANES)));
typedef flags wholes;
typedef u64 words __attribute__((vector_size(8 * LANES)));
typedef double loose __attribute__((vector_size(8 * LANES), aligned(8)));
#ifdef __clang__
#define UNROLLED _Pragma("unroll")
#else
#define UNROLLED _Pragma("GCC unroll 8")
#endif
#define EACH_LANE UNROLLED for (int l = 0; l < LANES; l++)
#define GROUP(of_two, of_four) (LANES == 2 ? of_two : of_four)
#define LANE(v, l) ((v)[l])
#if LANES == 2
#define PACKED(type, a) ((type){(a)[0], (a)[1]})
#define SPREAD(type, a) ((type){a, a})
#elif LANES == 4
#define PACKED(type, a) ((type){(a)[0], (a)[1], (a)[2], (a)[3]})
#define SPREAD(type, a) ((type){a, a, a, a})
#else
#error "LANES must be 1, 2 or 4."
#endif
#define SET (-1)
INLINE reals fetch(const double *from) { return *(const loose *)from; }
INLINE void put(double *to, reals a) { *(loose *)to = a; }
INLINE flags unseen(long seen) {
  static const i64 steps[8] = {0, 0, 0, 0, -1, -1, -1, -1};
  flags found;
  memcpy(&found, steps + 4 - seen, sizeof found);
  return found;
}
INLINE reals blend(flags which, reals a, reals b) {
  return (reals)((which & (flags)a) | (~which & (flags)b));
}
INLINE reals or_nan(reals a, reals b) { return (reals)((flags)a | (flags)(b != b)); }
INLINE reals magnitude(reals a) { return (reals)((flags)a & 0x7fffffffffffffffLL); }
#endif

#define EACH_OF(group) UNROLLED for (int g = 0; g < group; g++)

/* The last turn overlaps the one before, so that no loop is needed for the rest. */
#define FITTED(count, extent, step) \
  ((extent) % (step) && (count) > (extent) - LANES ? (extent) - LANES : (count))

/* These give b if either is NaN. */
#if LANES == 4 && defined(__AVX__) && !defined(__clang__)
#define ABOVE __builtin_ia32_maxpd256
#define BELOW __builtin_ia32_minpd256
#define ROOT __builtin_ia32_sqrtpd256
#elif LANES == 2 && defined(__SSE2__) && !defined(__clang__)
#define ABOVE __builtin_ia32_maxpd
#define BELOW __builtin_ia32_minpd
#define ROOT __builtin_ia32_sqrtpd
#else
INLINE reals ABOVE(reals a, reals b) { return blend((flags)(a > b), a, b); }
INLINE reals BELOW(reals a, reals b) { return blend((flags)(a < b), a, b); }
INLINE reals ROOT(reals a) {
  EACH_LANE LANE(a, l) = sqrt(LANE(a, l));
  return a;
}
#endif
INLINE reals larger(reals a, reals b) { return or_nan(ABOVE(b, a), b); }
INLINE reals smaller(reals a, reals b) { return or_nan(BELOW(b, a), b); }
INLINE wholes bits_of(reals a) { return ((union { reals from; wholes to; }){a}).to; }
INLINE reals of_bits(wholes a) { return ((union { wholes from; reals to; }){a}).to; }
