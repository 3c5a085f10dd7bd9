// Matrix products in float32, bfloat16 and int8.
//
// All three work on 32-bit words, which hold one, two or four neighbouring terms of a sum. So one
// loop serves them, and only `add` differs: it adds the dot product of two words to each lane.
#pragma once

#include "amx.h"

namespace jaxsep {

// A tile of results stays in registers: kRows rows of up to kWide vectors.
constexpr int kRows = 6;
#if defined(__AVX512F__) || defined(__aarch64__)
constexpr int kWide = 4;
#else
constexpr int kWide = 2;
#endif
// These two are PANEL and BLOCK in ops.py.
constexpr int kPanel = 16;
constexpr int kBlock = 64;
// Rows that meet the weights together, while those are in the nearest cache.
constexpr int kBatch = amx::kCompiled ? 6 * amx::kSide : 8 * kRows;

struct Float32 {
  static constexpr int kTerms = 1;
  using Sums = Floats;
  static INLINE Sums add(Sums sums, Ints a, Ints b) { return sums + (Floats)a * (Floats)b; }
};

struct Bfloat16 {
  static constexpr int kTerms = 2;
  using Sums = Floats;
#ifdef __AVX512BF16__
  static constexpr bool kInHardware = true;
  static INLINE Sums add(Sums sums, Ints a, Ints b) {
    return _mm512_dpbf16_ps(sums, (__m512bh)a, (__m512bh)b);
  }
#else
  static constexpr bool kInHardware = false;
  static INLINE Sums add(Sums sums, Ints a, Ints b) {
    sums = Float32::add(sums, (Ints)((Unsigneds)a << 16), (Ints)((Unsigneds)b << 16));
    return Float32::add(sums, a & -0x10000, b & -0x10000);
  }
#endif
};

// Values lie within 127 of zero. Where an instruction wants `a` unsigned, it is kOffset higher.
struct Int8 {
  static constexpr int kTerms = 4;
  using Sums = Ints;
#if defined(__AVX512VNNI__) || (defined(__AVXVNNI__) && !defined(__AVX512F__))
  static constexpr int kOffset = 128;
  static INLINE Sums add(Sums sums, Ints a, Ints b) {
    // With the intrinsic, GCC copies every sum to another register and back.
#ifdef __AVX512VNNI__
    asm("vpdpbusd %2, %1, %0" : "+v"(sums) : "v"(a), "v"(b));
#else
    asm("%{vex%} vpdpbusd %2, %1, %0" : "+x"(sums) : "x"(a), "x"(b));
#endif
    return sums;
  }
#else
  static constexpr int kOffset = 0;
  // On x86 the sign of `a` moves to `b`, so that no sum of two products passes 16 bits.
  static INLINE Sums add(Sums sums, Ints a, Ints b) {
#if defined(__AVX512BW__)
    const __m512i x = (__m512i)a, y = (__m512i)b;
    const __m512i turned = _mm512_mask_sub_epi8(y, _mm512_movepi8_mask(x), __m512i{}, y);
    const __m512i pairs = _mm512_maddubs_epi16(_mm512_abs_epi8(x), turned);
    return sums + (Ints)_mm512_madd_epi16(pairs, _mm512_set1_epi16(1));
#elif defined(__AVX2__) && !defined(__AVX512F__)
    const __m256i x = (__m256i)a, y = (__m256i)b;
    const __m256i pairs = _mm256_maddubs_epi16(_mm256_abs_epi8(x), _mm256_sign_epi8(y, x));
    return sums + (Ints)_mm256_madd_epi16(pairs, _mm256_set1_epi16(1));
#elif defined(__ARM_FEATURE_DOTPROD)
    return (Ints)vdotq_s32((int32x4_t)sums, (int8x16_t)a, (int8x16_t)b);
#else
    UNROLL for (int up = 0; up < 32; up += 8) {
      sums += ((Ints)((Unsigneds)a << up) >> 24) * ((Ints)((Unsigneds)b << up) >> 24);
    }
    return sums;
#endif
  }
#endif
};

// GCC would move them one at a time.
INLINE auto lowest_bytes(Ints v) {
#ifdef __AVX512F__
  return _mm512_cvtepi32_epi8((__m512i)v);
#else
  return __builtin_convertvector(__builtin_convertvector(v, Shorts), Bytes);
#endif
}

template <class Type, int kVectors>
struct Tile {
  typename Type::Sums sums[kRows][kVectors] = {};

  INLINE void add(Factor a, Factor b, Index depth) {
    for (Index k = 0; k < depth; k++, a.words += a.step, b.words += b.step) {
      Ints right[kVectors];
      UNROLL for (int j = 0; j < kVectors; j++) {
        right[j] = load<Ints>(b.words + j * kLanes / kPanel * b.next + j * kLanes % kPanel);
      }
      UNROLL for (int i = 0; i < kRows; i++) {
        const Ints left = load<int32_t>(a.words + i * a.next) + Ints{};
        UNROLL for (int j = 0; j < kVectors; j++) {
          sums[i][j] = Type::add(sums[i][j], left, right[j]);
        }
      }
    }
  }

  template <class Put>
  INLINE void each(Index rows, Put put) const {
    UNROLL for (int i = 0; i < kRows; i++) {
      if (i >= rows) break;
      UNROLL for (int j = 0; j < kVectors; j++) put(i, j, sums[i][j]);
    }
  }
};

// Calls `run(vectors, column)` for each tile's columns. The count of vectors is a constant.
template <class Run>
INLINE void by_columns(Index column, Index end, Run run) {
  for (; column + kWide * kLanes <= end; column += kWide * kLanes) {
    run(std::integral_constant<int, kWide>(), column);
  }
  for (; column < end; column += kLanes) run(std::integral_constant<int, 1>(), column);
}

template <int kStride = 1>
INLINE Floats hadamard_within(Floats v) {
  if constexpr (kStride == kLanes) return v;
  else {
    const Floats sign = (lane_numbers() & kStride) != 0 ? splat(-1) : splat(1);
    return hadamard_within<2 * kStride>(swapped<kStride>(v) + v * sign);
  }
}

// Multiplies a block by 8 times `_rotation` of models/packed.py.
INLINE void rotate(Floats (&block)[kBlock / kLanes]) {
  constexpr int kCount = kBlock / kLanes;
  UNROLL for (int i = 0; i < kCount; i++) {
    const Ints at = lane_numbers() + i * kLanes, pairs = at & at >> 1;
    const Unsigneds odd = (Unsigneds)(pairs ^ pairs >> 2 ^ pairs >> 4) << 31;
    block[i] = hadamard_within((Floats)((Unsigneds)block[i] ^ odd));
  }
  UNROLL for (int stride = 1; stride < kCount; stride *= 2) {
    UNROLL for (int i = 0; i < kCount; i++) {
      if (i & stride) continue;
      const Floats a = block[i], b = block[i + stride];
      block[i] = a + b, block[i + stride] = a - b;
    }
  }
}

// A layer's weights: words as (panels, depth, kPanel), and three floats for each column.
struct Matrix {
  const float* words;
  Index depth, columns;
  const float *scale, *sum, *bias;
};

// A layer's inputs in its own type, each row padded with zeros to whole blocks.
template <class Type>
class Inputs {
 public:
  // `turn` says whether int8 weights expect rows that are rotated.
  Inputs(Scratch& scratch, Index rows, Index width, bool turn = true)
      : width_(width), padded_(round_up(width, kBlock)), depth_(padded_ / Type::kTerms),
        turn_(turn) {
    rows = round_up(rows, std::lcm(kRows, amx::kSide));
    turned_ = scratch.reserve(padded_ + rows * (depth_ + 1));
    words_ = turned_ + padded_, scales_ = words_ + rows * depth_;
  }

  // Takes `x` as row `row`.
  void set(Index row, const float* x) {
    float* words = words_ + row * depth_;
    if constexpr (Type::kTerms == 4) return quantise(x, (int8_t*)words, scales_[row]);
    for (Index k = 0; k < padded_; k += kLanes) {
      const Floats v = load_first(x + k, width_ - k);
      if constexpr (Type::kTerms == 1) store(words + k, v);
      else store(words + k / 2, __builtin_convertvector(to_bfloat16(v) >> 16, Shorts));
    }
  }

  // Calls `put(row, column, values)` with the first `rows` rows times these columns, plus the bias.
  template <class Put>
  __attribute__((noinline)) void times(const Matrix& matrix, Index rows, Index first, Index end,
                                       Put put) const {
    const Matrix m = matrix;  // Copies, which no store of a result can change.
    const Inputs in = *this;
    const Index panel = m.depth * kPanel;
    const auto finish = [&](Index row, Index at, auto sums) INLINED {
      put(row, at, in.scaled(m, row, at, sums) + load(m.bias + at));
    };
    if constexpr (amx::kCompiled && Type::kTerms > 1) {
      if (amx::usable()) {
        return amx::multiply<typename Type::Sums>(
            {in.words_, 1, in.depth_}, {m.words + first * m.depth, kPanel, panel}, m.depth, rows,
            end - first,
            [&](Index row, Index at, auto sums) INLINED { finish(row, first + at, sums); });
      }
    }
    by_columns(first, end, [&](auto vectors, Index column) INLINED {
      const Factor b = {m.words + column / kPanel * panel + column % kPanel, kPanel, panel};
      for (Index row = 0; row < rows; row += kRows) {
        Tile<Type, vectors> tile;
        tile.add({in.words_ + row * in.depth_, 1, in.depth_}, b, in.depth_);
        tile.each(rows - row, [&](int i, int j, auto sums) INLINED {
          finish(row + i, column + j * kLanes, sums);
        });
      }
    });
  }

 private:
  INLINE Floats scaled(const Matrix&, Index, Index, Floats sums) const { return sums; }
  INLINE Floats scaled(const Matrix& m, Index row, Index at, Ints sums) const {
    Floats y = __builtin_convertvector(sums, Floats);
    if (Int8::kOffset) y -= load(m.sum + at) * float(Int8::kOffset);
    return y * (load(m.scale + at) * scales_[row]);
  }

  void quantise(const float* x, int8_t* bytes, float& scale) {
    float* const turned = turned_;
    const Index width = width_, padded = padded_;
    Floats peaks = {};
    for (Index k = 0; k < padded; k += kBlock) {
      Floats block[kBlock / kLanes];
      UNROLL for (int i = 0; i < kBlock; i += kLanes) {
        const Index at = k + i;
        block[i / kLanes] = k + kBlock <= width ? load(x + at) : load_first(x + at, width - at);
      }
      if (turn_) rotate(block);
      UNROLL for (int i = 0; i < kBlock; i += kLanes) {
        store(turned + k + i, block[i / kLanes]);
        peaks = larger_bits(peaks, magnitude(block[i / kLanes]));
      }
    }
    const auto larger = [](Floats a, Floats b) { return larger_bits(a, b); };
    const float peak = std::max(across(peaks, larger), 1e-30f), factor = 127 / peak;
    scale = peak / (turn_ ? 127 * 8 : 127);
    for (Index k = 0; k < padded; k += kLanes) {
      const Floats rounded = load(turned + k) * factor + (kRounder + Int8::kOffset);
      store(bytes + k, lowest_bytes((Ints)rounded));
    }
  }

  Index width_, padded_, depth_;
  bool turn_;
  float *turned_, *words_, *scales_;
};

}  // namespace jaxsep
