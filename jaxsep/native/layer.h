// One layer of models/roformer/transformer.py, on a few sequences that stay in a core's cache.
#pragma once

#include "attention.h"

namespace jaxsep {

struct Layer {
  // The tokens are (outer, length, inner, dim). A sequence runs along `length`.
  float* tokens;
  Index length, inner, dim;
  Index heads, head_dim;
  Pattern pattern;
  // Before attention, before the feed-forward, and after both if not null.
  const float *attention_gain, *feed_forward_gain, *last_gain;
  // Each is (length, head_dim / 2).
  const float *cos, *sin;
  Matrix qkv, gates, out, up, down;
};

inline void rms_norm(const float* x, const float* gain, Index dim, float* y) {
  Floats squares = {};
  for (Index k = 0; k < dim; k += kLanes) squares += load(x + k) * load(x + k);
  const float sum = across(squares, [](Floats a, Floats b) { return a + b; });
  const float scale = std::sqrt(dim / std::max(sum, 1e-24f));
  for (Index k = 0; k < dim; k += kLanes) store(y + k, load(x + k) * scale * load(gain + k));
}

inline void rotary(float* head, const float* cos, const float* sin, Index half) {
  for (Index k = 0; k < half; k += kLanes) {
    const Floats a = load(head + k), b = load(head + half + k);
    store(head + k, a * load(cos + k) - b * load(sin + k));
    store(head + half + k, b * load(cos + k) + a * load(sin + k));
  }
}

// What `Inputs::times` does with a result: writes it to a row, or adds it to one.
struct Write {
  Strided<float> rows;
  Index first_column = 0;
  INLINE void operator()(Index row, Index column, Floats y) const {
    store(rows[row] + (column - first_column), y);
  }
};

struct AddTo {
  float* const* rows;
  INLINE void operator()(Index row, Index column, Floats y) const {
    store(rows[row] + column, load(rows[row] + column) + y);
  }
};

template <class Type>
class LayerTask {
 public:
  LayerTask(const Layer& layer, Index first_sequence, Index sequences)
      : l_(layer), first_(first_sequence), count_(sequences * layer.length),
        joined_(layer.heads * layer.head_dim) {}

  void run() const {
    static thread_local Scratch scratch;
    // A line more for each row keeps a column from falling into a single set of the cache.
    const Strided<float> attended = {scratch.reserve(count_ * (joined_ + 16)), joined_ + 16};
    if constexpr (Type::kTerms > 1 && Bfloat16::kInHardware) {
      l_.pattern.reach < 0 ? attend<Bfloat16>(attended) : attend<Float32>(attended);
    } else {
      attend<Float32>(attended);
    }
    for (Index at = 0; at < count_; at += kBatch) {
      finish(at, std::min<Index>(kBatch, count_ - at), attended);
    }
  }

 private:
  float* token(Index at) const {
    const Index sequence = first_ + at / l_.length, position = at % l_.length;
    const Index outer = sequence / l_.inner, inner = sequence % l_.inner;
    return l_.tokens + ((outer * l_.length + position) * l_.inner + inner) * l_.dim;
  }

  template <class Scores>
  void attend(Strided<float> attended) const {
    static thread_local Scratch for_inputs, for_results;
    const Index width = l_.head_dim, half = width / 2, gate_count = l_.gates.columns;
    float* const normed = for_results.reserve(l_.dim + count_ * (gate_count + 3 * width));
    const Strided<float> gates = {normed + l_.dim, gate_count}, q = {gates[count_], width};
    const Strided<float> k = {q[count_], width}, v = {k[count_], width};

    Inputs<Type> inputs(for_inputs, count_, l_.dim);
    for (Index at = 0; at < count_; at++) {
      const float* ahead = token(std::min(at + 2, count_ - 1));
      for (Index i = 0; i < l_.dim; i += 16) __builtin_prefetch(ahead + i);
      rms_norm(token(at), l_.attention_gain, l_.dim, normed);
      inputs.set(at, normed);
    }
    inputs.times(l_.gates, count_, 0, gate_count, Write{gates});
    for (float* gate = gates[0]; gate < gates[count_]; gate += kLanes) {
      store(gate, sigmoid(load(gate)));
    }

    Head<Scores> head(l_.length, width);
    for (Index h = 0; h < l_.heads; h++) {
      Index column = h * width;
      for (const Strided<float>& part : {q, k, v}) {
        inputs.times(l_.qkv, count_, column, column + width, Write{part, column});
        column += joined_;
      }
      for (Index at = 0; at < count_; at += l_.length) {
        for (Index i = 0; i < l_.length; i++) {
          rotary(q[at + i], l_.cos + i * half, l_.sin + i * half, half);
          rotary(k[at + i], l_.cos + i * half, l_.sin + i * half, half);
        }
        head.attend({q[at], width}, {k[at], width}, {v[at], width}, l_.pattern,
                    {gates[at] + h, gate_count}, {attended[at] + h * width, attended.step});
      }
    }
  }

  // All that follows attention, for `count` tokens from `first`.
  void finish(Index first, Index count, Strided<float> attended) const {
    static thread_local Scratch for_inputs, for_results;
    const Index wide = l_.up.columns;
    float* const normed = for_results.reserve(l_.dim + kBatch * (wide + 16));
    const Strided<float> hidden = {normed + l_.dim, wide + 16};
    float* tokens[kBatch];

    Inputs<Type> joined(for_inputs, count, joined_);
    for (Index i = 0; i < count; i++) {
      tokens[i] = token(first + i);
      joined.set(i, attended[first + i]);
    }
    joined.times(l_.out, count, 0, l_.dim, AddTo{tokens});

    Inputs<Type> narrow(for_inputs, count, l_.dim);
    for (Index i = 0; i < count; i++) {
      rms_norm(tokens[i], l_.feed_forward_gain, l_.dim, normed);
      narrow.set(i, normed);
    }
    narrow.times(l_.up, count, 0, wide, Write{hidden});

    Inputs<Type> activated(for_inputs, count, wide);
    for (Index i = 0; i < count; i++) {
      float* const row = hidden[i];
      for (Index k = 0; k < wide; k += 4 * kLanes) {
        UNROLL for (int j = 0; j < 4 * kLanes; j += kLanes) {
          store(row + k + j, gelu<Type::kTerms == 1>(load(row + k + j)));
        }
      }
      activated.set(i, row);
    }
    activated.times(l_.down, count, 0, l_.dim, AddTo{tokens});
    if (!l_.last_gain) return;
    for (Index i = 0; i < count; i++) rms_norm(tokens[i], l_.last_gain, l_.dim, tokens[i]);
  }

  const Layer& l_;
  const Index first_, count_, joined_;
};

}  // namespace jaxsep
