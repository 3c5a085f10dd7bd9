// Vectors of the widest kind that the compiler targets, and functions on them.
// They are the vector extensions of GCC and Clang, so that one source serves every CPU.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <memory>
#include <numeric>
#include <utility>

#if defined(__SSE2__)
#include <immintrin.h>
#elif defined(__ARM_FEATURE_DOTPROD)
#include <arm_neon.h>
#endif

#define INLINED __attribute__((always_inline))
#define INLINE inline INLINED
#define UNROLL _Pragma("GCC unroll 16")

namespace jaxsep {

using Index = std::ptrdiff_t;

#if defined(__AVX512F__)
constexpr int kLanes = 16;
#elif defined(__AVX2__)
constexpr int kLanes = 8;
#else
constexpr int kLanes = 4;
#endif

using Floats = float __attribute__((vector_size(4 * kLanes)));
using Ints = int32_t __attribute__((vector_size(4 * kLanes)));
using Unsigneds = uint32_t __attribute__((vector_size(4 * kLanes)));
using Shorts = uint16_t __attribute__((vector_size(2 * kLanes)));
using Bytes = int8_t __attribute__((vector_size(kLanes)));

constexpr float kLog2E = 1.44269504f;
// Adding this rounds a float to a whole number, which then stands in its lowest bits.
constexpr float kRounder = 12582912.f;

constexpr Index round_up(Index n, Index step) { return (n + step - 1) / step * step; }

template <class Vector = Floats>
INLINE Vector load(const void* from) {
  Vector v;
  std::memcpy(&v, from, sizeof v);
  return v;
}

template <class Vector>
INLINE void store(void* to, Vector v) {
  std::memcpy(to, &v, sizeof v);
}

// Zeros stand in for the lanes from `count` on.
INLINE Floats load_first(const float* from, Index count) {
  if (count >= kLanes) return load(from);
  Floats v = {};
  if (count > 0) std::memcpy(&v, from, 4 * count);
  return v;
}

INLINE void store_first(float* to, Floats v, Index count) {
  if (count >= kLanes) return store(to, v);
  if (count > 0) std::memcpy(to, &v, 4 * count);
}

INLINE Floats splat(float x) { return x - Floats{}; }

// These keep a NaN in `x`.
#ifdef __AVX512F__
INLINE Floats at_least(Floats x, Floats least) { return _mm512_max_ps(least, x); }
INLINE Floats at_most(Floats x, Floats most) { return _mm512_min_ps(most, x); }
#else
INLINE Floats at_least(Floats x, Floats least) { return least > x ? least : x; }
INLINE Floats at_most(Floats x, Floats most) { return most < x ? most : x; }
#endif
INLINE Floats magnitude(Floats x) { return (Floats)((Ints)x & 0x7fffffff); }

// The larger of two magnitudes. Compared as integers, a NaN is the largest.
INLINE Floats larger_bits(Floats x, Floats y) {
  const Ints a = (Ints)x, b = (Ints)y;
  return (Floats)(a > b ? a : b);
}

template <int... kLane>
INLINE Ints lane_numbers(std::integer_sequence<int, kLane...>) {
  return Ints{kLane...};
}
INLINE Ints lane_numbers() { return lane_numbers(std::make_integer_sequence<int, kLanes>()); }

template <int kStride, int... kLane>
INLINE Floats swapped(Floats v, std::integer_sequence<int, kLane...>) {
#ifdef __clang__
  return __builtin_shufflevector(v, v, (kLane ^ kStride)...);
#else
  return __builtin_shuffle(v, Ints{(kLane ^ kStride)...});
#endif
}

// Lane i takes the value of lane i ^ kStride.
template <int kStride>
INLINE Floats swapped(Floats v) {
  return swapped<kStride>(v, std::make_integer_sequence<int, kLanes>());
}

// Combines all lanes into one value.
template <int kStride = 1, class Combine>
INLINE float across(Floats v, Combine combine) {
  if constexpr (kStride == kLanes) return v[0];
  else return across<2 * kStride>(combine(v, swapped<kStride>(v)), combine);
}

template <int kStride = 1>
INLINE void transpose(Floats (&rows)[kLanes]) {
  if constexpr (kStride < kLanes) {
    const auto upper = (lane_numbers() & kStride) != 0;
    UNROLL for (int i = 0; i < kLanes; i++) {
      if (i & kStride) continue;
      const Floats a = rows[i], b = rows[i + kStride];
      rows[i] = upper ? swapped<kStride>(b) : a;
      rows[i + kStride] = upper ? b : swapped<kStride>(a);
    }
    transpose<2 * kStride>(rows);
  }
}

// Highest power first.
template <class... Rest>
INLINE Floats polynomial(Floats x, float first, Rest... rest) {
  Floats y = splat(first);
  ((y = y * x + rest), ...);
  return y;
}

// 2^x for x from -126 to 126, to a relative 2e-7, or 8e-5 where a narrow type rounds it anyway.
template <bool kExact = true>
INLINE Floats exp2(Floats x) {
  const Floats rounded = x + kRounder, part = x - (rounded - kRounder);
  const Floats whole = (Floats)(((Unsigneds)rounded << 23) + (127u << 23));
  if (!kExact) return whole * polynomial(part, 0.05517177f, 0.2426116f, 0.693261f, 0.999928f);
  return whole * polynomial(part, 0.00132764872f, 0.00967554668f, 0.0555071328f, 0.240221196f,
                            0.693146967f, 1.00000007f);
}

// The GELU, to 2e-7 or 1e-4. The polynomials are fits of log2 of the normal distribution's tail.
template <bool kExact>
INLINE Floats gelu(Floats x) {
  const Floats size = at_most(magnitude(x), splat(6));
  const Floats tail =
      kExact ? polynomial(size, 2.76638598e-05f, -0.00072049303f, 0.00791633107f, -0.0531510889f,
                          -0.458969844f, -1.1511367f, -0.999999352f)
             : polynomial(size, -0.02668121f, -0.4918111f, -1.137146f, -1.001068f);
  return at_least(x, Floats{}) - size * exp2<kExact>(tail);
}

INLINE Floats sigmoid(Floats x) {
  return 1 / (1 + exp2(at_most(at_least(x * -kLog2E, splat(-80)), splat(80))));
}

INLINE Floats tanh(Floats x) { return 2 * sigmoid(2 * x) - 1; }

// The nearest bfloat16, in the upper half of each lane.
INLINE Unsigneds to_bfloat16(Floats x) {
  const Unsigneds bits = (Unsigneds)x;
  return x == x ? (bits + 0x7fff + (bits >> 16 & 1)) & 0xffff0000 : Unsigneds{} + 0x7fc00000;
}

// Memory that a thread keeps from one task to the next.
class Scratch {
 public:
  // Room for `count` floats or words, aligned to a cache line. What it held is lost.
  float* reserve(Index count) {
    if (count > size_) memory_.reset(new Line[count / 16 + 1]()), size_ = count;
    return reinterpret_cast<float*>(memory_.get());
  }

 private:
  struct alignas(64) Line {
    float values[16];
  };
  std::unique_ptr<Line[]> memory_;
  Index size_ = 0;
};

}  // namespace jaxsep
