// Two order-preserving maps from floats to integers: an exact key and a short, evenly spread code.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>

#include "machine.h"

namespace grr {

// A code in the high half, the value's index in the low half.
using Item = uint64_t;
constexpr int kIndexBits = 32;
constexpr int kCodeBits = 30;
inline uint32_t Index(Item item) { return static_cast<uint32_t>(item); }

// The order of ranks: the two zeros are equal, and all NaNs are equal and last. It reads bits,
// because XLA runs with subnormal numbers flushed to zero. `_portable.py` has the same map.
template <typename T>
inline uint64_t Key(T value) {
  using Bits = std::conditional_t<sizeof(T) == 8, uint64_t, uint32_t>;
  constexpr Bits kSign = Bits{1} << (8 * sizeof(T) - 1);
  constexpr Bits kInfinity = kSign - (Bits{1} << (std::numeric_limits<T>::digits - 1));
  Bits bits;
  std::memcpy(&bits, &value, sizeof(T));
  const Bits size = bits & ~kSign;
  if (size > kInfinity) return kSign + kInfinity + 1;
  return bits & kSign ? kSign - size : kSign + size;
}

// A heavy-tailed distribution function fitted to a few of the values. Each operation in it is
// monotone after rounding, so a poor fit costs time and never changes the order.
struct Spreader {
  double centre = 0, inverse_scale = 1;

  template <typename T>
  Spreader(const T* values, int64_t n) {
    constexpr int kProbes = 23;
    double probes[kProbes];
    int found = 0;
    for (int k = 0; k < kProbes; ++k) {
      const double value = values[(2 * k + 1) * n / (2 * kProbes)];
      if (std::isfinite(value)) probes[found++] = value;
    }
    if (found == 0) return;
    std::sort(probes, probes + found);
    centre = probes[found / 2];
    double scale = probes[3 * found / 4] - probes[found / 4];
    if (!(scale > 0)) scale = probes[found - 1] - probes[0];
    if (scale > 1e-300 && scale < 1e300) inverse_scale = 1 / scale;
  }
};

template <typename T>
GRR_VECTORISED void Encode(const T* __restrict values, int64_t n, Spreader spreader,
                           Item* __restrict items) {
  constexpr double kHalf = 1 << (kCodeBits - 1), kLast = (1 << kCodeBits) - 1;
  for (int64_t i = 0; i < n; ++i) {
    const double z = (values[i] - spreader.centre) * spreader.inverse_scale;
    const double tail = kHalf / (1 + std::fabs(z));
    const double code = z < 0 ? tail : 2 * kHalf - tail;
    const auto clipped = static_cast<int32_t>(code < kLast ? code : kLast);  // NaN goes last.
    items[i] = static_cast<Item>(clipped) << kIndexBits | static_cast<Item>(i);
  }
}

}  // namespace grr
