// An exact, stable sort of floats that reports ranks and ties, in O(n) time for every input.
//
// Two radix passes order the values by their codes, which leaves few of them side by side with
// equal codes. Short runs of those are ordered by key. Long ones get new codes from the range of
// their keys; each such round settles at least 12 of the key's 64 bits.
//
// The result goes to a sink: sink.Single(rank, index) for a value with no equal, and
// sink.Tied(rank, items, count) for equal ones. Ranks count from 0.
#pragma once

#include <algorithm>
#include <cstdint>
#include <utility>

#include "codes.h"
#include "machine.h"

namespace grr {

constexpr int64_t kShortRun = 24;
constexpr int kMaxDigitBits = 11;

inline int BitWidth(uint64_t value) {
  int width = 0;
  for (; value; value >>= 1) ++width;
  return width;
}

template <typename T, typename Sink>
class Sorter {
 public:
  Sorter(const T* values, const Sink& sink) : values_(values), sink_(sink) {}

  // Sorts items whose bits from `top` up agree. The first of them has rank `rank`.
  void ByCode(Item* items, Item* spare, int64_t n, int top, int64_t rank) const {
    if (n <= kShortRun) return ByInsertion(items, n, rank);
    const int digit = std::min({kMaxDigitBits, (BitWidth(n) + 8) / 2, (top - kIndexBits) / 2});
    const int shift = top - 2 * digit;
    TwoRadixPasses(items, spare, n, shift, digit);
    const Sink sink = sink_;
    for (int64_t i = 0; i < n;) {
      int64_t end = i + 1;
      while (end < n && (items[i] ^ items[end]) >> shift == 0) ++end;
      if (end == i + 1) {
        sink.Single(rank + i, Index(items[i]));
      } else {
        ByKey(items + i, spare, end - i, rank + i);
      }
      i = end;
    }
  }

 private:
  static void TwoRadixPasses(Item* items, Item* spare, int64_t n, int shift, int digit) {
    uint32_t low[1 << kMaxDigitBits], high[1 << kMaxDigitBits];
    const uint32_t mask = (1u << digit) - 1;
    const int upper = shift + digit;
    std::fill_n(low, mask + 1, 0);
    std::fill_n(high, mask + 1, 0);
    for (int64_t i = 0; i < n; ++i) {
      ++low[items[i] >> shift & mask];
      ++high[items[i] >> upper & mask];
    }
    for (uint32_t d = 0, below_low = 0, below_high = 0; d <= mask; ++d) {
      below_low += std::exchange(low[d], below_low);
      below_high += std::exchange(high[d], below_high);
    }
    for (int64_t i = 0; i < n; ++i) spare[low[items[i] >> shift & mask]++] = items[i];
    for (int64_t i = 0; i < n; ++i) items[high[spare[i] >> upper & mask]++] = spare[i];
  }

  void ByKey(Item* items, Item* spare, int64_t n, int64_t rank) const {
    if (n <= kShortRun) return ByInsertion(items, n, rank);
    uint64_t least = UINT64_MAX, most = 0;
    for (int64_t i = 0; i < n; ++i) {
      spare[i] = Key(values_[Index(items[i])]);
      least = std::min(least, spare[i]);
      most = std::max(most, spare[i]);
    }
    if (least == most) return sink_.Tied(rank, items, n);
    const int unused = 64 - BitWidth(most - least);
    for (int64_t i = 0; i < n; ++i) {
      items[i] = ((spare[i] - least) << unused >> kIndexBits << kIndexBits) | Index(items[i]);
    }
    ByCode(items, spare, n, 64, rank);
  }

  void ByInsertion(Item* items, int64_t n, int64_t rank) const {
    uint64_t keys[kShortRun];
    for (int64_t i = 0; i < n; ++i) {
      const Item item = items[i];
      const uint64_t key = Key(values_[Index(item)]);
      int64_t j = i;
      for (; j > 0 && keys[j - 1] > key; --j) {
        keys[j] = keys[j - 1];
        items[j] = items[j - 1];
      }
      keys[j] = key;
      items[j] = item;
    }
    for (int64_t i = 0; i < n;) {
      int64_t end = i + 1;
      while (end < n && keys[end] == keys[i]) ++end;
      if (end == i + 1) {
        sink_.Single(rank + i, Index(items[i]));
      } else {
        sink_.Tied(rank + i, items + i, end - i);
      }
      i = end;
    }
  }

  const T* values_;
  Sink sink_;
};

template <typename T, typename Sink>
void Sort(const T* values, int64_t n, const Sink& sink) {
  if (n == 0) return;
  const Scratch<Item, struct Items> scratch(2 * n);
  Item* const items = scratch.data();
  Encode(values, n, Spreader(values, n), items);
  Sorter<T, Sink>(values, sink).ByCode(items, items + n, n, kIndexBits + kCodeBits, 0);
}

}  // namespace grr
