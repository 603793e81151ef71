#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "This code needs infinities and NaN. Build it without -ffast-math and -Ofast."
#endif

typedef signed char i8;
typedef short i16;
typedef int i32;
typedef long long i64;
typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef char needs_double_of_64_bits[sizeof(double) == 8 && sizeof(i64) == 8 ? 1 : -1];
typedef char needs_int_of_32_bits[sizeof(i32) == 4 && sizeof(i16) == 2 ? 1 : -1];

#if defined(__GNUC__) && defined(__OPTIMIZE__)
#define APART static __attribute__((noinline, unused))
#define INLINE static inline __attribute__((always_inline, unused))
#elif defined(__GNUC__)
#define APART static __attribute__((unused))
#define INLINE APART
#else
#define APART static
#define INLINE static inline
#endif

/* For the method's decisions, which are much of the code and little of the time. */
#if defined(__OPTIMIZE__) && defined(__clang__)
#define SMALL __attribute__((minsize))
#elif defined(__OPTIMIZE__) && defined(__GNUC__)
#define SMALL __attribute__((optimize("Os")))
#else
#define SMALL
#endif
