// The kernel's entry points, as XLA foreign functions over the last axis of their arguments.
#include <cstdint>
#include <new>

#include "ranks.h"
#include "watch.h"
#include "weighted.h"
#include "xla/ffi/api/ffi.h"

#ifdef _WIN32
#define GRR_EXPORT extern "C" __declspec(dllexport)
#else
#define GRR_EXPORT extern "C" __attribute__((visibility("default")))
#endif

namespace grr {
namespace {

namespace ffi = xla::ffi;
using Argument = ffi::AnyBuffer;
using Result = ffi::Result<ffi::AnyBuffer>;

Watches watches;

// The row of `argument` that goes with a row of `result`; batch axes of size 1 broadcast.
template <typename T>
const T* Row(const Argument& argument, const Argument& result, int64_t row) {
  const auto own = argument.dimensions(), full = result.dimensions();
  int64_t offset = 0, stride = own.back();
  for (size_t axis = full.size() - 1; axis-- > 0; row /= full[axis]) {
    if (own[axis] != 1) offset += row % full[axis] * stride;
    stride *= own[axis];
  }
  return static_cast<const T*>(argument.untyped_data()) + offset;
}

// Calls job(zero of the values' type, row, workers) for each row of `result`. The threads share
// out the rows or, where those are few and long, the parts of each.
template <typename Job>
ffi::Error ForEachRow(ffi::ThreadPool& pool, ffi::RunId id, const Argument& values,
                      const Argument& result, const Job& job) {
  const bool is_double = values.element_type() == ffi::F64;
  if (!is_double && values.element_type() != ffi::F32) {
    return ffi::Error::InvalidArgument("grr_jax ranks float32 and float64 only");
  }
  if (result.element_count() == 0) return ffi::Error::Success();
  const int64_t n = values.dimensions().back();
  if (n > INT32_MAX) return ffi::Error::InvalidArgument("grr_jax ranks under 2^31 values a row");
  if (!watches.Admit(id.run_id)) return {ffi::ErrorCode::kCancelled, "grr_jax was interrupted"};
  const int64_t rows = result.element_count() / result.dimensions().back();
  const auto run = [&](int64_t row, const Workers& workers) {
    is_double ? job(0.0, row, workers) : job(0.0f, row, workers);
  };
  try {
    const Workers workers{std::max<int64_t>(pool.num_threads(), 1),
                          [&pool](std::function<void()> task) { pool.Schedule(std::move(task)); }};
    if (n > kFitsCache && rows < 2 * workers.count) {
      for (int64_t row = 0; row < rows; ++row) run(row, workers);
    } else {
      const int64_t batch = 1 + 8192 / n;  // Enough work to be worth waking a thread for.
      workers.ForEach((rows + batch - 1) / batch, [&](int64_t task) {
        const int64_t end = std::min(rows, (task + 1) * batch);
        for (int64_t row = task * batch; row < end; ++row) run(row, Workers());
      });
    }
  } catch (const std::bad_alloc&) {
    return ffi::Error(ffi::ErrorCode::kResourceExhausted, "grr_jax ran out of memory ranking");
  }
  return ffi::Error::Success();
}

ffi::Error Order(ffi::ThreadPool pool, ffi::RunId id, Argument values, Result order) {
  const int64_t n = values.dimensions().back();
  return ForEachRow(pool, id, values, *order, [&](auto zero, int64_t row, const Workers& workers) {
    Argsort(Row<decltype(zero)>(values, *order, row), n,
            static_cast<int32_t*>(order->untyped_data()) + row * n, workers);
  });
}

ffi::Error Scores(ffi::ThreadPool pool, ffi::RunId id, Argument values, Argument table,
                  Result scores) {
  const int64_t n = values.dimensions().back();
  return ForEachRow(pool, id, values, *scores, [&](auto zero, int64_t row, const Workers& workers) {
    using T = decltype(zero);
    RankScores(Row<T>(values, *scores, row), Row<T>(table, *scores, row), n,
               static_cast<T*>(scores->untyped_data()) + row * n, workers);
  });
}

ffi::Error Weighted(ffi::ThreadPool pool, ffi::RunId id, Argument values, Argument weights,
                    Argument means, Argument rises, Argument knots, Result scores) {
  const int64_t n = values.dimensions().back();
  return ForEachRow(pool, id, values, *scores, [&](auto zero, int64_t row, const Workers& workers) {
    using T = decltype(zero);
    const auto of = [&](const Argument& argument) { return Row<T>(argument, *scores, row); };
    WeightedScores(of(values), of(weights), Cells<T>{of(means), of(rises), of(knots), n}, n,
                   static_cast<T*>(scores->untyped_data()) + row * n, workers);
  });
}

// Gives back a zero. A program adds it to what it ranks, so XLA cannot put this call off.
ffi::Error SignUp(ffi::ThreadPool, ffi::RunId id, Argument ticket, Result zero) {
  watches.SignUp(*static_cast<const int32_t*>(ticket.untyped_data()), id.run_id);
  *static_cast<int32_t*>(zero->untyped_data()) = 0;
  return ffi::Error::Success();
}

auto Binding() { return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Ctx<ffi::RunId>().Arg<Argument>(); }

XLA_FFI_DEFINE_HANDLER(kSignUp, SignUp, Binding().Ret<Argument>());
XLA_FFI_DEFINE_HANDLER(kOrder, Order, Binding().Ret<Argument>());
XLA_FFI_DEFINE_HANDLER(kScores, Scores, Binding().Arg<Argument>().Ret<Argument>());
XLA_FFI_DEFINE_HANDLER(
    kWeighted, Weighted,
    Binding().Arg<Argument>().Arg<Argument>().Arg<Argument>().Arg<Argument>().Ret<Argument>());

}  // namespace
}  // namespace grr

GRR_EXPORT XLA_FFI_Error* grr_order(XLA_FFI_CallFrame* call) { return grr::kOrder(call); }
GRR_EXPORT XLA_FFI_Error* grr_scores(XLA_FFI_CallFrame* call) { return grr::kScores(call); }
GRR_EXPORT XLA_FFI_Error* grr_weighted(XLA_FFI_CallFrame* call) { return grr::kWeighted(call); }
GRR_EXPORT XLA_FFI_Error* grr_sign_up(XLA_FFI_CallFrame* call) { return grr::kSignUp(call); }

GRR_EXPORT int32_t grr_open() { return grr::watches.Open(); }
GRR_EXPORT void grr_close(int32_t ticket) { grr::watches.Close(ticket); }
GRR_EXPORT void grr_stop(int32_t ticket) { grr::watches.Stop(ticket); }
GRR_EXPORT int64_t grr_rankings(int32_t ticket) { return grr::watches.Rankings(ticket); }

// The version of XLA's interface that this library was built for, checked before it is used.
GRR_EXPORT int grr_ffi_major() { return XLA_FFI_API_MAJOR; }
GRR_EXPORT int grr_ffi_minor() { return XLA_FFI_API_MINOR; }
