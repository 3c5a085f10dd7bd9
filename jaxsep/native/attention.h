// Softmax attention of one head, full or under a window with sinks.
//
// Each lane of a vector is a query, so the softmax adds up whole vectors and never across one. Only
// the scores of one block of queries are held.
#pragma once

#include "products.h"

namespace jaxsep {

// Rows of floats, `step` apart.
template <class Float>
struct Strided {
  Float* first;
  Index step;
  Float* operator[](Index row) const { return first + row * step; }
};

struct Pattern {
  Index reach;  // A frame sees those this near, and the sinks. Below 0, it sees all.
  Index sinks;
};

// `Type` is that of the two products' factors. Bfloat16 takes no window.
template <class Type>
class Head {
  static constexpr int kTerms = Type::kTerms;
  static constexpr float kLeastPower = -90;  // Any less, and products would be slow denormals.
  struct Keys {
    Index first, end;
  };

 public:
  Head(Index length, Index width)
      : length_(length), width_(width), padded_(round_up(width, kLanes * kTerms)),
        depth_(padded_ / kTerms) {
    static thread_local Scratch scratch;
    const Index rows = round_up(length, 2 * amx::kSide) + kRows;
    const Index lanes = kWide * kLanes;
    queries_ = scratch.reserve((depth_ + padded_) * lanes + rows * (depth_ + padded_ + lanes));
    results_ = queries_ + depth_ * lanes;
    keys_ = results_ + padded_ * lanes;
    values_ = keys_ + rows * depth_;
    scores_ = values_ + rows * padded_;
  }

  // Row i of the output is multiplied by `*gates[i]`.
  void attend(Strided<const float> q, Strided<const float> k, Strided<const float> v,
              Pattern pattern, Strided<const float> gates, Strided<float> out) {
    pack(k, v);
    const bool full = pattern.reach < 0;
    const Index sinks = full ? length_ : std::min(pattern.sinks, length_);
    by_columns(0, round_up(sinks, kLanes), [&](auto vectors, Index first) {
      block<vectors>(q, first, sinks, length_, {}, 0, gates, out);
    });
    for (Index first = sinks; first < length_; first += kLanes) {
      const Keys near = {std::max(first - pattern.reach, sinks),
                         std::min(first + kLanes + pattern.reach, length_)};
      block<1>(q, first, length_, sinks, near, std::min(pattern.reach, length_), gates, out);
    }
  }

 private:
  static bool by_amx() { return kTerms == 2 && amx::usable(); }

  static INLINE Floats pair(Floats a, Floats b) {
#ifdef __AVX512BF16__
    const Ints lanes = lane_numbers() * 0x10001 + (kLanes << 16);
    return (Floats)_mm512_permutexvar_epi16((__m512i)lanes, (__m512i)_mm512_cvtne2ps_pbh(b, a));
#else
    return (Floats)(to_bfloat16(a) >> 16 | to_bfloat16(b));
#endif
  }

  // A query's or key's words from `at` on. Any order of terms does, if both share it.
  INLINE Floats words(const float* row, Index at, float scale) const {
    const auto part = [&](Index from) { return load_first(row + from, width_ - from) * scale; };
    if constexpr (kTerms == 1) return part(at);
    else return pair(part(2 * at), part(2 * at + kLanes));
  }

  INLINE void prefetch(Strided<const float> rows, Index row) const {
    if (row >= length_) return;
    for (Index at = 0; at < width_; at += 16) __builtin_prefetch(rows[row] + at);
  }

  void pack(Strided<const float> k, Strided<const float> v) {
    for (Index row = 0; row < length_; row++) {
      prefetch(k, row + 8), prefetch(v, row + 8);
      for (Index at = 0; at < depth_; at += kLanes) {
        store(keys_ + row * depth_ + at, words(k[row], at, 1));
      }
      if (row % kTerms || by_amx()) continue;
      for (Index at = 0; at < padded_; at += kLanes) {
        Floats word = load_first(v[row] + at, width_ - at);
        if constexpr (kTerms == 2) {
          word = pair(word, row + 1 < length_ ? load_first(v[row + 1] + at, width_ - at) : Floats{});
        }
        store(values_ + row / kTerms * padded_ + at, word);
      }
    }
    if (by_amx()) turn_values(v);
  }

  // AMX sums along the rows of its left factor. So the values go there, as (width, pairs of keys).
  Index key_pairs() const { return round_up(length_, 2 * amx::kSide) / 2; }

  void turn_values(Strided<const float> v) {
    const Index pairs = key_pairs();
    for (Index first = 0; first < pairs; first += kLanes) {
      for (Index at = 0; at < padded_; at += kLanes) {
        const auto part = [&](Index row) INLINED {
          return row < length_ ? load_first(v[row] + at, width_ - at) : Floats{};
        };
        Floats square[kLanes];
        UNROLL for (int i = 0; i < kLanes; i++) {
          square[i] = pair(part(2 * (first + i)), part(2 * (first + i) + 1));
        }
        transpose(square);
        UNROLL for (int i = 0; i < kLanes; i++) store(values_ + (at + i) * pairs + first, square[i]);
      }
    }
  }

  // The queries from `first`, and before `end`. All see the first `shared` keys. Of `near`, each
  // sees those within `reach`.
  template <int kVectors>
  __attribute__((noinline)) void block(Strided<const float> q, Index first, Index end, Index shared,
                                       Keys near, int reach, Strided<const float> gates,
                                       Strided<float> out) const {
    constexpr Index kQueries = kVectors * kLanes;
    const Index count = std::min(end - first, kQueries), seen = shared + near.end - near.first;
    const Index width = width_, padded = padded_, depth = depth_;
    float* const scores = scores_;
    turn_queries(q, first, count, kQueries);

    Floats peak[kVectors], total[kVectors] = {};
    for (Floats& each : peak) each = splat(-INFINITY);
    const auto score = [&](Keys keys, Index place, auto masked) INLINED {
      for (Index key = keys.first; key < keys.end; key += kRows, place += kRows) {
        Tile<Type, kVectors> tile;
        tile.add({keys_ + key * depth, 1, depth}, {queries_, kQueries, kPanel}, depth);
        tile.each(keys.end - key, [&](int i, int j, Floats s) INLINED {
          if constexpr (masked) {
            const Ints apart = lane_numbers() + int(first - key - i);
            s = (apart > reach) | (apart < -reach) ? splat(-INFINITY) : s;
          }
          peak[j] = at_least(s, peak[j]);
          store(scores + (place + i) * kQueries + j * kLanes, s);
        });
      }
    };
    if (by_amx()) {
      amx::multiply<Floats>({keys_, 1, depth}, {queries_, kQueries, kPanel}, depth, shared, kQueries,
                            [&](Index key, Index lane, Floats s) INLINED {
                              store(scores + key * kQueries + lane, s);
                            });
      for (Index key = 0; key < shared; key++) {
        UNROLL for (int j = 0; j < kVectors; j++) {
          peak[j] = at_least(load(scores + key * kQueries + j * kLanes), peak[j]);
        }
      }
    } else {
      score({0, shared}, 0, std::false_type());
      if constexpr (kVectors == 1) score(near, shared, std::true_type());
    }

    for (Index key = 0; key < seen; key += kTerms) {
      UNROLL for (int j = 0; j < kVectors; j++) {
        const auto weight = [&](Index at) INLINED {
          const Floats s = load(scores + at * kQueries + j * kLanes);
          const Floats w = exp2<kTerms == 1>(at_least(s - peak[j], splat(kLeastPower)));
          return total[j] += w, w;
        };
        Floats word = weight(key);
        if constexpr (kTerms == 2) word = pair(word, key + 1 < seen ? weight(key + 1) : Floats{});
        store(scores + key / kTerms * kQueries + j * kLanes, word);
      }
    }

    float factor[kQueries];
    UNROLL for (int j = 0; j < kVectors; j++) store(factor + j * kLanes, 1 / total[j]);
    for (Index row = 0; row < count; row++) factor[row] *= *gates[first + row];
    if (by_amx()) return weigh_by_amx(kQueries, count, factor, {out[first], out.step});
    by_columns(0, padded, [&](auto vectors, Index column) INLINED {
      for (Index row = 0; row < count; row += kRows) {
        Tile<Type, vectors> tile;
        tile.add({scores + row, kQueries, 1}, {values_ + column, padded, kPanel},
                 (shared + kTerms - 1) / kTerms);
        if constexpr (kVectors == 1) {
          tile.add({scores + shared * kQueries + row, kQueries, 1},
                   {values_ + near.first * padded + column, padded, kPanel}, seen - shared);
        }
        tile.each(count - row, [&](int i, int j, Floats y) INLINED {
          const Index at = column + j * kLanes;
          store_first(out[first + row + i] + at, y * factor[row + i], width - at);
        });
      }
    });
  }

  // The results come as (width, `lanes`), and are turned back.
  INLINE void weigh_by_amx(Index lanes, Index count, const float* factor, Strided<float> out) const {
    const Index pairs = key_pairs();
    float* const results = results_;
    std::fill(scores_ + (length_ + 1) / 2 * lanes, scores_ + pairs * lanes, 0);
    amx::multiply<Floats>({values_, 1, pairs}, {scores_, lanes, kPanel}, pairs, padded_, lanes,
                          [&](Index at, Index lane, Floats y) INLINED {
                            store(results + at * lanes + lane, y * load(factor + lane));
                          });
    for (Index lane = 0; lane < count; lane += kLanes) {
      for (Index at = 0; at < width_; at += kLanes) {
        Floats square[kLanes];
        UNROLL for (int i = 0; i < kLanes; i++) square[i] = load(results + (at + i) * lanes + lane);
        transpose(square);
        UNROLL for (int i = 0; i < kLanes; i++) {
          if (lane + i < count) store_first(out[lane + i] + at, square[i], width_ - at);
        }
      }
    }
  }

  // Lays queries out as (depth, `lanes`), scaled so that their scores are powers of 2.
  void turn_queries(Strided<const float> q, Index first, Index count, Index lanes) const {
    const float scale = kLog2E / std::sqrt(float(width_));
    for (Index lane = 0; lane < lanes; lane += kLanes) {
      for (int i = 0; i < kLanes; i++) prefetch(q, first + lane + kLanes + i);
      for (Index at = 0; at < depth_; at += kLanes) {
        Floats square[kLanes];
        UNROLL for (int i = 0; i < kLanes; i++) {
          square[i] = words(q[first + std::min(lane + i, count - 1)], at, scale);
        }
        transpose(square);
        UNROLL for (int i = 0; i < kLanes; i++) store(queries_ + (at + i) * lanes + lane, square[i]);
      }
    }
  }

  Index length_, width_, padded_, depth_;
  float *queries_, *results_, *keys_, *values_, *scores_;
};

}  // namespace jaxsep
