// Products in Intel's matrix unit, AMX. Its registers hold 16 x 16 of the words of products.h.
#pragma once

#include "vectors.h"

#if defined(__AMX_INT8__) && defined(__AMX_BF16__) && defined(__AVX512BF16__) && \
    defined(__AVX512VNNI__) && defined(__linux__)
#define JAXSEP_AMX
#include <sys/syscall.h>
#include <unistd.h>
#endif

namespace jaxsep {

// Words in memory. `next` leads to the next row of a left factor, or the next panel of a right one.
struct Factor {
  const float* words;
  Index step;  // To the next word of the sum.
  Index next;
};

namespace amx {

constexpr int kSide = 16;

#ifndef JAXSEP_AMX
constexpr bool kCompiled = false;
constexpr bool usable() { return false; }
template <class Sums, class Put>
void multiply(Factor, Factor, Index, Index, Index, Put) {}
#else
constexpr bool kCompiled = true;

// A process must ask for the registers. Linux refuses before 5.16, and so do some sandboxes.
inline bool usable() {
  constexpr int kRequestPermission = 0x1023, kTileData = 18;
  static const bool granted = syscall(SYS_arch_prctl, kRequestPermission, kTileData) == 0;
  return granted;
}

// Holds the registers while it lives. Others on this thread, such as oneDNN, shape them otherwise.
struct Registers {
  Registers() {
    static const struct alignas(64) {
      uint8_t palette = 1, unused[15] = {};
      uint16_t bytes[16] = {64, 64, 64, 64, 64, 64, 64, 64};
      uint8_t rows[16] = {16, 16, 16, 16, 16, 16, 16, 16};
    } shapes;
    asm volatile("ldtilecfg %0" ::"m"(shapes) : "memory");
  }
  ~Registers() { _tile_release(); }
};

// Calls `put(row, column, sums)` for each vector of a x b. `Sums` is Ints for unsigned times signed
// bytes, and Floats for bfloat16. Depth and columns are multiples of kSide, and `a` is read up to
// such a multiple of rows.
template <class Sums, class Put>
INLINE void multiply(Factor a, Factor b, Index depth, Index rows, Index columns, Put put) {
  constexpr int kSquare = 2 * kSide;
  const Registers registers;
  alignas(64) Sums results[kSquare][2];
  // The last square's results go out while the unit works on the next, a few rows at each turn.
  struct {
    Index row, column, next, end;
    bool wide;
  } last = {};
  const auto hand_over = [&](Index count) INLINED {
    for (const Index end = std::min(last.next + count, last.end); last.next < end; last.next++) {
      put(last.row + last.next, last.column, results[last.next][0]);
      if (last.wide) put(last.row + last.next, last.column + kSide, results[last.next][1]);
    }
  };
  const Index each_turn = (kSquare * kSide + depth - 1) / depth;
#define JAXSEP_ADD(sums, left, right)                                            \
  if constexpr (std::is_same_v<Sums, Ints>) { _tile_dpbusd(sums, left, right); } \
  else { _tile_dpbf16ps(sums, left, right); }

  for (Index column = 0; column < columns; column += kSquare) {
    for (Index row = 0; row < rows; row += kSquare) {
      const bool wide = column + kSide < columns, tall = row + kSide < rows;
      const float *left = a.words + row * a.next, *right = b.words + column / kSide * b.next;
      _tile_zero(0); _tile_zero(1); _tile_zero(2); _tile_zero(3);
      for (Index k = 0; k < depth; k += kSide, left += kSide, right += kSide * b.step) {
        _tile_loadd(4, left, 4 * a.next);
        _tile_loadd(6, right, 4 * b.step);
        JAXSEP_ADD(0, 4, 6)
        if (wide) {
          _tile_loadd(7, right + b.next, 4 * b.step);
          JAXSEP_ADD(1, 4, 7)
        }
        if (tall) {
          _tile_loadd(5, left + kSide * a.next, 4 * a.next);
          JAXSEP_ADD(2, 5, 6)
          if (wide) { JAXSEP_ADD(3, 5, 7) }
        }
        hand_over(each_turn);
      }
      asm volatile("" ::: "memory");  // GCC does not know that these touch memory.
      _tile_stored(0, &results[0][0], sizeof *results);
      _tile_stored(1, &results[0][1], sizeof *results);
      _tile_stored(2, &results[kSide][0], sizeof *results);
      _tile_stored(3, &results[kSide][1], sizeof *results);
      asm volatile("" : : "r"(results) : "memory");
      last = {row, column, 0, std::min<Index>(kSquare, rows - row), wide};
    }
  }
  hand_over(kSquare);
#undef JAXSEP_ADD
}
#endif

}  // namespace amx
}  // namespace jaxsep
