// The calls that XLA makes, and the sharing of their work among its threads. ops.py makes their
// operands.

#include <atomic>
#include <condition_variable>
#include <functional>
#include <mutex>

#include "layer.h"
#include "xla/ffi/api/ffi.h"

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace jaxsep {
namespace {

namespace ffi = xla::ffi;
using Array = ffi::Buffer<ffi::F32>;
using Result = ffi::ResultBuffer<ffi::F32>;

// Short sequences are joined up to this many tokens, so that they share the reading of weights.
constexpr Index kTaskTokens = 240;

// Runs `task(0)` to `task(count - 1)`. The caller takes tasks too, and waits only for those that
// have begun, so a pool whose threads are all busy cannot hold it up.
ffi::Error in_parallel(ffi::ThreadPool& pool, Index count, std::function<void(Index)> task) {
  struct Shared {
    std::atomic<Index> next{0};
    std::atomic<bool> failed{false};
    std::mutex mutex;
    std::condition_variable finished;
    Index done = 0;
  };
  const auto shared = std::make_shared<Shared>();
  const auto work = [shared, count, &task] {
    Index done = 0;
    for (Index i; (i = shared->next++) < count; done++) {
      try {
        task(i);
      } catch (const std::bad_alloc&) {
        shared->failed = true;
      }
    }
    const std::lock_guard<std::mutex> lock(shared->mutex);
    if ((shared->done += done) == count) shared->finished.notify_one();
  };
  for (Index i = 1; i < std::min<Index>(pool.num_threads(), count); i++) {
    pool.Schedule([work] { work(); });
  }
  work();
  std::unique_lock<std::mutex> lock(shared->mutex);
  shared->finished.wait(lock, [&] { return shared->done == count; });
  if (shared->failed) return ffi::Error(ffi::ErrorCode::kResourceExhausted, "Out of memory.");
  return ffi::Error::Success();
}

// Touching a new buffer in pages of 4 KB takes longer than attending under a window does.
void ask_for_large_pages([[maybe_unused]] void* buffer, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr uintptr_t kPage = 2 << 20;
  const uintptr_t first = round_up(uintptr_t(buffer), kPage);
  const uintptr_t end = (uintptr_t(buffer) + bytes) / kPage * kPage;
  if (first < end) madvise(reinterpret_cast<void*>(first), end - first, MADV_HUGEPAGE);
#endif
}

Matrix matrix_of(ffi::AnyBuffer words, Array columns) {
  const Index count = columns.dimensions()[1];
  const float* scale = columns.typed_data();
  return {static_cast<const float*>(words.untyped_data()), Index(words.dimensions()[1]), count,
          scale, scale + count, scale + 2 * count};
}

template <class Run>
ffi::Error with_type(ffi::AnyBuffer words, Run run) {
  switch (words.element_type()) {
    case ffi::S8: return run(Int8());
    case ffi::BF16: return run(Bfloat16());
    case ffi::F32: return run(Float32());
    default: return ffi::Error::InvalidArgument("Weights must be int8, bfloat16 or float32.");
  }
}

ffi::Error attention(ffi::ThreadPool pool, Array q, Array k, Array v, Result out, int64_t reach,
                     int64_t sinks) {
  const auto shape = q.dimensions();
  const Index length = shape[1], heads = shape[2], width = shape[3], step = heads * width;
  ask_for_large_pages(out->typed_data(), out->size_bytes());
  // A task takes a whole sequence where there are enough, as its heads share pages of memory.
  const Index together = shape[0] >= 8 * pool.num_threads() ? heads : 1;
  return in_parallel(pool, shape[0] * heads / together, [&](Index task) {
    const float one = 1;
    Head<Float32> head(length, width);
    for (Index i = task * together; i < (task + 1) * together; i++) {
      const Index at = i / heads * length * step + i % heads * width;
      head.attend({q.typed_data() + at, step}, {k.typed_data() + at, step},
                  {v.typed_data() + at, step}, {Index(reach), Index(sinks)}, {&one, 0},
                  {out->typed_data() + at, step});
    }
  });
}

ffi::Error dense(ffi::ThreadPool pool, Array x, ffi::AnyBuffer words, Array columns, Result out,
                 bool turn, bool squash) {
  const Index rows = x.dimensions()[0], width = x.dimensions()[1], outputs = out->dimensions()[1];
  const Matrix matrix = matrix_of(words, columns);
  return with_type(words, [&](auto type) {
    return in_parallel(pool, (rows + kBatch - 1) / kBatch, [&](Index task) {
      static thread_local Scratch for_inputs, for_results;
      const Index first = task * kBatch, count = std::min<Index>(kBatch, rows - first);
      const Index step = matrix.columns + 16;
      const Strided<float> results = {for_results.reserve(count * step), step};
      Inputs<decltype(type)> inputs(for_inputs, count, width, turn);
      for (Index i = 0; i < count; i++) inputs.set(i, x.typed_data() + (first + i) * width);
      inputs.times(matrix, count, 0, matrix.columns, Write{results});
      for (Index i = 0; i < count; i++) {
        float* const row = out->typed_data() + (first + i) * outputs;
        for (Index k = 0; k < outputs; k += kLanes) {
          const Floats y = load(results[i] + k);
          store_first(row + k, squash ? tanh(y) : y, outputs - k);
        }
      }
    });
  });
}

// `gains` has a row for each norm. `angles` is the cosines, then the sines. `weights` is the words
// and columns of each of Layer's matrices.
ffi::Error layer(ffi::ThreadPool pool, Array x, Array gains, Array angles,
                 ffi::RemainingArgs weights, Result out, int64_t heads, int64_t reach,
                 int64_t sinks) {
  const auto shape = x.dimensions();
  const Index length = shape[1], dim = shape[3], half = angles.dimensions()[2];
  const auto words = [&](int i) { return *weights.get<ffi::AnyBuffer>(2 * i); };
  const auto matrix = [&](int i) { return matrix_of(words(i), *weights.get<Array>(2 * i + 1)); };
  const float *gain = gains.typed_data(), *cos = angles.typed_data();
  const Layer layer = {
      out->typed_data(), length, Index(shape[2]), dim,
      Index(heads), 2 * half, {Index(reach), Index(sinks)},
      gain, gain + dim, gains.dimensions()[0] > 2 ? gain + 2 * dim : nullptr,
      cos, cos + length * half,
      matrix(0), matrix(1), matrix(2), matrix(3), matrix(4)};
  if (layer.tokens != x.typed_data()) std::memcpy(layer.tokens, x.typed_data(), x.size_bytes());

  const Index sequences = shape[0] * shape[2];
  const Index share = sequences / (4 * std::max<Index>(pool.num_threads(), 1));
  const Index each = std::max<Index>(std::min(kTaskTokens / length, share), 1);
  return with_type(words(0), [&](auto type) {
    return in_parallel(pool, (sequences + each - 1) / each, [&](Index task) {
      const Index first = task * each;
      LayerTask<decltype(type)>(layer, first, std::min(each, sequences - first)).run();
    });
  });
}

auto bind() { return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Arg<Array>(); }

}  // namespace

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxsep_attention, attention,
                              bind().Arg<Array>().Arg<Array>().Ret<Array>()
                                  .Attr<int64_t>("reach").Attr<int64_t>("sinks"));
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxsep_dense, dense,
                              bind().Arg<ffi::AnyBuffer>().Arg<Array>().Ret<Array>()
                                  .Attr<bool>("turn").Attr<bool>("squash"));
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxsep_layer, layer,
                              bind().Arg<Array>().Arg<Array>().RemainingArgs().Ret<Array>()
                                  .Attr<int64_t>("heads").Attr<int64_t>("reach")
                                  .Attr<int64_t>("sinks"));

}  // namespace jaxsep
