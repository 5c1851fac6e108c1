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
#include <vector>

#include "codes.h"
#include "machine.h"

namespace grr {

constexpr int64_t kShortRun = 24;
constexpr int64_t kFitsCache = 1 << 16;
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

// Splits a long row by its leading code bits into parts that fit the cache, and sorts each.
template <typename T, typename Sink>
void SortInParts(const T* values, int64_t n, const Sink& sink, const Workers& workers) {
  constexpr int64_t kBlock = 1024;
  const int bits = std::clamp(BitWidth(n) - 14, 5, 10), top = kIndexBits + kCodeBits - bits;
  const int64_t parts = int64_t{1} << bits, slices = std::min<int64_t>(4 * workers.count, 64);
  const Spreader spreader(values, n);
  const auto for_items_of = [&](int64_t slice, auto&& visit) {
    Item block[kBlock];
    const int64_t end = (slice + 1) * n / slices;
    for (int64_t begin = slice * n / slices; begin < end; begin += kBlock) {
      const int64_t size = std::min(kBlock, end - begin);
      Encode(values, begin, begin + size, spreader, block);
      for (int64_t i = 0; i < size; ++i) visit(block[i]);
    }
  };

  std::vector<uint32_t> cursors(slices * parts), starts(parts + 1);
  workers.ForEach(slices, [&](int64_t slice) {
    uint32_t counts[1 << 10] = {};
    for_items_of(slice, [&counts, top](Item item) { ++counts[item >> top]; });
    std::copy_n(counts, parts, &cursors[slice * parts]);
  });
  for (int64_t part = 0, below = 0; part < parts; ++part) {
    for (int64_t slice = 0; slice < slices; ++slice) {
      below += std::exchange(cursors[slice * parts + part], static_cast<uint32_t>(below));
    }
    starts[part + 1] = static_cast<uint32_t>(below);
  }

  const Scratch<Item, struct WholeRow> row(n);
  Item* const items = row.data();
  workers.ForEach(slices, [&](int64_t slice) {
    uint32_t next[1 << 10];
    std::copy_n(&cursors[slice * parts], parts, next);
    for_items_of(slice, [&next, items, top](Item item) { items[next[item >> top]++] = item; });
  });
  workers.ForEach(parts, [&](int64_t part) {
    const int64_t start = starts[part], size = starts[part + 1] - start;
    const Scratch<Item, struct OnePart> spare(size);
    Sorter<T, Sink>(values, sink).ByCode(items + start, spare.data(), size, top, start);
  });
}

template <typename T, typename Sink>
void Sort(const T* values, int64_t n, const Sink& sink, const Workers& workers = {}) {
  if (n == 0) return;
  if (n > kFitsCache) return SortInParts(values, n, sink, workers);
  const Scratch<Item, struct ShortRow> scratch(2 * n);
  Item* const items = scratch.data();
  Encode(values, 0, n, Spreader(values, n), items);
  Sorter<T, Sink>(values, sink).ByCode(items, items + n, n, kIndexBits + kCodeBits, 0);
}

// Gives each value the table's entry at its rank; ties share the mean of those they span.
template <typename T>
struct ScoreSink {
  const T* table;
  T* scores;

  void Single(int64_t rank, uint32_t index) const { scores[index] = table[rank]; }
  void Tied(int64_t rank, const Item* items, int64_t count) const {
    double sum = 0;
    for (int64_t i = 0; i < count; ++i) sum += table[rank + i];
    const T mean = static_cast<T>(sum / count);
    for (int64_t i = 0; i < count; ++i) scores[Index(items[i])] = mean;
  }
};

// Lists the values' indices in order of rank.
struct OrderSink {
  int32_t* order;

  void Single(int64_t rank, uint32_t index) const { order[rank] = static_cast<int32_t>(index); }
  void Tied(int64_t rank, const Item* items, int64_t count) const {
    for (int64_t i = 0; i < count; ++i) Single(rank + i, Index(items[i]));
  }
};

}  // namespace grr
